"""Dense Lyapunov equations ``A P Eᵀ + E P Aᵀ + B Bᵀ = 0``, by Bartels and Stewart's method."""

import numpy as np
import scipy.linalg as sla

from parlyap.dense import EPS, Array

_LEAF = 64


def solve_lyapunov(A: Array, E: Array, B: Array, refinements: int = 0) -> Array:
    """P, for invertible E. It is indefinite if the pencil is unstable."""
    row_sizes = abs(E).max(axis=1, keepdims=True)
    A, B = np.hsplit(np.linalg.solve(E / row_sizes, np.hstack([A, B]) / row_sizes), [len(A)])
    A, (scale, _) = sla.matrix_balance(A, permute=False, separate=True)
    B = B / scale[:, None]
    T, U = sla.schur(A)
    P = np.zeros_like(A)
    for _ in range(1 + refinements):
        AP = A @ P
        correction = U @ _triangular_sylvester(T, T, -U.T @ (AP + AP.T + B @ B.T) @ U) @ U.T
        P += (correction + correction.T) / 2
    return P * np.outer(scale, scale)


def semidefinite_factor(P: Array) -> Array:
    """F with F Fᵀ the positive part of P. Small rows keep their relative accuracy."""
    scale = np.sqrt(abs(P.diagonal()))
    scale = np.maximum(scale, EPS * scale.max(initial=0)) + np.finfo(float).tiny ** 0.5
    values, vectors = np.linalg.eigh(P / np.outer(scale, scale))
    keep = values > 0
    return (scale[:, None] * vectors[:, keep] * np.sqrt(values[keep]))[:, ::-1]


def _triangular_sylvester(S: Array, T: Array, C: Array) -> Array:
    """X of S X + X Tᵀ = C for Schur forms. Halving turns LAPACK's slow loops into products."""
    if max(C.shape) <= _LEAF:
        X, scale, _ = sla.lapack.dtrsyl(S, T, C, tranb="T")
        return X / scale
    if len(S) < len(T):
        return _triangular_sylvester(T, S, C.T).T
    k = len(S) // 2
    k += bool(S[k, k - 1])  # keep a 2×2 block whole
    lower = _triangular_sylvester(S[k:, k:], T, C[k:])
    return np.vstack([_triangular_sylvester(S[:k, :k], T, C[:k] - S[:k, k:] @ lower), lower])
