"""Small algebra on NumPy arrays. Nothing here communicates."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

EPS = 2.0**-52
TINY = 1e-300  # stands in for zero under a logarithm or a fraction bar
PRINTED = 1e-6  # figures have six digits, so a smaller relative error does not show
NEGLIGIBLE = 1e-12  # if no more than this share of a sum's terms is left, it is taken for zero
ESTIMATE_SLACK = 10  # an error that is only estimated may be so many times as large


def kron(X: Array, Y: Array) -> Array:
    """For the tiny matrices of each step, on which ``numpy.kron`` takes ten times as long."""
    shape = (X.shape[0] * Y.shape[0], X.shape[1] * Y.shape[1])
    return (X[:, None, :, None] * Y[:, None, :]).reshape(shape)
