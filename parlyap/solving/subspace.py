"""The invariant subspace of an operator's largest eigenvalues, with every copy of a repeated one.

A Krylov space holds one copy only. So SLEPc searches again beside what it has found, from a new
start, until the largest eigenvalue that is left is not wanted.
"""

from collections.abc import Callable
from functools import partial
from itertools import count

import numpy as np
import scipy.linalg as sla

from parlyap.dense import PRINTED, Array
from parlyap.errors import ConvergenceError
from parlyap.notices import show_progress
from parlyap.parallel.krylov import Operator, dominant_subspace, ritz_values
from parlyap.parallel.layout import Layout
from parlyap.systems.state_space import MAX_DENSE_ORDER

_FEW_ROWS = 200  # up to so many rows, one solve for all of them is quicker than a search
_SURPLUS = 200  # columns beyond those expected; more would cost a search each, and memory
_GLANCE, _FAR_BELOW = 12, 0.1  # Arnoldi steps, which find the largest eigenvalue within this factor
_FIRST_SEED = 20

Wanted = Callable[[Array], int]
"""How many eigenvalues are wanted, from those known, largest first. It may ask for more."""


def leading_subspace(layout: Layout, operator: Operator, expected: int, wanted: Wanted) -> Array:
    """Collective. An orthonormal basis."""
    is_small = layout.n <= min(max(_FEW_ROWS, 4 * expected), MAX_DENSE_ORDER)
    if found := not is_small and _searched(layout, operator, expected, wanted):
        V, S, values = found
    elif layout.n <= MAX_DENSE_ORDER:
        V = np.eye(layout.n)[layout.owned]
        S = layout.gather(operator(V))
        values = layout.redundantly(_eigenvalues, S)
    else:
        raise ConvergenceError(
            "the search for the modes did not converge, since too many poles lie at almost the "
            "same distance from 0: ask for fewer modes, or reduce the model first"
        )
    return V @ layout.redundantly(_leading, S, min(wanted(values), len(S)))


def _searched(
    layout: Layout, operator: Operator, expected: int, wanted: Wanted
) -> tuple[Array, Array, Array] | None:
    """V and S with operator(V) = V S, and the eigenvalues of S, unless the search fails."""
    V, S, values = np.zeros((layout.n_local, 0)), np.zeros((0, 0)), np.zeros(0)
    least = 0.0
    for attempt in count():
        show_progress("finding the modes", f"search {attempt + 1}")
        rest = partial(_beside, layout, V, operator)
        # What is left may be only the rounding errors of infinite poles, which never converge.
        if least and abs(ritz_values(layout, rest, _GLANCE)).max(initial=0) < _FAR_BELOW * least:
            break
        new = dominant_subspace(layout, rest, attempt or expected, _FIRST_SEED + attempt)
        if not new.shape[1] or len(S) > expected + _SURPLUS:
            return None
        V = np.hstack([V, layout.orthonormalized(_without(layout, V, new))])
        columns = layout.inner(V, operator(V[:, len(S) :]))
        found = layout.redundantly(_eigenvalues, columns[len(S) :])
        if abs(found[0]) < least:
            return V[:, : len(S)], S, values
        S = np.hstack([np.pad(S, ((0, len(found)), (0, 0))), columns])
        values = layout.redundantly(_largest_first, np.append(values, found))
        enough = wanted(values)
        least = (1 - PRINTED) * abs(values[enough - 1]) if enough <= len(values) else 0.0
    return V, S, values


def _beside(layout: Layout, V: Array, operator: Operator, X: Array) -> Array:
    return _without(layout, V, operator(_without(layout, V, X)))


def _without(layout: Layout, V: Array, X: Array) -> Array:
    for _ in range(2 if V.shape[1] else 0):  # once is not enough if X lies nearly in V
        X = X - V @ layout.inner(V, X)
    return X


def _largest_first(values: Array) -> Array:
    return values[np.argsort(-abs(values), kind="stable")]


def _eigenvalues(S: Array) -> Array:
    return _largest_first(np.linalg.eigvals(S) + 0j)


def _leading(S: Array, size: int) -> Array:
    """Schur vectors for so many of the largest eigenvalues, or one more to keep a pair whole."""
    T, Q = sla.schur(S)
    sizes = abs(sla.rsf2csf(T, Q)[0].diagonal())
    chosen = np.isin(np.arange(len(S)), np.argsort(-sizes, kind="stable")[:size])
    _, Q, _, _, size, *_ = sla.lapack.dtrsen(chosen, T, Q, job="N")
    return Q[:, :size]
