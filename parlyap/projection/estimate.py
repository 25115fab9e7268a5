"""A projection for all frequencies, of symmetric terms for which Q(σ) is definite at real shifts.

The projected model has the states ``q(s) = (Vᵀ Q(s) V)⁻¹ Vᵀ b`` and the residual
``r_b(s) = b − Q(s) V q(s)``. Its error is ``r_c(s)ᵀ Q(s)⁻¹ r_b(s)``. Once V holds Q(σ)⁻¹ r, the
projection gives the size of r in the norm of Q(σ)⁻¹. The small model says how much larger that of
Q(jω)⁻¹ can be. This bounds the error of the model before V grew, and the one after is used.
"""

from abc import abstractmethod
from typing import NamedTuple, Protocol

import numpy as np
import scipy.linalg as sla

from parlyap.dense import Array
from parlyap.dense.response import Modal
from parlyap.projection.check import checked_gain
from parlyap.projection.growth import Projection, Response
from parlyap.projection.region import Axis
from parlyap.projection.terms import Terms
from parlyap.shifted.solver import ShiftedSolver
from parlyap.systems.state_space import StateSpace


class SmallModel(Protocol):
    """The projected model, solved."""

    @property
    def poles(self) -> Array: ...

    def states(self, points: Array) -> Array:
        """q, of shape (points, columns of V, ports)."""

    def amplification(self, shifts: Array, points: Array) -> Array:
        """For each pair, the largest |Q(σ) / Q(s)| of any mode."""


class Realization(NamedTuple):
    """The projected model as ``z' = A z + B u``, ``y = C z + D u``, and its Gramians' factors."""

    modal: Modal
    C: Array
    D: Array
    factors: tuple[Array, Array] | None
    """None if it is not stable."""
    rounding: float
    """Of its G, as far as the rounding errors of the full model's statics do not cover that."""


class BoundedProjection(Projection):
    """Its ``peak`` is the largest gain. A kind of model solves its projected model."""

    region: Axis
    small: SmallModel

    def __init__(self, system: StateSpace, terms: Terms, region: Axis) -> None:
        super().__init__(system, terms, region, region.points(np.zeros(0, complex)))
        self.h2_errors = self.errors.copy()
        """The squared H2 norm of the error, among the frequencies of each shift."""

    @abstractmethod
    def _small_model(self) -> SmallModel: ...

    @abstractmethod
    def realization(self) -> Realization:
        """Collective."""

    @abstractmethod
    def states(self, z: Array) -> Array:
        """Collective. The system's states for those of the realisation."""

    def dual_states(self, z: Array) -> Array:
        """Collective. The same for the transposed systems."""
        return self.states(z)

    def checked_gain(self, solver: ShiftedSolver, s: complex) -> tuple[Array, Array]:
        """Collective. The full model's G(s) − D, and how far each entry may be off."""
        points = np.array([s])
        shifts = self.region.shifts[self.region.nearest_shifts(points)]
        q, gain = self._layout.redundantly(
            lambda: (self.small.states(points)[0], self.small.amplification(shifts, points)[0])
        )
        return checked_gain(self.terms, solver, s, q, shifts[0], gain)

    def _rounding(self) -> float:
        """By how much the errors of the projected terms, and of solving with them, change G."""
        terms, (points, q, _) = self.terms, self.response
        x, y = terms.sides(q, points)
        errors = abs(y.swapaxes(1, 2) @ terms.imbalance(points, x, 0)) + terms.rounding(
            points, y, x
        )
        return 2 * float(np.linalg.norm(errors, axis=(1, 2)).max())  # since it is no worst case

    def _finish_round(self) -> None:
        super()._finish_round()
        self.h2_errors = self._layout.redundantly(np.array, self.h2_errors)

    def _solve_small_model(self) -> None:
        self.small, self.response, self.peak = self._layout.redundantly(self._solved)

    def _solved(self) -> tuple[SmallModel, Response, float]:
        small, terms = self._small_model(), self.terms
        points = self.region.points(small.poles)
        shifts, q = self.region.shifts[self.region.nearest_shifts(points)], small.states(points)
        b, y = terms.split(terms.projected_ports)[0], terms.sides(q, points)[1]
        peak = float(np.linalg.norm(b.T @ y, 2, axis=(1, 2)).max())
        return small, Response(points, q, np.sqrt(small.amplification(shifts, points))), peak

    def _errors_at(self, before: Response, index: int) -> Array:
        terms, shift, (points, q, _) = self.terms, self.region.shifts[index], before
        size, errors = q.shape[1], np.zeros(len(points))
        if len(points):
            r = terms.imbalance(points, q, size)
            root = sla.cholesky(terms.at(shift))[size:, size:]
            parts = terms.split(np.linalg.inv(root).T @ r)
            b, *outputs = (np.linalg.norm(part, 2, axis=(1, 2)) for part in parts)
            c = sum(abs(points) ** k * part for k, part in enumerate(outputs))
            errors = self.small.amplification(np.full(len(points), shift), points) * b * c
        everywhere = self.response.points.imag
        widths = np.interp(points.imag, everywhere, np.gradient(everywhere))
        self.h2_errors[index] = (
            min(self.system.m, self.system.p) * np.sum(errors**2 * widths) / np.pi
        )
        return errors
