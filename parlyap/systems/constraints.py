"""The algebraic constraints of a sparse pencil, found from the zero rows and columns of E.

Let r be zero rows and c zero columns of E, with A[r, c] = 0. Multiplying these rows and columns of
sE − A by −s differentiates the constraints, and gives the pencil sK − A_d with

    K = E, with the rows r and the columns c taken from A
    A_d = A, with the rows r and the columns c set to zero.

K is invertible for index 1 and 2. So solves with K give the expansion at infinity,

    (sE − A)⁻¹ = s H₁ + H₀ + H / s + …,

in which H stands in for E⁻¹: E H and H E project onto the finite eigenvalues' subspaces.
"""

from contextlib import ExitStack

import numpy as np
import scipy.sparse as sp

from parlyap.dense import Array
from parlyap.parallel.matrix import SparseMatrix
from parlyap.shifted.inverse import Inverse, SingularMatrix, factorized

_ROUNDING = 1e-10  # of the terms that add up to an entry of C H₁ B


class SparseConstraints:
    """Collective throughout. Raises ``SingularMatrix`` if K is singular."""

    def __init__(self, A: SparseMatrix, E: SparseMatrix, r: Array, c: Array) -> None:
        """A and E are as stored. ``r`` and ``c`` are columns of zeros and ones."""
        self._A, self._E, self._r, self._c = A, E, r, c
        self._resources = ExitStack()
        self._K: tuple[SparseMatrix, Inverse] | None = None
        self._factorization()
        probes = A.layout.random(2, seed=9)
        self.index = 2 if A.layout.count(c) and self.grows(probes[:, :1], probes[:, 1:]) else 1

    def inverse(self, B: Array, transposed: bool) -> Array:
        """H B, or Hᵀ B."""
        c = self._r if transposed else self._c
        x = self._stages(B, transposed)[1]
        if not self._A.layout.count(c):
            return x
        return (1 - c) * x - c * self._solve(self._A_d(x, transposed), transposed)

    def rough_inverse(self, B: Array, transposed: bool) -> Array:
        """Like H on the equations and states that are not algebraic, in one solve."""
        r = self._c if transposed else self._r
        c = self._r if transposed else self._c
        return (1 - c) * self._factorization()[1].solve((1 - r) * B, transposed)

    def feedthrough(self, B: Array, Ct: Array) -> Array:
        """C H₀ B."""
        x_r, x = self._stages(B, False)
        return -self._A.layout.inner(Ct, self._c * x + (1 - self._c) * x_r)

    def grows(self, B: Array, Ct: Array) -> bool:
        """Whether C H₁ B is more than rounding errors."""
        x, y = self._solve(self._r * B, False), self._solve(self._c * Ct, True)
        layout, K = self._A.layout, self._factorization()[0]
        terms = layout.inner(abs(y), K.magnitudes_times(abs(x)))
        return bool((abs(layout.inner(self._c * Ct, x)) > _ROUNDING * terms).any())

    def release(self) -> None:
        """Free the factorisation of K until it is needed again."""
        self._resources.close()
        self._K = None

    def _stages(self, B: Array, transposed: bool) -> tuple[Array, Array]:
        r = self._c if transposed else self._r
        if self._A.layout.all(r * B == 0):
            return np.zeros_like(B), self._solve(B, transposed)
        x_r = self._solve(r * B, transposed)
        return x_r, self._solve((1 - r) * B - self._A_d(x_r, transposed), transposed)

    def _A_d(self, X: Array, transposed: bool) -> Array:
        if transposed:
            return (1 - self._c) * (self._A.T @ ((1 - self._r) * X))
        return (1 - self._r) * (self._A @ ((1 - self._c) * X))

    def _solve(self, B: Array, transposed: bool) -> Array:
        """With one step of refinement, since the projected B defines the equation."""
        K, factor = self._factorization()
        X = factor.solve(B, transposed)
        return X + factor.solve(B - (K.T if transposed else K) @ X, transposed)

    def _factorization(self) -> tuple[SparseMatrix, Inverse]:
        if self._K is None:
            A, ones = self._A, np.ones_like(self._r)
            with A.scaled(self._r, ones) as rows, A.scaled(ones, self._c) as columns:
                local = sp.csr_matrix(self._E.local() + rows.local() + columns.local())
            local.eliminate_zeros()
            with ExitStack() as made:
                K = made.enter_context(SparseMatrix(A.layout, local))
                self._K = K, made.enter_context(factorized(K))
                self._resources = made.pop_all()
        return self._K


def sparse_constraints(A: SparseMatrix, E: SparseMatrix) -> SparseConstraints | None:
    """Collective. All zero rows and the columns that fit them, or else the other way round."""
    rows, columns = ((M.row_sizes() == 0)[:, None].astype(float) for M in (E, E.T))
    if not A.layout.count(rows + columns):
        return None
    choices = (
        (rows, columns * (A.T.magnitudes_times(rows) == 0)),
        (rows * (A.magnitudes_times(columns) == 0), columns),
    )
    for r, c in choices:
        try:
            return SparseConstraints(A, E, r, c)
        except SingularMatrix:
            continue
    return None
