"""Gramians and responses of small models whose modes are decoupled."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from parlyap.dense import EPS, TINY, Array
from parlyap.dense.doubling import narrowed
from parlyap.dense.response import Modal


@dataclass(frozen=True)
class Eigenform:
    """A = X diag(poles) X⁻¹, where X and its ``inverse`` may be sparse."""

    poles: Array
    X: Any
    inverse: Any
    error: float
    """By which share of its height a peak may be wrong."""

    @staticmethod
    def of(A: Array) -> "Eigenform":
        """For A + Aᵀ ≤ 0. A shifted inverse keeps both the slow and the fast poles accurate."""
        sizes = np.linalg.norm(A, axis=1)
        shift = np.sqrt(sizes.min() * sizes.max())
        values, X = np.linalg.eig(np.linalg.inv(A - shift * np.eye(len(A))))
        try:
            inverse = np.linalg.inv(X)
        except np.linalg.LinAlgError:
            inverse = np.linalg.pinv(X, EPS)
        poles, conditions = shift + 1 / values + 0j, np.linalg.norm(inverse, axis=1)
        with np.errstate(all="ignore"):
            moved = 1 / abs(values**2 * shift * poles.real.clip(max=0))
            return Eigenform(poles, X, inverse, EPS * (conditions * (conditions + moved)).max())

    def modal(self, B: Array, C: Array) -> Modal:
        return Modal(self.poles, self.inverse @ B, C @ self.X)

    def factors(self, B: Array, C: Array) -> tuple[Array, Array]:
        """Real ones, of both Gramians."""
        Z_c = self.X @ diagonal_factor(self.poles, self.inverse @ B + 0j)
        Z_o = self.inverse.T @ diagonal_factor(self.poles, self.X.T @ C.T + 0j)
        return narrowed(np.hstack([Z_c.real, Z_c.imag])), narrowed(np.hstack([Z_o.real, Z_o.imag]))


def diagonal_factor(poles: Array, B: Array) -> Array:
    """Z with ``A Z Zᴴ + Z Zᴴ Aᴴ + B Bᴴ = 0`` for A = diag(poles). Each row keeps its accuracy.

    This is Hammarling's method. Each step of ADI mirrors one pole, and takes the combination of
    inputs that drives it, which clears that pole's row of B⊥.
    """
    B = B / (sizes := np.linalg.norm(B, axis=1, keepdims=True) + TINY)
    columns = [np.zeros((0, len(B)), B.dtype)]
    while (left := np.linalg.norm(B, axis=1))[k := left.argmax()] > EPS:
        u, alpha = B[k] / left[k], np.sqrt(-2 * poles[k].real)
        z = alpha * (B @ u.conj()) / (poles + poles[k].conj())
        B += np.outer(alpha * z, u)
        B[k] = 0
        columns.append(z)
    return sizes * np.vstack(columns).T


def superposed(shapes: Array, forces: Array, stiffnesses: Array) -> Array:
    """Φ diag(k)⁻¹ Φᵀ f for each row k of the complex ``stiffnesses``, along a first axis."""
    amplitudes = (shapes.T @ forces)[:, None, :] / stiffnesses.T[:, :, None]
    states = shapes @ np.ascontiguousarray(amplitudes).reshape(len(amplitudes), -1).view(float)
    return states.view(complex).reshape(len(shapes), len(stiffnesses), -1).swapaxes(0, 1)
