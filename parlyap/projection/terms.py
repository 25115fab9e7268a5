"""A model as a sum of sparse terms, ``Q(s) = Σ θₖ(s) Qₖ``, and its projection ``Vᵀ Qₖ V``."""

import numpy as np

from parlyap.dense import EPS, Array
from parlyap.projection.basis import Basis
from parlyap.systems.polynomial import Polynomial

_COLUMNS_AT_ONCE = 32  # columns; more take more memory, and are no faster


class Terms:
    """``ports`` are this rank's rows of the columns of B and Cᵀ. Collective where n appears."""

    def __init__(self, basis: Basis, model: Polynomial) -> None:
        self.basis, self.model, self.ports = basis, model, np.hstack(model.ports)
        self.projected = np.zeros((len(model.matrices), 0, 0))
        self.projected_ports = np.zeros((0, self.ports.shape[1]))

    def coefficients(self, s: Array | complex) -> Array:
        """θₖ(s) along a last axis. Here they are the powers of s, with the model's signs."""
        signs = np.array(self.model.signs)
        return signs * np.asarray(s)[..., None] ** np.arange(len(signs))

    def at(self, s: complex) -> Array:
        """Vᵀ Q(s) V."""
        return np.tensordot(self.coefficients(s), self.projected, 1)

    def split(self, X: Array) -> list[Array]:
        """Whatever has the ports along its last axis, as B's part and those of the outputs."""
        return np.split(X, np.cumsum([port.shape[1] for port in self.model.ports[:-1]]), axis=-1)

    def sides(self, X: Array, s: Array | complex) -> tuple[Array, Array]:
        """The same as the part of B and that of C(s)ᵀ. X may have the points on a first axis."""
        inputs, *outputs = self.split(X)
        s = np.asarray(s)[..., None, None]
        return inputs, np.asarray(sum(s**k * C for k, C in enumerate(outputs)))

    def catch_up(self) -> None:
        """Collective. Extend the projection to the columns that the basis has taken in since."""
        columns, matrices = self.basis.columns, self.model.matrices
        done, size = len(self.projected_ports), len(columns)
        self.projected = np.pad(self.projected, ((0, 0), (0, size - done), (0, size - done)))
        for first in range(done, size, _COLUMNS_AT_ONCE):
            stop = min(first + _COLUMNS_AT_ONCE, size)
            v, known = (
                self.basis.units * columns.between(first, stop).local(),
                columns.between(0, stop),
            )
            for M, small in zip(matrices, self.projected, strict=True):
                border = known.inner(self.basis.units * (M @ v))
                if M.is_symmetric():
                    border[first:] = (border[first:] + border[first:].T) / 2
                row = border if M.is_symmetric() else known.inner(self.basis.units * (M.T @ v))
                small[first:stop, :stop], small[:stop, first:stop] = row.T, border
            ports = columns.layout.inner(v, self.ports)
            self.projected_ports = np.vstack([self.projected_ports, ports])

    def imbalance(self, points: Array, x: Array, first: int) -> Array:
        """Vᵀ r from this row on, at each point, for states x in the leading columns and ports."""
        return self.projected_ports[first:, : x.shape[2]] - self.times(points, x, first)

    def times(self, points: Array, x: Array, first: int) -> Array:
        """The same rows of Vᵀ Q(s) V x."""
        products = (
            theta[:, None, None] * np.tensordot(x, term[first:, : x.shape[1]], (1, 1))
            for theta, term in zip(self.coefficients(points).T, self.projected, strict=True)
        )
        return np.asarray(sum(products)).swapaxes(1, 2)

    def sizes(self, points: Array) -> Array:
        """Of the diagonal of Vᵀ Q(s) V at each point, were its terms not to cancel."""
        return abs(self.coefficients(points)) @ abs(np.einsum("kii->ki", self.projected))

    def rounding(self, points: Array, y: Array, x: Array) -> Array:
        """What rounding the projected terms does to yᵀ Q x, for each point, output and input."""
        sizes = self.sizes(points)
        left, right = (np.sqrt(np.einsum("fi,fij->fj", sizes, abs(z) ** 2)) for z in (y, x))
        return EPS * left[:, :, None] * right[:, None, :]
