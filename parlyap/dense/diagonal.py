"""Gramians and responses of small models whose modes are decoupled."""

import numpy as np

from parlyap.dense import EPS, TINY, Array


def diagonal_factor(poles: Array, B: Array) -> Array:
    """Z with ``A Z Zᴴ + Z Zᴴ Aᴴ + B Bᴴ = 0`` for A = diag(poles). Each row keeps its accuracy.

    This is Hammarling's method. Each step of ADI mirrors one pole, and takes the combination of
    inputs that drives it, which clears that pole's row of B⊥.
    """
    B = B / (sizes := np.linalg.norm(B, axis=1, keepdims=True) + TINY)
    columns = [np.zeros((len(B), 0), B.dtype)]
    while (left := np.linalg.norm(B, axis=1))[k := left.argmax()] > EPS:
        u, alpha = B[k] / left[k], np.sqrt(-2 * poles[k].real)
        z = alpha * (B @ u.conj()) / (poles + poles[k].conj())
        B += np.outer(alpha * z, u)
        B[k] = 0
        columns.append(z[:, None])
    return sizes * np.hstack(columns)


def superposed(shapes: Array, forces: Array, stiffnesses: Array) -> Array:
    """Φ diag(k)⁻¹ Φᵀ f for each row k of the complex ``stiffnesses``, along a first axis."""
    amplitudes = (shapes.T @ forces)[:, None, :] / stiffnesses.T[:, :, None]
    states = shapes @ np.ascontiguousarray(amplitudes).reshape(len(amplitudes), -1).view(float)
    return states.view(complex).reshape(len(shapes), len(stiffnesses), -1).swapaxes(0, 1)
