"""Factors that undo the units of a pencil's equations and states.

ADI's iterates and the Hankel values do not depend on units, but every norm does: that of a
residual, of a Ritz vector, or of a pivot's row.
"""

from dataclasses import dataclass

import numpy as np

from parlyap.dense import Array
from parlyap.parallel.layout import Layout
from parlyap.parallel.matrix import SparseMatrix
from parlyap.shifted.inverse import HEAVY_DIAGONAL

_EVEN_RANGE = 1e4  # factors within it change too little to be worth a copy of A and E
_BALANCED = 4.0  # a row and its column within this factor need no more sweeps
_WORTH_BALANCING = 100.0  # less than this between a row and its column is no matter of units
_MAX_SWEEPS = 40  # a sweep reaches only neighbours, and what is left by then varies slowly


@dataclass(frozen=True)
class Scales:
    """Columns of factors, for ``diag(left) (A − σE) diag(right)``."""

    left: Array
    right: Array

    def are_even(self, layout: Layout) -> bool:
        """Collective."""
        return all(layout.max(x) <= _EVEN_RANGE * layout.min(x) for x in (self.left, self.right))

    def rounded(self) -> "Scales":
        """To powers of two, which add no rounding errors."""
        return Scales(*(np.exp2(np.round(np.log2(x))) for x in (self.left, self.right)))


def balancing_scales(A: SparseMatrix, E: SparseMatrix) -> Scales:
    """Collective. They make E's rows and columns of size 1, and A's rows as large as its columns.

    A symmetric pencil gets the same factors on both sides, so that it stays symmetric.
    """
    layout = A.layout
    if A.is_symmetric() and E.is_symmetric():
        sizes = abs(E.diagonal) if layout.all(E.diagonal != 0) else E.row_sizes()
        both = _reciprocal(np.sqrt(sizes))[:, None]
        return Scales(both, both)
    with A.magnitudes() as abs_A, E.magnitudes() as abs_E:
        scales = _equilibrated(abs_E)
        diagonal = scales.left * abs_E.diagonal[:, None] * scales.right
        if not layout.all(diagonal > HEAVY_DIAGONAL):  # no equation belongs to one state
            return scales
        return _balanced(abs_A, scales)


def _equilibrated(M: SparseMatrix) -> Scales:
    """Sinkhorn's iteration: rows and columns are divided by their sums in turn."""
    right = np.ones((M.layout.n_local, 1))
    for _ in range(_MAX_SWEEPS):
        left = _reciprocal(M @ right)
        columns = right * (M.T @ left)
        if _spread(M.layout, columns) <= _BALANCED:
            break
        right = right * _reciprocal(columns)
    return Scales(left, right)


def _balanced(M: SparseMatrix, scales: Scales) -> Scales:
    """Osborne's iteration, which scales an equation up as much as its state down.

    All states move at once, so each goes half the way. The diagonal counts, as in LAPACK, lest a
    triangular matrix be scaled without end.
    """
    left, right, allowed = scales.left, scales.right, _WORTH_BALANCING
    for _ in range(_MAX_SWEEPS):
        rows, columns = left * (M @ right), right * (M.T @ left)
        ratio = np.where(rows * columns > 0, rows * _reciprocal(columns), 1)
        if _spread(M.layout, ratio) <= allowed:
            break
        left, right, allowed = left / ratio**0.25, right * ratio**0.25, _BALANCED
    return Scales(left, right)


def _reciprocal(sizes: Array) -> Array:
    """An empty row or column is left as it is."""
    return 1 / np.where(sizes > 0, sizes, 1)


def _spread(layout: Layout, ratios: Array) -> float:
    """The largest factor by which a nonzero ratio differs from 1."""
    return layout.max(np.maximum(ratios, _reciprocal(ratios)))
