"""The rigid modes of a structure, which are the null space of K."""

import numpy as np
import scipy.linalg as sla
import scipy.sparse as sp

from parlyap.dense import EPS, Array
from parlyap.parallel.compensated import CompensatedMatrix
from parlyap.parallel.krylov import Operator
from parlyap.parallel.layout import Layout
from parlyap.parallel.matrix import SparseMatrix
from parlyap.parallel.rows import identity_rows
from parlyap.shifted.factorization import Factorization
from parlyap.shifted.pencil import Pencil
from parlyap.shifted.quadratic import Structure

# Rigid modes are counted among the eigenvalues of K over its diagonal.
_REGULARIZATION = 30 * EPS  # makes K invertible
_RIGID = 30 * EPS  # rounding leaves a rigid mode less than this, or else a negative value
_MAYBE_RIGID = 1e-7  # an export with eight digits leaves it this much
_GAP = 30  # at least, from the last rigid mode to the first flexible one
_BLOCKS, _RIGID_STEPS = (16, 128), 4  # vectors for inverse iteration: for one body, then for many
_REFINEMENTS = 10  # each gains the gap, at least


def rigid_modes(structure: Structure) -> tuple[Array, float]:
    """Collective. R with K R ≈ 0, and about the lowest frequency of the other modes.

    Unless a rigid motion has no mass, R spans modes of (K, M) as stored, and Rᵀ M R = I.
    """
    layout, units, M = structure.K.layout, structure.units(), structure.M
    K = CompensatedMatrix(structure.K)
    with structure.K.scaled(units, units) as scaled:
        shifted = sp.csr_matrix(scaled.local() + _REGULARIZATION * identity_rows(layout))
    factor = Factorization(Pencil.of(layout, [shifted]), paired=False, cholesky=False)
    try:
        factor.factorize(1.0)
        for block in _BLOCKS:
            X = layout.random(min(block, layout.n), seed=10)
            for _ in range(_RIGID_STEPS):
                X = layout.orthonormalized(factor.solve(X, False))
            X = units * X
            values, Y = layout.redundantly(np.linalg.eigh, layout.inner(X, K @ X))
            order = np.argsort(abs(values), kind="stable")
            if count := _count_below_gap(values[order], X.shape[1] == layout.n):
                break
        R, flexible = np.hsplit(X @ Y[:, order], [count])
        if not count:
            return R, 0.0
        try:
            R = _as_modes(layout, K, M, R, lambda F: units * factor.solve(units * F, False))
        except np.linalg.LinAlgError:
            return R, 0.0
    finally:
        factor.destroy()
    flexible -= R @ layout.inner(R, M @ flexible)
    stiffness, mass = (layout.sum((flexible * (N @ flexible)).sum(axis=0)) for N in (K, M))
    return R, (layout.max(np.append(mass / abs(stiffness), 0)) or 1) ** -0.5


def _count_below_gap(values: Array, complete: bool) -> int:
    sizes = np.maximum(abs(np.append(values, 1) if complete else values), EPS)
    gaps = np.where(sizes[:-1] < _MAYBE_RIGID, sizes[1:] / sizes[:-1], 0)
    count = int(gaps.argmax()) + 1 if gaps.max(initial=0) >= _GAP else 0
    return count if (values[:count] < _RIGID).any() else 0


def _as_modes(layout: Layout, K: SparseMatrix, M: SparseMatrix, R: Array, solve: Operator) -> Array:
    """Inverse iteration on the residual, so that the rounding errors of the solves do not stay."""
    for _ in range(_REFINEMENTS):
        root = layout.redundantly(sla.cholesky, layout.inner(R, M @ R))
        R = R @ np.linalg.inv(root)
        KR, MR = K @ R, M @ R
        correction = solve(KR - MR @ layout.inner(R, KR))
        R = R - (correction - R @ layout.inner(MR, correction))
    return R
