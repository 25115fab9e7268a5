"""Solvers for ``A P Eᵀ + E P Aᵀ + B Bᵀ = 0``, and the checks on what they deliver."""
