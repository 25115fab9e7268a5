"""Solves with a small matrix polynomial ``Q(s) = Q₀ + s Q₁ + …`` at many points."""

from math import comb

import numpy as np
import scipy.linalg as sla

from parlyap.dense import EPS, TINY, Array


class SchurPencil:
    """From one Schur form, in n² operations a point. Digits are lost far from the real ``center``.

    With t = (s − center) / scale, the companion form of Q(center)⁻¹ Q(s) is I + t H.
    """

    def __init__(self, terms: Array, center: float, scale: float) -> None:
        self._center, self._scale, n, count = center, scale, terms.shape[1], len(terms)
        self.order = n
        first, *higher = (
            scale**j * sum(comb(k, j) * center ** (k - j) * terms[k] for k in range(j, count))
            for j in range(count)
        )
        units = (abs(first.diagonal()) + TINY)[:, None] ** -0.5
        inverse = np.linalg.inv(units * first * units.T)
        H = -np.eye(n * len(higher), k=-n)
        H[:n] = inverse @ np.hstack([units * term * units.T for term in higher])
        self._T, U = sla.rsf2csf(*sla.schur(H))
        self._out, self._in = units * U[:n], U[:n].conj().T @ inverse * units.T

    @property
    def poles(self) -> Array:
        """The finite ones."""
        h = self._T.diagonal()
        return self._center - self._scale / h[abs(h) > EPS]

    def solve(self, points: Array, B: Array, transposed: bool) -> Array:
        """Q(s)⁻¹ B or Q(s)⁻ᵀ B, with the points along a first axis, which B may have too."""
        into, out = (self._out.T, self._in.T) if transposed else (self._in, self._out)
        T, shape = np.array(self._T, order="F"), (len(points), len(into), B.shape[-1])
        states = np.array(np.broadcast_to(np.tensordot(B, into, (-2, 1)).swapaxes(-1, -2), shape))
        offsets = np.where(points == self._center, EPS**2, (points - self._center) / self._scale)
        for t, z in zip(offsets, states, strict=True):
            np.fill_diagonal(T, self._T.diagonal() + 1 / t)
            z[:] = sla.solve_triangular(T, z / t, int(transposed), check_finite=False)
        return np.tensordot(states, out, (1, 1)).swapaxes(1, 2)


class QzPencil:
    """The same from a generalised Schur form. It takes ten times as long, but inverts nothing.

    So constraints, and indefinite terms, cost no digits.
    """

    def __init__(self, terms: Array, center: float, scale: float) -> None:
        self.order, n, degree = terms.shape[1], terms.shape[1], len(terms) - 1
        terms, self._scale = terms * scale ** np.arange(degree + 1)[:, None, None], scale
        units = (abs(terms).sum(axis=(0, 2)) + TINY)[:, None] ** -0.5
        first, *higher = units * terms * units.T
        F, H = np.eye(n * degree), -np.eye(n * degree, k=-n)
        F[:n, :n], H[:n] = first, np.hstack(higher)
        self._F, self._H, Q, Z = sla.qz(F, H, output="complex")
        self._out, self._in = units * Z[:n], Q[:n].conj().T * units.T

    @property
    def poles(self) -> Array:
        f, h = self._F.diagonal(), self._H.diagonal()
        return -self._scale * f[abs(h) > EPS * abs(f)] / h[abs(h) > EPS * abs(f)]

    def solve(self, points: Array, B: Array, transposed: bool) -> Array:
        into, out = (self._out.T, self._in.T) if transposed else (self._in, self._out)
        shape = len(points), len(into), B.shape[-1]
        states = np.array(np.broadcast_to(np.tensordot(B, into, (-2, 1)).swapaxes(-1, -2), shape))
        for t, z in zip(points / self._scale, states, strict=True):
            T = self._F + t * self._H
            np.fill_diagonal(T, np.where(T.diagonal() == 0, EPS**2, T.diagonal()))
            z[:] = sla.solve_triangular(T, z, int(transposed), check_finite=False)
        return np.tensordot(states, out, (1, 1)).swapaxes(1, 2)


SmallPencil = SchurPencil | QzPencil
