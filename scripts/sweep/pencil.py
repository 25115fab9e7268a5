"""The referee's shifted solves."""

from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from model import Array
from precision import LONG_EPS, SAFETY, SETTLED, Figure, extended, norm, rounded

REFINEMENTS = 6  # a solve that needs more is too ill-conditioned to trust
UNSETTLED = 1e-2  # of the solution; so large a last correction says nothing of its error


class Pencil:
    """Solves with sE − A, sparse or dense: equilibrated, and refined in extended precision."""

    def __init__(self, A: Any, E: Any) -> None:
        self.A, self.E, self.sparse = rounded(A), rounded(E), sp.issparse(A)
        self.long = {
            False: (extended(A), extended(E)),
            True: (extended(A.T), extended(E.T)),
        }
        self.diagonal = self.sparse and (abs(A) + abs(E)).nnz == A.shape[0]

    def factorise(self, s: complex) -> None:
        self.s = s if s.imag else s.real
        M = self.s * self.E - self.A
        if self.diagonal:
            self.pivots = M.diagonal()[:, None]
        elif self.sparse:
            M = M.tocsc()
            self.rows = 1 / np.bincount(M.indices, abs(M.data))[:, None]
            M.data *= self.rows[M.indices, 0]
            self.columns = 1 / np.add.reduceat(abs(M.data), M.indptr[:-1])[:, None]
            M.data *= np.repeat(self.columns, np.diff(M.indptr))
            self.lu = sla.splu(M, relax=1, panel_size=1)  # supernodes slow chains down
        else:
            self.rows = 1 / abs(M).sum(axis=1)[:, None]
            self.columns = 1 / abs(self.rows * M).sum(axis=0)[:, None]
            self.lu = la.lu_factor(self.rows * M * self.columns.T)

    def _rough(self, F: Array, transposed: bool) -> Array:
        if self.diagonal:
            return F / self.pivots
        before, after = (self.columns, self.rows) if transposed else (self.rows, self.columns)
        if self.sparse:
            return after * self.lu.solve(before * F, "T" if transposed else "N")
        return after * la.lu_solve(self.lu, before * F, int(transposed), check_finite=False)

    def solve(self, F: Array, transposed: bool = False) -> tuple[Array, Array]:
        """The solution and its last correction. F may be complex only if s is.

        Corrections that do not settle are noise, and one may be small by chance. So the largest of
        the later ones is given.
        """
        A, E = self.long[transposed]
        X = extended(self._rough(rounded(F), transposed))
        steps = []
        for _ in range(REFINEMENTS):
            step = self._rough(rounded(F - self.s * (E @ X) + A @ X), transposed)
            X += step
            if abs(step).max() <= SETTLED * abs(rounded(X)).max():
                return X, step
            steps.append(step)
        return X, max(steps[REFINEMENTS // 2 :], key=lambda step: abs(step).max())

    def response(self, B: Array, C: Array, omega: float) -> Figure:
        transposed = len(C) < B.shape[1]
        if transposed:
            B, C = C.T, B.T
        self.factorise(1j * omega)
        X, step = self.solve(B, transposed)
        G = np.dot(extended(C), X)
        doubt = SAFETY * norm(abs(C @ step) + LONG_EPS * len(B) ** 0.5 * abs(C) @ abs(rounded(X)))
        if abs(step).max() > UNSETTLED * abs(X).max():
            doubt = np.inf
        return Figure(G.T if transposed else G, doubt)
