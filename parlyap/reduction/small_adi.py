"""ADI on a small dense model, with the shifts that capture most of its H2 norm per state."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np
import scipy.linalg as sla

from parlyap.dense import Array, kron
from parlyap.dense.sylvester import (
    alpha,
    recombination,
    width,
)
from parlyap.reduction import Reduction

_REAL_CANDIDATES, _COMPLEX_CANDIDATES = 24, 12  # tried in each step
_WORTH_A_PAIR = 0.1  # of Im λ / |Re λ|; below it a real shift does as well with one state
_BROADENING = 0.2  # times Im λ: a shift this far from the axis serves neighbouring poles too


@dataclass(frozen=True)
class SmallStep:
    shift: complex
    U: Array
    Z: Array
    CZ: Array


class SmallAdi:
    """Dense ADI, on the complex Schur form A = Q T Qᴴ."""

    def __init__(self, model: Reduction) -> None:
        self._T, self._Q = sla.rsf2csf(*sla.schur(model.A))
        self._poles = self._T.diagonal().copy()
        self._B_perp, self._C = model.B.copy(), model.C
        self._rotated = self._Q.conj().T @ self._B_perp
        sizes = abs(self._poles)
        self._real = np.geomspace(sizes.min() / 2, sizes.max(), _REAL_CANDIDATES)
        values, X = np.linalg.eig(model.A)
        rings = (values.imag > -_WORTH_A_PAIR * values.real) & (values.real < 0)
        self._pairs = -values[rings].conj()
        self._left = np.linalg.pinv(X)[rings]
        self._gains = np.linalg.norm(model.C @ X[:, rings], axis=0) / np.sqrt(self._pairs.real)

    def _candidates(self) -> list[complex]:
        """Real shifts, and the mirror images of the complex poles with the most H2 norm left."""
        shares = self._gains * np.linalg.norm(self._left @ self._B_perp, axis=1)
        pairs = self._pairs[np.argsort(-shares)[:_COMPLEX_CANDIDATES]]
        shifts = (*self._real, *pairs, *(pairs + _BROADENING * pairs.imag))
        return [complex(shift) for shift in shifts if shift not in self._poles]

    def steps(self, shifts: list[complex] | None, order: int) -> Iterator[SmallStep]:
        for index in count():
            options = [shifts[index % len(shifts)]] if shifts else self._candidates()
            tried = [
                self._try(shift, order // width(shift))
                for shift in options
                if width(shift) <= order
            ]
            if not tried:
                return
            step = max(tried, key=lambda step: np.mean(step.CZ**2))
            self._B_perp += alpha(step.shift) * step.Z[:, : step.U.shape[1]] @ step.U.T
            self._rotated = self._Q.conj().T @ self._B_perp
            order -= step.Z.shape[1]
            yield step

    def _try(self, shift: complex, most_inputs: int) -> SmallStep:
        np.fill_diagonal(self._T, self._poles - shift)
        X = self._Q @ sla.solve_triangular(self._T, self._rotated, check_finite=False)
        U = np.eye(X.shape[1])
        if most_inputs < len(U):  # the last states go to the inputs that gain most
            CX = self._C @ X
            U = np.linalg.svd(np.vstack([CX.real, CX.imag]))[2][:most_inputs].T
        parts = np.hstack([X.real @ U, X.imag @ U][: width(shift)])
        Z = parts @ kron(recombination([shift]), np.eye(U.shape[1]))
        return SmallStep(shift, U, Z, self._C @ Z)
