"""The projection of a first-order model whose E and −A are symmetric and positive definite."""

import numpy as np
import scipy.linalg as sla

from parlyap.dense import EPS, TINY, Array
from parlyap.dense.diagonal import diagonal_factor, superposed
from parlyap.dense.response import Modal
from parlyap.dense.svd import svd
from parlyap.errors import NotProjectable
from parlyap.projection.basis import Basis
from parlyap.projection.estimate import BoundedProjection, Realization
from parlyap.projection.region import Axis, spacing_for
from parlyap.projection.terms import Terms
from parlyap.shifted.costs import Costs
from parlyap.shifts.spectrum import Spectrum
from parlyap.systems.state_space import StateSpace


class _Modes:
    """A ``SmallModel``. Its ``shapes`` make E the identity, and A the diagonal of the poles."""

    def __init__(self, terms: Terms, slowest: float) -> None:
        A, E = terms.projected
        R = sla.cholesky(-A)
        # An SVD of the factors leaves the fast modes twice the digits that eigh(E, −A) would.
        Y, roots, _ = svd(sla.solve_triangular(R, sla.cholesky(E).T, trans="T"))
        self.shapes, self.poles = sla.solve_triangular(R, Y) / roots, -(roots**-2) + 0j
        self._ports, self._slowest = terms.projected_ports, min(slowest, roots[0] ** -2)

    def states(self, points: Array) -> Array:
        return superposed(self.shapes, self._ports, points[:, None] - self.poles)

    def amplification(self, shifts: Array, points: Array) -> Array:
        """Of (λ + σ) / (λ + s), for any rate λ from the slowest on."""
        gap = np.maximum(shifts - points.real, EPS * abs(points) + TINY)
        worst = np.maximum(points.imag**2 / gap, self._slowest + points.real)
        return (worst + gap) / np.hypot(worst, points.imag)


class DefiniteProjection(BoundedProjection):
    name, round_share = "definite", 0.0  # its rounds are few, and their dense work is light
    small: _Modes

    def __init__(self, system: StateSpace, spectrum: Spectrum, costs: Costs) -> None:
        # In these units the width of the spectrum is shared between the conditions of A and of E.
        units = abs(system.A.diagonal * system.E.diagonal)[:, None] ** -0.25
        terms = Terms(Basis(system.layout, None, units), system.polynomial())
        super().__init__(system, terms, Axis(spectrum, 1, 0.0, spacing_for(costs, 1)))
        self._slowest = spectrum.low

    def realization(self) -> Realization:
        poles, terms = self.small.poles, self.terms
        B, Ct = terms.split(self.small.shapes.T @ terms.projected_ports)
        Z_c, Z_o = (self._layout.redundantly(diagonal_factor, poles.real, F) for F in (B, Ct))
        modal, D = Modal(poles, B, Ct.T), np.zeros_like(self.system.D)
        return Realization(modal, Ct.T, D, (Z_c, Z_o), self._layout.redundantly(self._rounding))

    def states(self, z: Array) -> Array:
        return self.terms.basis @ (self.small.shapes @ z)

    def _small_model(self) -> _Modes:
        try:
            return _Modes(self.terms, self._slowest)
        except np.linalg.LinAlgError:
            raise NotProjectable from None
