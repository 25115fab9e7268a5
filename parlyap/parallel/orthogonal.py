"""Extend an orthonormal basis."""

import numpy as np

from parlyap.dense import Array
from parlyap.dense.lyapunov import semidefinite_factor
from parlyap.parallel.columns import Columns, combine
from parlyap.parallel.krylov import Operator

ONLY_ROUNDING = 1e-13


def new_directions(basis: Columns, X: Array, projector: Operator | None = None) -> Array:
    """Collective. An orthonormal basis of what X adds to an orthonormal basis.

    Block Gram–Schmidt is done twice. Directions that add only rounding errors are left out.
    If all must lie in the range of a ``projector``, each pass begins with that, since
    orthogonalising magnifies what rounding has put beside it.
    """
    layout = basis.layout
    norms = layout.column_norms(X)
    X = X[:, norms > 0] / norms[norms > 0]
    for cutoff in (ONLY_ROUNDING, 0.5):
        if projector and X.shape[1]:
            X = projector(X)
        if len(basis):
            X = X - basis @ basis.inner(X)
        # In the second pass X is nearly orthonormal, so its Gram matrix loses nothing.
        R = layout.r_factor(X) if cutoff < 0.5 else semidefinite_factor(layout.inner(X, X)).T
        X = combine(X, layout.redundantly(_normalizer, R, cutoff))
    return X[:, : layout.n - len(basis)]


def _normalizer(R: Array, cutoff: float) -> Array:
    if not R.size:
        return R.T
    _, values, Vt = np.linalg.svd(R, full_matrices=False)
    return Vt[values > cutoff].T / values[values > cutoff]
