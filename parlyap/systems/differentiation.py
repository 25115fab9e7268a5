"""Differentiate and combine the equations of a whole sparse pencil until they fix all derivatives.

The result is L(s) (sE − A) R(s) = J + Q₁ / s + Q₂ / s² + …, with a regular J. It holds the
coefficients of each state's highest derivative. While J is singular, one of two steps is taken:

- If some equations have too few entries in J, they are differentiated, as in Pantelides's method.
- Or else the values in a diagonal block of J cancel, as those of a floating capacitor do. An
  equation is then replaced by the combination in which they have cancelled.

Nothing communicates. A polynomial matrix is held as its coefficients of 1, s, s², … side by side.
"""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from parlyap.dense import Array
from parlyap.parallel.matching import heaviest_rows, matched_rows
from parlyap.systems.dependent_rows import CANCELLED, Dependence, dependence, vanishing_sums

Factors = dict[tuple[str, int], sp.csr_matrix]
"""The coefficients of "L", "Q" and "R", by their powers of s. J is that of ("Q", 0).

Rounding has changed J's entries by ε times ("terms", 0), which is |J| if it is left out.
"""

_MAX_STAGES = 30  # a regular pencil takes about two for each index, and a singular one never ends


def differentiated(A: sp.csr_matrix, E: sp.csr_matrix) -> Iterator[Factors]:
    """Each stage at which J may be regular. The caller finds that out, on all ranks."""
    equations = _Equations(A, E)
    for _ in range(_MAX_STAGES):
        J = equations.highest(equations.Q)
        row_of = matched_rows(J)
        if (row_of < 0).any():
            equations.differentiate(*_overdetermined(J, row_of))
            continue
        equations.reorder(row_of)
        if not equations.combine(vanishing_sums):
            # Light pivots would let J's factors grow exponentially along a band.
            equations.reorder(heaviest_rows(equations.highest(equations.Q)))
            yield equations.factors()
            if not equations.combine(dependence):
                return


class _Equations:
    def __init__(self, A: sp.csr_matrix, E: sp.csr_matrix) -> None:
        self.n = n = A.shape[0]
        self.L, self.Q = sp.identity(n, format="csr"), sp.hstack([-A, E], "csr")
        self.Q.eliminate_zeros()
        self.terms = abs(self.Q)
        """Rounding has changed the entries of Q by ε times these."""
        self.orders = np.ones(n, dtype=np.int64)
        """Of each state's highest derivative."""

    def highest(self, M: sp.csr_matrix, below: int = 0) -> sp.csr_matrix:
        """The coefficients of the highest derivatives, or of those so many orders below."""
        entries = M.tocoo()
        power, column = np.divmod(entries.col, self.n)
        kept = power == self.orders[column] - below
        return sp.csr_matrix((entries.data[kept], (entries.row[kept], column[kept])), (self.n,) * 2)

    def differentiate(self, rows: Array, columns: Array) -> None:
        def times_s(M: sp.csr_matrix) -> sp.csr_matrix:
            indices = M.indices + self.n * np.repeat(rows, np.diff(M.indptr)).astype(np.int64)
            return sp.csr_matrix((M.data, indices, M.indptr), (self.n, M.shape[1] + self.n))

        self.L, self.Q, self.terms = map(times_s, (self.L, self.Q, self.terms))
        self.orders += columns

    def reorder(self, rows: Array) -> None:
        self.L, self.Q, self.terms = (M[rows] for M in (self.L, self.Q, self.terms))

    def combine(self, search: Callable[..., Dependence | None]) -> bool:
        """For a J without zeros on its diagonal. Whether any equation has been replaced."""
        J = self.highest(self.Q)
        blocks = connected_components(J, connection="strong")[1]
        inside = (_in_blocks(M, blocks) for M in (J, self.highest(self.terms)))
        if not (found := search(*inside, blocks)):
            return False
        replaced = found.weights.getnnz(axis=1) > 0
        U = found.weights + sp.diags(1.0 * ~replaced)
        terms = abs(U) @ self.terms + sum(abs(errors @ self.Q) for errors in found.errors)
        Q = sp.coo_matrix(U @ self.Q)
        power, column = np.divmod(Q.col, self.n)
        cancelled = (power == self.orders[column]) & (blocks[column] == blocks[Q.row])
        Q.data[replaced[Q.row] & cancelled] = 0
        kept = abs(Q.tocsr()) > CANCELLED * terms
        self.L, self.Q, self.terms = U @ self.L, kept.multiply(Q), kept.multiply(terms)
        return True

    def factors(self) -> Factors:
        n, found = self.n, {("terms", 0): self.highest(self.terms)}
        for k in range(self.orders.max() + 1):
            found["L", k] = self.L[:, k * n : (k + 1) * n]
            found["Q", -k] = self.highest(self.Q, k)
            found["R", -k] = sp.csr_matrix(sp.diags(1.0 * (self.orders == k)))
        return {key: M for key, M in found.items() if M.count_nonzero()}


def _overdetermined(J: sp.csr_matrix, row_of: Array) -> tuple[Array, Array]:
    """Masks of the rows and columns that alternating paths reach from the unmatched rows."""
    n, matched = len(row_of), np.flatnonzero(row_of >= 0)
    to_rows = sp.csr_matrix((np.ones(len(matched)), (matched, row_of[matched])), (n, n))
    pattern = sp.csr_matrix(J != 0, dtype=float)
    unmatched = np.setdiff1d(np.arange(n), row_of)
    rows = np.isfinite(dijkstra(pattern @ to_rows, indices=unmatched, min_only=True))
    return rows, pattern.T @ rows > 0


def _in_blocks(M: sp.csr_matrix, blocks: Array) -> sp.csr_matrix:
    entries = M.tocoo()
    kept = blocks[entries.row] == blocks[entries.col]
    return sp.csr_matrix((entries.data[kept], (entries.row[kept], entries.col[kept])), M.shape)
