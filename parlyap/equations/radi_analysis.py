"""Where RADI's residual lies among the poles that the closed loop is going to have."""

import numpy as np

from parlyap.dense import Array
from parlyap.dense.modes import NO_MODES, Modes, orthonormalizer
from parlyap.dense.step import Step
from parlyap.parallel.columns import combine
from parlyap.systems.state_space import StateSpace

_WORST_OUTPUTS = 3  # whose iterates are looked at; more cost time and change the shifts little
_REAL_COLUMNS, _COMPLEX_COLUMNS = 30, 72  # columns of those
# A closed-loop pole may mirror an unstable pole of A exactly, and there A − σE is singular. This
# much detuning costs three digits of a solve, and still damps the mode a millionfold.
_OFF_THE_MIRROR = 1.001


def closed_loop_modes(
    system: StateSpace, F: Array, steps: list[Step], B_perp: Array, K: Array, definite: bool
) -> Modes:
    """Collective. The stable eigenvalues of the Hamiltonian, projected onto the latest columns."""
    if not steps or not np.isfinite(steps[-1].residual):
        return NO_MODES
    layout, blocks, count = system.layout, [], 0
    gram = layout.inner(B_perp, B_perp)
    u = layout.redundantly(np.linalg.eigh, gram)[1][:, -_WORST_OUTPUTS:]
    for step in reversed(steps):
        # What the step added to B⊥ u, and for a pair the other half too.
        halves = [step.mix.T @ u, np.vstack([0 * u, u])] if step.shift.imag else [step.mix.T @ u]
        block = combine(step.block, np.hstack(halves))
        blocks.append(block.T)
        count += block.shape[1]
        if count >= (_REAL_COLUMNS if definite else _COMPLEX_COLUMNS):
            break
    Z = np.concatenate(blocks).T
    FZ = layout.inner(F, Z)
    Y = np.concatenate([(system.E @ Z).T, (system.A @ Z - combine(K, FZ)).T, B_perp.T]).T
    if not definite:
        Y *= system.scales.left
    products = layout.inner(Z if definite else Y[:, : 2 * count], Y)
    return layout.redundantly(_project, products, FZ, steps[-1].residual)


def _project(products: Array, FZ: Array, residual: float) -> Modes:
    """From Tᵀ [E Z, A Z, B⊥] for T = Z, or for T = [E Z, A Z], which also gives errors."""
    q = FZ.shape[1]
    if not np.isfinite(products).all():
        return NO_MODES
    G, AZ, b = np.hsplit(products[:q], [q, 2 * q])
    M = orthonormalizer((G + G.T) / 2)
    H, b, f = M.T @ AZ @ M, M.T @ b, FZ @ M
    k, even = len(H), np.sqrt((np.linalg.norm(f) or 1) / (np.linalg.norm(b) or 1))
    b, f = b * even, f / even
    # Its stable subspace is spanned by [X_q u; u], for the eigenvectors u of the transposed loop.
    values, vectors = np.linalg.eig(np.block([[-H, -b @ b.T], [-f.T @ f, H.T]]))
    stable = np.argsort(values.real, kind="stable")[:k]
    values, left = values[stable] + 0j, vectors[k:, stable]
    right = np.linalg.pinv(left).T
    weights = np.sum(abs(left.T @ b) ** 2, axis=1) * np.sum(abs(right) ** 2, axis=0)
    errors = np.full(k, np.inf)
    if len(products) > q:
        defect = M.T @ products[q:, q : 2 * q] @ M - H.T @ H
        right = right / (np.linalg.norm(right, axis=0) + np.finfo(float).tiny)
        errors = np.sqrt(abs((right.conj() * (defect @ right)).sum(axis=0)))
    detuned = _OFF_THE_MIRROR * values.real + 1j * values.imag
    return Modes(detuned, weights * residual / (weights.sum() or 1), errors)
