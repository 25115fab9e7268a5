"""Factors that undo the units of a pencil's equations and states.

ADI's iterates and the Hankel values do not depend on units, but every norm does: that of a
residual, of a Ritz vector, or of a pivot's row.
"""

from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from parlyap.dense import Array
from parlyap.dense.conditioning import equilibration, powers_of_two, reciprocal
from parlyap.parallel.layout import Layout
from parlyap.parallel.matrix import SparseMatrix
from parlyap.shifted.inverse import HEAVY_DIAGONAL

_EVEN_RANGE = 1e4  # factors within it change too little to be worth a copy of A and E
_BALANCED = 4.0  # a row and its column within this factor need no more sweeps
_WORTH_BALANCING = 100.0  # less than this between a row and its column is no matter of units
_FITTING_SWEEPS = 60  # they leave less than a decade of the thirty between SI units
_MAX_SWEEPS = 40  # a sweep reaches only neighbours, and what is left by then varies slowly


@dataclass(frozen=True)
class Scales:
    """Columns of factors, for ``diag(left) (A − σE) diag(right)``."""

    left: Array
    right: Array

    @property
    def T(self) -> "Scales":
        """Those of the transposed pencil."""
        return Scales(self.right, self.left)

    def are_even(self, layout: Layout) -> bool:
        """Collective."""
        return all(layout.max(x) <= _EVEN_RANGE * layout.min(x) for x in (self.left, self.right))

    def rounded(self) -> "Scales":
        """To powers of two, which add no rounding errors."""
        return Scales(powers_of_two(self.left), powers_of_two(self.right))


def equilibrating_scales(A: SparseMatrix, E: SparseMatrix) -> Scales:
    """Collective. They make E's rows and columns of size 1, and A's rows as large as its columns.

    A symmetric pencil gets the same factors on both sides, so that it stays symmetric.
    """
    layout = A.layout
    if A.is_symmetric() and E.is_symmetric():
        sizes = abs(E.diagonal) if layout.all(E.diagonal != 0) else E.row_sizes()
        both = reciprocal(np.sqrt(sizes))[:, None]
        return Scales(both, both)
    with A.magnitudes() as abs_A, E.magnitudes() as abs_E:
        scales = _equilibrated(abs_E)
        diagonal = scales.left * abs_E.diagonal[:, None] * scales.right
        if not layout.all(diagonal > HEAVY_DIAGONAL):  # no equation belongs to one state
            return scales
        return _balanced(abs_A, scales)


def pencil_scales(A: SparseMatrix, E: SparseMatrix) -> Scales:
    """Collective. For a singular E, which says nothing of the units of the algebraic part.

    They even out |A| + ω |E| at a typical rate ω, and then make E's rows and columns of size 1.
    """
    if A.transposed:
        return pencil_scales(A.T, E.T).T
    start, rate = logarithmic_fit(A, E)
    with SparseMatrix(A.layout, abs(A.local()) + rate * abs(E.local())) as both:
        left, right = equilibration(both, start.right)
    left = left * rate
    with E.magnitudes() as abs_E:
        rows, columns = left * (abs_E @ right), right * (abs_E.T @ left)
    left, right = left * reciprocal(rows) ** 0.5, right * reciprocal(columns) ** 0.5
    if A.is_symmetric() and E.is_symmetric():
        left = right = np.sqrt(left * right)
    return Scales(left, right)


def logarithmic_fit(A: SparseMatrix, E: SparseMatrix) -> tuple[Scales, float]:
    """Collective. Scales and a rate ω that bring the entries of A and ωE near 1, as stored.

    This is Curtis and Reid's least squares for the logarithms, by relaxation. It undoes any units,
    also that of time, but tiny entries skew it.
    """
    layout, ones = A.layout, np.ones((A.layout.n_local, 1))
    with ExitStack() as stack:

        def entrywise(M: SparseMatrix) -> tuple[SparseMatrix, SparseMatrix]:
            rows = M.local()
            rows.eliminate_zeros()
            pattern, logs = (
                SparseMatrix(layout, sp.csr_matrix((x, rows.indices, rows.indptr), rows.shape))
                for x in (np.ones(rows.nnz), np.log(abs(rows.data)))
            )
            return stack.enter_context(pattern), stack.enter_context(logs)

        (in_A, log_A), (in_E, log_E) = entrywise(A), entrywise(E)
        E_rows, E_columns, E_logs = in_E @ ones, in_E.T @ ones, log_E @ ones
        per_row, per_column = (
            reciprocal(in_A @ ones + E_rows),
            reciprocal(in_A.T @ ones + E_columns),
        )
        row_logs, column_logs = log_A @ ones + E_logs, log_A.T @ ones + log_E.T @ ones
        right: Array = np.zeros_like(ones)
        rate = 0.0
        for _ in range(_FITTING_SWEEPS):
            left = -per_row * (row_logs + rate * E_rows + in_A @ right + in_E @ right)
            right = -per_column * (column_logs + rate * E_columns + in_A.T @ left + in_E.T @ left)
            total = layout.sum((E_logs + E_rows * left + E_columns * right).sum(axis=0)).item()
            rate = -total / max(in_E.nnz, 1)
    return Scales(np.exp(left), np.exp(right)), float(np.exp(rate))


def _equilibrated(M: SparseMatrix) -> Scales:
    """Sinkhorn's iteration: rows and columns are divided by their sums in turn."""
    right = np.ones((M.layout.n_local, 1))
    for _ in range(_MAX_SWEEPS):
        left = reciprocal(M @ right)
        columns = right * (M.T @ left)
        if _spread(M.layout, columns) <= _BALANCED:
            break
        right = right * reciprocal(columns)
    return Scales(left, right)


def _balanced(M: SparseMatrix, scales: Scales) -> Scales:
    """Osborne's iteration, which scales an equation up as much as its state down.

    All states move at once, so each goes half the way. The diagonal counts, as in LAPACK, lest a
    triangular matrix be scaled without end.
    """
    left, right, allowed = scales.left, scales.right, _WORTH_BALANCING
    for _ in range(_MAX_SWEEPS):
        rows, columns = left * (M @ right), right * (M.T @ left)
        ratio = np.where(rows * columns > 0, rows * reciprocal(columns), 1)
        if _spread(M.layout, ratio) <= allowed:
            break
        left, right, allowed = left / ratio**0.25, right * ratio**0.25, _BALANCED
    return Scales(left, right)


def _spread(layout: Layout, ratios: Array) -> float:
    """The largest factor by which a nonzero ratio differs from 1."""
    return layout.max(np.maximum(ratios, reciprocal(ratios)))
