"""Poles and frequency responses of small models ``x' = A x + B u``, ``y = C x``."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as sla

from parlyap.dense import EPS, TINY, Array

_FREQUENCIES_AT_ONCE = 16


def resolvent(A: Array, B: Array, s: complex) -> Array:
    """(sI − A)⁻¹ B."""
    return np.linalg.solve(s * np.eye(len(A)) - A, B)


def points_of(frequencies: Array, dt: float | None) -> Array:
    """s = jω, or z = exp(jω dt) in discrete time."""
    return np.exp(1j * frequencies * dt) if dt else 1j * frequencies


def dense_response(A: Array, B: Array, C: Array, D: Array, points: Array) -> Array:
    """C (sI − A)⁻¹ B + D at each point s."""
    return np.array([C @ resolvent(A, B, s) + D for s in points])


def schur_response(A: Array, B: Array, C: Array, points: Array) -> Array:
    """The same without D, in n² operations a point. Slow poles may lose digits to fast ones."""
    T, Q = sla.rsf2csf(*sla.schur(A))
    B, C, diagonal = Q.conj().T @ B, C @ Q, T.diagonal().copy()
    values = []
    for s in points:
        np.fill_diagonal(T, np.where(diagonal == s, EPS * abs(s) + TINY, diagonal - s))
        values.append(-C @ sla.solve_triangular(T, B, check_finite=False))
    return np.array(values)


def accurate_poles(A: Array) -> Array:
    """The large eigenvalues from A and the small ones from A⁻¹, which resolves them better."""
    poles = np.linalg.eigvals(A)
    try:
        inverses = np.linalg.eigvals(np.linalg.inv(A))
    except np.linalg.LinAlgError:
        return np.append(poles[np.argsort(abs(poles))][1:], 0)
    fast = poles[abs(poles) ** 2 >= abs(poles).max() / abs(inverses).max()]
    slow = 1 / inverses[np.argsort(-abs(inverses))[: len(A) - len(fast)]]
    return np.concatenate([slow, fast])


@dataclass(frozen=True)
class Modal:
    """A model whose A is the diagonal of ``poles``."""

    poles: Array
    B: Array
    C: Array

    @staticmethod
    def of(A: Array, B: Array, C: Array) -> "Modal":
        poles, X = np.linalg.eig(A)
        try:
            B = np.linalg.solve(X, B)
        except np.linalg.LinAlgError:
            B = np.linalg.lstsq(X, B, rcond=EPS)[0]
        return Modal(poles + 0j, B, C @ X)

    @property
    def residues(self) -> Array:
        """Their norms."""
        return np.linalg.norm(self.C, axis=0) * np.linalg.norm(self.B, axis=1)

    def by_peak(self) -> Array:
        """The poles on and above the real axis, from that with the highest peak down."""
        poles = self.poles[np.argsort(-self.residues / (abs(self.poles.real) + TINY))]
        return poles[poles.imag >= 0]

    def part(self, outputs: slice, inputs: slice) -> "Modal":
        return Modal(self.poles, self.B[:, inputs], self.C[outputs])

    def gaps(self, frequencies: Array) -> Array:
        """jω − λ for each frequency (rows) and pole, kept away from zero."""
        gaps = 1j * frequencies[:, None] - self.poles
        return np.where(gaps == 0, EPS * abs(self.poles) + TINY, gaps)

    def response(self, frequencies: Array) -> Array:
        """A few frequencies at a time, so that C is read once for all of them."""
        values = np.empty((len(frequencies), len(self.C), self.B.shape[1]), complex)
        for first in range(0, len(frequencies), _FREQUENCIES_AT_ONCE):
            some = slice(first, first + _FREQUENCIES_AT_ONCE)
            states = self.B / self.gaps(frequencies[some])[:, :, None]
            values[some] = np.tensordot(states, self.C, (1, 1)).swapaxes(1, 2)
        return values
