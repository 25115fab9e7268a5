"""Drop the directions of Z that neither P nor the residual would miss."""

import numpy as np
import scipy.linalg as sla

from parlyap.dense import EPS, Array
from parlyap.dense.svd import svd
from parlyap.parallel.agree import redundantly
from parlyap.parallel.columns import Columns
from parlyap.system import System

_PROBES = 10
_WIDE = 400


class Compression:
    """Z V for the leading right singular vectors V of Z.

    V comes from a sketch of Z: far cheaper than a QR factorisation, and unlike Zᵀ Z it resolves
    singular values below 1e-8. V is orthogonal in any case, so the sketch cannot spoil Z Zᵀ.
    """

    def __init__(self, system: System, Z: Columns, tol: float, resolution: float) -> None:
        """Collective. ``resolution`` is the smallest relative part of P that matters."""
        self._system, self._Z = system, Z
        height = 2 * len(Z) + 64
        small = system.layout.r_factor(Z.local()) if system.n < 2 * height else Z.sketch(height)
        # Mixing heavy columns with others adds rounding errors, which may be more than tol allows.
        exposure = system.comm.bcast(EPS * system.operator_norm * np.sum(small**2))
        allowed, split = tol * system.input_norm, _singular_vectors
        if 3 * exposure > allowed and len(Z) <= system.n:
            split = _heavy_first
        elif 30 * exposure < allowed and min(small.shape) > _WIDE and resolution > 100 * EPS:
            split = _eigenvectors
        self._values, self._V = redundantly(system.comm, split, small)
        self._losses = self._estimate_losses()

    def __call__(self, residual_budget: float, gramian_budget: float) -> Columns:
        """Collective. The thinnest factor within both relative budgets."""
        values = self._values
        needed = (self._losses > residual_budget) | (values**2 > gramian_budget * values[0] ** 2)
        rank = np.flatnonzero(needed & (values > EPS * values[0])).max(initial=-1) + 1
        return Columns(self._system.layout, self._Z @ self._V[:, : self._system.comm.bcast(rank)])

    def _estimate_losses(self) -> Array:
        """For each r, the Frobenius norm of what the directions from r on add to the residual."""
        system = self._system
        probes = system.layout.random(_PROBES, seed=6)
        a, e = (self._V.T @ self._Z.inner(M.T @ probes) for M in (system.A, system.E))
        tails = np.cumsum((a[:, :, None] * e[:, None, :])[::-1], axis=0)[::-1]
        tails = (tails + tails.transpose(0, 2, 1)) / (system.input_norm or 1)
        return np.sqrt((tails**2).mean(axis=(1, 2)))


def _heavy_first(small: Array) -> tuple[Array, Array]:
    """The heavy columns as they are, then the singular vectors of the others."""
    norms = np.linalg.norm(small, axis=0)
    order = np.argsort(-norms)
    count = min(int(np.count_nonzero(norms > 0.05 * norms.max())), len(norms) - 1)
    heavy, light = order[:count], order[count:]
    values, V = _singular_vectors(small[:, light])
    V = sla.block_diag(np.eye(len(heavy)), V)[np.argsort(order)]
    return np.append(norms[heavy], values), V


def _eigenvectors(small: Array) -> tuple[Array, Array]:
    """From the Gram matrix: several times as fast, but blind below EPS of the largest square."""
    wide = len(small) < small.shape[1]
    squares, vectors = np.linalg.eigh(small @ small.T if wide else small.T @ small)
    keep = np.flatnonzero(squares > EPS * squares[-1])[::-1]
    values, vectors = np.sqrt(squares[keep]), vectors[:, keep]
    return values, small.T @ (vectors / values) if wide else vectors


def _singular_vectors(small: Array) -> tuple[Array, Array]:
    if len(small) > small.shape[1]:
        small = sla.qr(small, mode="r", check_finite=False)[0][: small.shape[1]]
    _, values, Vt = svd(small)
    return values, Vt.T
