"""A transfer function as ``G(s) − D = (C₀ + s C₁ + …) Q(s)⁻¹ B``, with the smallest Q at hand."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parlyap.dense import Array
from parlyap.parallel.krylov import Operator
from parlyap.parallel.matrix import SparseMatrix


@dataclass(frozen=True)
class Polynomial:
    matrices: Sequence[SparseMatrix]
    signs: Sequence[float]
    """Q(s) is the sum of sᵏ times the kth matrix, each with its sign."""
    ports: Sequence[Array]
    """This rank's rows of B, C₀ᵀ, C₁ᵀ, …."""
    rhs: Operator = np.asarray
    solutions: Operator = np.asarray
    """−Q(σ)⁻¹ r is this part of the system's solve for ``rhs(r)``."""
