"""The thin singular value decomposition."""

import numpy as np
import scipy.linalg as sla

from parlyap.dense import Array


def svd(M: Array) -> tuple[Array, Array, Array]:
    """Also of an empty matrix, and where LAPACK's faster driver does not converge."""
    if not M.size:
        return M, np.zeros(0), M
    try:
        return sla.svd(M, full_matrices=False)
    except np.linalg.LinAlgError:
        return sla.svd(M, full_matrices=False, lapack_driver="gesvd")
