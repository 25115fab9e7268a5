"""The dependent rows of a whole sparse matrix that is made of blocks. Nothing communicates.

Adding 1 to an entry in a dependent row and a dependent column lowers the nullity by one. Once that
has made every block regular, solves give the null vectors, each of which is zero in the others'
rows and so as sparse as it can be. One solve serves all blocks.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from parlyap.dense import EPS, Array
from parlyap.dense.conditioning import ERROR_SAMPLES, doubts, equilibration, powers_of_two, refined

CANCELLED = 50 * EPS
"""Of the terms that add up to a number. Below that it is taken for zero."""

MAX_NULLITY = 100
"""Of one block. Each costs a factorisation."""


class Dependence(NamedTuple):
    weights: sp.csr_matrix
    """In each row that others can cancel, the combination that does so."""
    errors: list[sp.csr_matrix]
    """Samples of how rounding changes the weights, in units of ε."""


def vanishing_sums(M: sp.csr_matrix, terms: sp.csr_matrix, blocks: Array) -> Dependence | None:
    """Like ``dependence``, for blocks whose rows add up to zero, as the currents of a circuit do.

    It spares rank 0 their factorisation.
    """
    ones = np.ones((len(blocks), 1))
    is_left = (abs(M.T @ ones) > CANCELLED * (terms.T @ ones))[:, 0]
    members = np.flatnonzero(np.bincount(blocks, is_left)[blocks] == 0)
    rows = _largest(terms @ ones, blocks)[blocks[members]]
    weights = sp.csr_matrix((np.ones(len(rows)), (rows, members)), M.shape)
    return Dependence(weights, []) if len(rows) else None


def dependence(M: sp.csr_matrix, terms: sp.csr_matrix, blocks: Array) -> Dependence | None:
    """Row and column i are in the block ``blocks[i]``. None if no row is dependent, or too many.

    Rounding has changed M's entries by ε times ``terms``.
    """
    n, rng = len(blocks), np.random.default_rng(0)
    left, right = (powers_of_two(x[:, 0]) for x in equilibration(abs(M), np.ones((n, 1))))
    # The transpose, whose right null vectors are wanted.
    M, terms = (sp.csr_matrix(sp.diags(right) @ X.T @ sp.diags(left)) for X in (M, terms))
    probes, pivots = rng.uniform(-1, 1, (n, ERROR_SAMPLES)), []
    for _ in range(MAX_NULLITY + 1):
        # An imaginary rounding error is not rounded away, so no pivot is exactly zero.
        jitter = terms.copy()
        jitter.data *= EPS * rng.uniform(-1, 1, jitter.nnz)
        factor = splu(sp.csc_matrix(M + 1j * jitter))
        singular = np.ones(blocks.max() + 1, dtype=bool)
        for doubt in doubts(M, factor.solve, terms, np.ones((n, 1)), probes):
            singular &= np.bincount(blocks, ~(doubt < 1)) > 0
        if not singular.any():
            break
        i, j = (_largest(factor.solve(probes, side), blocks)[singular] for side in "TN")
        added = sp.csr_matrix((np.ones(len(i)), (i, j)), M.shape)
        M, terms = M + added, terms + added
        pivots.append((i, j))
    else:
        return None

    found = [sp.csr_matrix(M.shape) for _ in range(1 + ERROR_SAMPLES)]
    for i, j in pivots:
        row_of_block = np.full(len(singular), -1)
        row_of_block[blocks[j]] = j
        rows, unit = row_of_block[blocks], np.bincount(i, minlength=n)[:, None] + 0j
        u = refined(M, factor.solve, unit).real
        errors = factor.solve(probes * (terms @ abs(u) + abs(unit - M @ u) / EPS)).real
        kept = np.flatnonzero(abs(u[:, 0]) > CANCELLED * abs(errors).max(axis=1))
        values = np.hstack([u, errors])[kept].T * left[kept] / left[rows[kept]]
        found = [
            X + sp.csr_matrix((x, (rows[kept], kept)), M.shape)
            for X, x in zip(found, values, strict=True)
        ]
    return Dependence(found[0], found[1:]) if pivots else None


def _largest(X: Array, blocks: Array) -> Array:
    """The index of the largest row in each block."""
    order = np.lexsort((abs(X).max(axis=1), blocks))
    return order[np.cumsum(np.bincount(blocks)) - 1]
