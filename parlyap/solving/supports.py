"""The spectrum of a structure, and whether it is held in place."""

import numpy as np
import scipy.sparse as sp

from parlyap.dense import EPS, Array
from parlyap.errors import InputError
from parlyap.notices import counted
from parlyap.parallel.clock import phase
from parlyap.parallel.matrix import SparseMatrix
from parlyap.shifted.factorization import Factorization
from parlyap.shifted.pencil import Pencil
from parlyap.shifted.quadratic import Structure
from parlyap.shifted.solver import ShiftedSolver
from parlyap.shifts.spectrum import Spectrum, smallest_by_inverse_iteration
from parlyap.solving.eigenvalue import is_singular
from parlyap.solving.stability import KEEP_UNSTABLE
from parlyap.systems.entries import identity_rows
from parlyap.systems.state_space import StateSpace

_PENALTY = 1e30  # Abaqus fixes an unknown by a stiffness of 1e36
_CONSISTENT_MASS = 4  # a mass matrix's smallest eigenvalue is this far below its diagonal, or so
_USUAL_WIDTH = 1e4  # of the spectrum, until K has been factorised
# Rigid modes are counted among the eigenvalues of K over its diagonal.
_REGULARIZATION = 1e-12  # makes K invertible, and is below the flexible modes of most meshes
_MAYBE_RIGID = 1e-7  # an export with eight digits leaves a rigid mode this much
_GAP = 30  # at least, from the last rigid mode to the first flexible one
_BLOCKS, _ITERATIONS = (16, 128), 4  # vectors for inverse iteration: for one body, then for many


def rough_spectrum(structure: Structure) -> Spectrum:
    """Collective. From the diagonals, since M may have no inverse."""
    M, D, K = structure.M, structure.D, structure.K
    stiffness, damping, free = K.row_sizes(), D.row_sizes(), K.diagonal < _PENALTY
    heavy, viscous = free & (M.diagonal > 0), free & (M.diagonal <= 0) & (damping > 0)
    mass = M.diagonal[heavy] / _CONSISTENT_MASS
    rates = [np.sqrt(stiffness[heavy] / mass), damping[heavy] / mass]
    high = K.layout.max(np.concatenate([*rates, stiffness[viscous] / damping[viscous], [0]])) or 1.0
    return Spectrum(high / _USUAL_WIDTH, high)


def supported_spectrum(system: StateSpace, solver: ShiftedSolver, rough: Spectrum) -> Spectrum:
    """Collective. With its lower end, from a factorisation of K. Refuses a free structure."""
    assert system.structure
    K = system.structure.K
    with phase("spectrum"):
        singular = is_singular(system, solver)
        indefinite = system.structure.is_symmetric() and not solver.definite
        if (singular or indefinite) and K.is_symmetric() and (rigid := _rigid_modes(K)):
            raise InputError(
                f"the structure is free, with {counted(rigid, 'rigid mode')}, so a force moves it "
                "without end and it has no Gramian. Fix its supports before you export it, or hold "
                f"it with soft springs: K + εM. {KEEP_UNSTABLE}"
            )
        if singular:
            raise InputError(
                "the structure is only marginally stable, since K is singular to working "
                "precision. Fix its supports before you export it, or hold it with soft springs. "
                f"{KEEP_UNSTABLE}"
            )
        if indefinite:
            raise InputError(
                "the structure is unstable: K is not positive definite, or M or the damping has a "
                "negative diagonal entry. Check the signs, which are M x'' + D x' + K x = B u, and "
                "that no preload buckles it."
            )
        return rough.with_low(smallest_by_inverse_iteration(system, solver, 0j))


def _rigid_modes(K: SparseMatrix) -> int:
    """How many eigenvalues of K lie below a clear gap, near enough to zero."""
    layout = K.layout
    sizes = np.where(K.diagonal != 0, abs(K.diagonal), layout.max(abs(K.diagonal)) or 1)
    units = sizes[:, None] ** -0.5
    with K.scaled(units, units) as scaled:
        shifted = sp.csr_matrix(scaled.local() + _REGULARIZATION * identity_rows(layout))
        factor = Factorization(Pencil.of(layout, [shifted]), paired=False, cholesky=False)
        try:
            factor.factorize(1.0)
            for block in _BLOCKS:
                X = layout.random(min(block, layout.n), seed=10)
                for _ in range(_ITERATIONS):
                    X = layout.orthonormalized(factor.solve(X, False))
                values = layout.redundantly(np.linalg.eigvalsh, layout.inner(X, scaled @ X))
                if rigid := _count_below_gap(np.sort(abs(values)), block >= layout.n):
                    return rigid
        finally:
            factor.destroy()
    return 0


def _count_below_gap(values: Array, complete: bool) -> int:
    values = np.maximum(np.append(values, 1) if complete else values, EPS)
    gaps = np.where(values[:-1] < _MAYBE_RIGID, values[1:] / values[:-1], 0)
    return int(gaps.argmax()) + 1 if gaps.max(initial=0) >= _GAP else 0
