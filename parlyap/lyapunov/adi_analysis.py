"""What ADI's residual factor B⊥ tells about the inputs and the spectrum that are still open."""

import numpy as np

from parlyap.dense import Array, kron
from parlyap.dense.modes import NO_MODES, Modes, modes_of, orthonormalizer
from parlyap.dense.sylvester import sylvester_data, width
from parlyap.lyapunov.iteration import Step
from parlyap.parallel.agree import redundantly
from parlyap.parallel.columns import combine
from parlyap.system import System

_DIRECTIONS = 2
_SHORT_WINDOW, _LONG_WINDOW = 10, 40


def open_directions(gram: Array, U: Array, target: float) -> Array:
    """The part of span U in which the residual is not yet far below the target."""
    dropped = np.eye(len(U)) - U @ U.T
    if np.linalg.eigvalsh(dropped @ gram @ dropped)[-1] > 0.3 * target:
        U = np.eye(len(U))
    values, vectors = np.linalg.eigh(U.T @ gram @ U)
    still_open = values >= min(0.1 * target, values[-1])
    return U if still_open.all() else U @ vectors[:, still_open]


def residual_modes(
    system: System, steps: list[Step], B_perp: Array, gram: Array, definite: bool
) -> Modes:
    """Collective. Rayleigh–Ritz on the latest columns of Z, for the worst inputs.

    Those columns satisfy ``A Z = −E Z Sᵀ + B⊥ L``, so no product with A is needed.
    """
    if not steps or not np.isfinite(gram).all():
        return NO_MODES
    u, count = redundantly(system.comm, _window, steps, gram, definite)
    window, k = steps[-count:], u.shape[1]
    q = k * sum(width(step.shift) for step in window)
    # Filled in place: fresh memory costs more here than the arithmetic.
    Z, Y = (np.empty((len(B_perp), size), order="F") for size in (q * definite, q + k))
    Y[:, q:], start = combine(B_perp, u), 0
    for step in window:
        block = combine(step.block, kron(np.eye(width(step.shift)), step.mix.T @ u))
        columns = slice(start, start := start + block.shape[1])
        Y[:, columns] = system.E @ block
        if definite:
            Z[:, columns] = block
    if not definite:
        Y *= system.row_weights
    products = system.layout.inner(Z if definite else Y, Y)
    S, L = sylvester_data([step.shift for step in window], [np.eye(k)] * count)
    return redundantly(system.comm, _project, products, S, L, steps[-1].residual)


def _window(steps: list[Step], gram: Array, definite: bool) -> tuple[Array, int]:
    """The worst inputs, and how many of the latest steps to look at."""
    U = steps[-1].mix
    u = U @ np.linalg.eigh(U.T @ gram @ U)[1][:, -_DIRECTIONS:]
    count = length = 0
    for step in reversed(steps):
        covers = np.linalg.norm(step.mix.T @ u) ** 2 > u.shape[1] - 1e-9
        if not covers or length >= (_SHORT_WINDOW if definite else _LONG_WINDOW):
            break
        count, length = count + 1, length + width(step.shift)
    return u, count


def _project(products: Array, S: Array, L: Array, residual: float) -> Modes:
    q = len(S)
    G, g = (products[:q, :q] + products[:q, :q].T) / 2, products[:q, q:]
    M = orthonormalizer(G, 1e-11)
    H, b = M.T @ (g @ L - G @ S.T) @ M, M.T @ g
    if len(products) == q:
        return modes_of((H + H.T) / 2, b, residual)
    return modes_of(H, b, residual, (L @ M).T @ (products[q:, q:] - b.T @ b) @ (L @ M))
