"""Scaling and condition, whatever the units, of any matrix that has ``@`` and ``T``."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from parlyap.dense import EPS, TINY, Array

ERROR_SAMPLES = 3
"""Random columns. One alone would be nearly zero in some row, by chance."""

_SINKHORN_SWEEPS = 20  # a sweep reaches only neighbours, and what is left by then varies slowly
_DOUBT_PASSES = 4  # the first finds the units in which the others measure
_SINGULAR_CONDITION = 1e14  # divided by √n, as a probe meets so much of a null vector


def reciprocal(sizes: Array) -> Array:
    """An empty row or column is left as it is."""
    return 1 / np.where(sizes > 0, sizes, 1)


def equilibration(magnitudes: Any, right: Array) -> tuple[Array, Array]:
    """Sinkhorn's iteration from a column of factors: rows and columns come to sum to 1."""
    for _ in range(_SINKHORN_SWEEPS):
        left = reciprocal(magnitudes @ right)
        right = reciprocal(magnitudes.T @ left)
    return left, right


def powers_of_two(factors: Array) -> Array:
    """The nearest, which add no rounding errors."""
    return np.exp2(np.round(np.log2(factors)))


def refined(M: Any, solve: Callable[[Array], Array], B: Array) -> Array:
    """M⁻¹ B. A step of refinement makes the error of each row small beside that row's own terms."""
    X = solve(B)
    return X + solve(B - M @ X)


def doubts(
    M: Any, solve: Callable[[Array], Array], terms: Any, start: Array, probes: Array
) -> Iterator[Array]:
    """A number for each row, several times. M is regular if all are below 1 at any one time.

    Rounding has changed M's entries by ε times ``terms``. This is the power method for Bauer's
    condition number ρ(|M⁻¹| terms), which no scaling changes, from a column of the states' sizes.
    The defect counts too, since rounding can give a singular matrix a harmless inverse.
    """
    sizes = terms @ start
    for _ in range(_DOUBT_PASSES):
        B = probes * sizes
        with np.errstate(all="ignore"):
            X = refined(M, solve, B)
            grown = terms @ abs(X).max(axis=1, keepdims=True)
            defect = abs(B - M @ X).max(axis=1, keepdims=True)
            doubt = (grown + defect / EPS) / sizes * M.shape[0] ** 0.5 / _SINGULAR_CONDITION
        yield doubt[:, 0]
        sizes = grown + TINY
