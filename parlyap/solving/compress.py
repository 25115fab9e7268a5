"""Drop the directions of Z that neither P nor the residual would miss.

For the right singular vectors V of Z, the columns of Z V are its directions from the heaviest
down, and (Z V) (Z V)ᵀ = Z Zᵀ. Compression keeps the first r of them. A light direction adds little
to P but may add much to the residual, in which A multiplies it. So r must suit both.
"""

import numpy as np
import scipy.linalg as sla

from parlyap.dense import EPS, Array
from parlyap.dense.svd import svd
from parlyap.equations.residual import closed_loop, normwise_floor
from parlyap.parallel.columns import Columns
from parlyap.systems.state_space import StateSpace

_SKETCH_FACTOR = 2  # rows for each column; Ω then changes no norm by more than 1 / (1 − √½) ≈ 3.5
_SKETCH_EXTRA = 64  # rows, which make that likely for few columns too
_PROBES = 10  # random vectors; they give a Frobenius norm to about a third
_NEAR_FLOOR = 3  # times the rounding floor; with a lower tolerance, heavy columns are not mixed
_HEAVY = 0.05  # of the largest norm; mixing lighter columns adds a 400th of the floor
# The Gram matrix replaces the SVD where that would take long, and where its errors cannot show.
_MANY_COLUMNS = 400
_FAR_FROM_FLOOR = 30  # of the tolerance over the rounding floor
_COARSE = 100  # of the budget for P over ε


class Compression:
    """Finds V once, and then compresses to any budgets.

    V comes from a sketch Ω Z with few rows: far cheaper than a QR factorisation, and unlike Zᵀ Z it
    resolves singular values below 1e-8. A poor Ω only makes the order of the directions worse.
    """

    def __init__(self, system: StateSpace, Z: Columns, tol: float, gramian_budget: float) -> None:
        """Collective. The tolerance and the budget only choose how carefully V is computed."""
        self._system, self._Z, layout = system, Z, system.layout
        height = _SKETCH_FACTOR * len(Z) + _SKETCH_EXTRA
        small = layout.r_factor(Z.local()) if system.n < 2 * height else Z.sketch(height)
        floor = normwise_floor(system, Z)
        is_coarse = tol > _FAR_FROM_FLOOR * floor and gramian_budget > _COARSE * EPS
        if tol < _NEAR_FLOOR * floor and len(Z) <= system.n:
            find_V = _heavy_columns_unmixed
        elif is_coarse and min(small.shape) > _MANY_COLUMNS:
            find_V = _from_gram_matrix
        else:
            find_V = _singular_vectors
        self._norms, self._V = layout.redundantly(find_V, small)
        self._losses = self._estimate_losses()

    def __call__(self, residual_budget: float, gramian_budget: float) -> Columns:
        """Collective. The thinnest factor within these relative changes of residual and P."""
        return Columns(self._system.layout, self._Z @ self.kept(residual_budget, gramian_budget))

    def kept(self, residual_budget: float, gramian_budget: float) -> Array:
        """The columns of V for that factor."""
        norms = self._norms / self._norms[0]
        needed = (self._losses > residual_budget) | (norms**2 > gramian_budget)
        return self._V[:, : np.flatnonzero(needed & (norms > EPS)).max(initial=-1) + 1]

    def _estimate_losses(self) -> Array:
        """For each r, the Frobenius norm of what the directions from r on add to the residual.

        The direction z adds R = A z (E z)ᵀ + E z (A z)ᵀ, and for random x and y of unit variance
        the mean of (xᵀ R y)² is ‖R‖².
        """
        system = self._system
        probes = system.layout.random(_PROBES, seed=6)
        A = closed_loop(system, self._Z)
        a, e = (self._V.T @ self._Z.inner(M.T @ probes) for M in (A, system.E))
        return system.layout.redundantly(_tail_norms, a, e) / (system.input_norm or 1)


def _tail_norms(a: Array, e: Array) -> Array:
    terms = a[:, :, None] * e[:, None, :]
    tails = np.cumsum((terms + terms.transpose(0, 2, 1))[::-1], axis=0)[::-1]
    return np.sqrt((tails**2).mean(axis=(1, 2)))


def _singular_vectors(small: Array) -> tuple[Array, Array]:
    """The norms of the directions, and V."""
    if len(small) > small.shape[1]:
        small = sla.qr(small, mode="r", check_finite=False)[0][: small.shape[1]]
    _, values, Vt = svd(small)
    return values, Vt.T


def _heavy_columns_unmixed(small: Array) -> tuple[Array, Array]:
    """The heavy columns as they are, then the singular vectors of the others.

    Mixing rounds the heavy columns once more, and near the floor the residual would show that.
    """
    norms = np.linalg.norm(small, axis=0)
    order = np.argsort(-norms)
    count = min(int(np.count_nonzero(norms > _HEAVY * norms.max())), len(norms) - 1)
    heavy, light = order[:count], order[count:]
    values, V = _singular_vectors(small[:, light])
    V = sla.block_diag(np.eye(len(heavy)), V)[np.argsort(order)]  # rows as in Z
    return np.append(norms[heavy], values), V


def _from_gram_matrix(small: Array) -> tuple[Array, Array]:
    """Several times as fast as the SVD, but blind below ε of the largest square.

    What it cannot see is dropped whatever the budgets. The final check would notice.
    """
    wide = len(small) < small.shape[1]
    squares, vectors = np.linalg.eigh(small @ small.T if wide else small.T @ small)
    keep = np.flatnonzero(squares > EPS * squares[-1])[::-1]
    values, vectors = np.sqrt(squares[keep]), vectors[:, keep]
    return values, small.T @ (vectors / values) if wide else vectors
