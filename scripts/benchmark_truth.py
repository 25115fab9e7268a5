"""The benchmark's referee, which uses nothing of parlyap or pyMOR."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh


def read_model(path: str | Path) -> tuple[Any, Any, Any]:
    """A, E or None, and B."""
    with h5py.File(path) as file:

        def matrix(name: str) -> Any:
            csr = tuple(file[name][part][()] for part in ("data", "indices", "indptr"))
            return sp.csr_matrix(csr, shape=tuple(file[name]["shape"]))

        return matrix("A"), matrix("E") if "E" in file else None, file["B"][()]


def residual(model: Path, result: Path) -> float:
    """‖R‖₂ / ‖B Bᵀ‖₂, by ARPACK."""
    A, E, B = read_model(model)
    with h5py.File(result) as file:
        Z = file["Z"][()]
    AZ, EZ, scale = A @ Z, Z if E is None else E @ Z, np.linalg.norm(B, 2) ** 2

    def times(x: Any) -> Any:
        return (AZ @ (EZ.T @ x) + EZ @ (AZ.T @ x) + B @ (B.T @ x)) * (1e10 / scale)

    start = np.random.default_rng(0).standard_normal(len(B))
    operator = LinearOperator(A.shape, times, dtype=float)
    return 1e-10 * abs(float(eigsh(operator, 1, v0=start, tol=1e-3, return_eigenvectors=False)[0]))
