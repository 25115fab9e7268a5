"""Drop the directions of Z that neither P nor the residual would miss.

For the right singular vectors V of Z, the columns of Z V are its directions from the heaviest
down, and (Z V) (Z V)ᵀ = Z Zᵀ. Compression keeps the first r of them. A light direction adds little
to P but may add much to the residual, in which A multiplies it. So r must suit both.
"""

import numpy as np
import scipy.linalg as sla

from parlyap.dense import EPS, Array
from parlyap.dense.svd import svd, upper_factor
from parlyap.equations.equation import Equation
from parlyap.equations.galerkin import Correction
from parlyap.equations.residual import normwise_floor
from parlyap.parallel.columns import Columns
from parlyap.parallel.layout import Layout

_SKETCH_FACTOR = 2  # rows for each column; Ω then changes no norm by more than 1 / (1 − √½) ≈ 3.5
_SKETCH_EXTRA = 64  # rows, which make that likely for few columns too
_NORM_PROBES = 10  # random vectors; they give a Frobenius norm to about a third
_NO_ROOM_TO_MIX = 3  # times the rounding floor; with a lower tolerance, heavy columns are not mixed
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

    def __init__(
        self,
        equation: Equation,
        Z: Columns,
        tol: float,
        gramian_budget: float,
        correction: Correction | None = None,
    ) -> None:
        """Collective. The tolerance and the budget only choose how carefully V is computed.

        With a correction, the factor is Z [I, F], and its sketch of E Z stands in for that of Z.
        """
        self._equation, self._Z, layout = equation, Z, Z.layout
        height = _SKETCH_FACTOR * len(Z) + _SKETCH_EXTRA
        if correction:
            small = np.hstack([correction.sketch, correction.sketch @ correction.F])
        else:
            small = layout.r_factor(Z.local()) if layout.n < 2 * height else Z.sketch(height)
        floor = normwise_floor(equation, Z)
        is_coarse = tol > _FAR_FROM_FLOOR * floor and gramian_budget > _COARSE * EPS
        if tol < _NO_ROOM_TO_MIX * floor and len(Z) <= layout.n:
            norms, self._V = _heavy_columns_unmixed(layout, small)
        elif min(small.shape) > _MANY_COLUMNS and is_coarse:
            norms, self._V = layout.redundantly(_from_gram_matrix, _shortened(layout, small))
        else:
            norms, self._V = _singular_vectors(layout, small)
        self._shares = (norms / norms[0]) ** 2
        """Of ‖P‖, what the directions from each one on add to it."""
        if correction:
            self._V = layout.redundantly(_corrected, self._V, correction.F)
        z, a, e = self._probed()
        if correction:
            self._shares = layout.redundantly(_tail_shares, z)
        self._losses = layout.redundantly(_tail_norms, a, e) / equation.norm
        """The same for the residual, in Frobenius's norm."""

    def __call__(self, residual_budget: float, gramian_budget: float) -> Columns:
        """Collective. The thinnest factor within these relative changes of residual and P."""
        return Columns(self._Z.layout, self._Z @ self.kept(residual_budget, gramian_budget))

    def kept(self, residual_budget: float, gramian_budget: float) -> Array:
        """The columns of V for that factor."""
        needed = (self._losses > residual_budget) | (self._shares > gramian_budget)
        return self._V[:, : np.flatnonzero(needed & (self._shares > EPS**2)).max(initial=-1) + 1]

    def _probed(self) -> list[Array]:
        """The products of random vectors with each direction z, with A z and with E z."""
        system = self._equation.system
        x, A = system.layout.random(_NORM_PROBES, seed=6), self._equation.closed_loop(self._Z.outer)
        products = (x if M is None else M.T @ x for M in (None, A, system.E))
        if self._Z.is_large:  # three passes over Z, for half the memory
            self._Z.make_room()
            return [self._V.T @ inner for inner in map(self._Z.inner, products)]
        probes = np.empty((len(x), 3 * _NORM_PROBES), order="F")
        for part in np.hsplit(probes, 3):
            part[:] = next(products)
        return np.hsplit(self._V.T @ self._Z.inner(probes), 3)


def _corrected(V: Array, F: Array) -> Array:
    """[I, F] V."""
    return V[: len(F)] + F @ V[len(F) :]


def _tail_shares(probed: Array) -> Array:
    """For directions that are not orthogonal, from their products with random vectors."""
    squares = (probed**2).mean(axis=1)
    return np.cumsum(squares[::-1])[::-1] / squares.max()


def _tail_norms(a: Array, e: Array) -> Array:
    """For each r, Frobenius's norm of what the directions from r on add to the residual.

    The direction z adds R = A z (E z)ᵀ + E z (A z)ᵀ, and for random x and y of unit variance the
    mean of (xᵀ R y)² is ‖R‖².
    """
    terms = a[:, :, None] * e[:, None, :]
    tails = np.cumsum((terms + terms.transpose(0, 2, 1))[::-1], axis=0)[::-1]
    return np.sqrt((tails**2).mean(axis=(1, 2)))


def _singular_vectors(layout: Layout, small: Array) -> tuple[Array, Array]:
    """Collective. The norms of the directions, and V."""
    if len(small) > small.shape[1] > _MANY_COLUMNS:
        return _from_two_gram_matrices(layout, small)
    return layout.redundantly(_from_svd, small)


def _from_svd(small: Array) -> tuple[Array, Array]:
    if len(small) > small.shape[1]:
        small = upper_factor(small)
    _, values, Vt = svd(small)
    return values, Vt.T


def _heavy_columns_unmixed(layout: Layout, small: Array) -> tuple[Array, Array]:
    """Collective. The heavy columns as they are, then the singular vectors of the others.

    Mixing rounds the heavy columns once more, and near the floor the residual would show that.
    """
    norms = layout.redundantly(lambda: np.linalg.norm(small, axis=0))
    order = np.argsort(-norms, kind="stable")
    count = min(int(np.count_nonzero(norms > _HEAVY * norms.max())), len(norms) - 1)
    heavy, light = order[:count], order[count:]
    values, V = _singular_vectors(layout, small[:, light])
    V = sla.block_diag(np.eye(len(heavy)), V)[np.argsort(order)]  # rows as in Z
    return np.append(norms[heavy], values), V


def _shortened(layout: Layout, small: Array) -> Array:
    """Collective. The same Gram matrix, to within ε, from as few rows as its rank."""
    if len(small) <= small.shape[1]:
        return small
    return layout.redundantly(_pivoted_cholesky, layout.shared_gram(small))


def _pivoted_cholesky(gram: Array) -> Array:
    R, pivots, rank, _ = sla.lapack.dpstrf(gram.T, tol=EPS * gram.diagonal().max(), overwrite_a=1)
    return np.triu(R[:rank]).take(np.argsort(pivots), axis=1)


def _from_gram_matrix(small: Array) -> tuple[Array, Array]:
    """Several times as fast as the SVD, but blind below ε of the largest square.

    What it cannot see is dropped whatever the budgets. The final check would notice.
    """
    squares, vectors = np.linalg.eigh(small @ small.T)
    keep = np.flatnonzero(squares > EPS * squares[-1])[::-1]
    values = np.sqrt(squares[keep])
    return values, small.T @ (vectors[:, keep] / values)


def _from_two_gram_matrices(layout: Layout, small: Array) -> tuple[Array, Array]:
    """Collective. The second is that of the light directions, which the first only sets apart."""
    squares, V = layout.redundantly(np.linalg.eigh, layout.shared_gram(small))
    light = slice(max(np.count_nonzero(squares < EPS**0.5 * squares[-1]), 1))
    rest = layout.share_of(small) @ V[:, light]
    squares[light], turn = layout.redundantly(np.linalg.eigh, layout.inner(rest, rest))
    V[:, light] = layout.redundantly(np.matmul, V[:, light], turn)
    return np.sqrt(np.maximum.accumulate(abs(squares)))[::-1], V[:, ::-1]
