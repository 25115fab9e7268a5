"""The projection of a symmetric structure, ``Q(s) = K + s D + s² M``, which keeps it stable."""

import numpy as np

from parlyap.dense import EPS, NEGLIGIBLE, TINY, Array
from parlyap.dense.doubling import doubled_factors
from parlyap.dense.structure import ModalStructure
from parlyap.errors import InputError
from parlyap.projection.basis import Basis
from parlyap.projection.estimate import BoundedProjection, Realization
from parlyap.projection.region import Axis
from parlyap.projection.terms import Terms
from parlyap.shifted.quadratic import interleaved
from parlyap.shifted.solver import ShiftedSolver
from parlyap.shifts.spectrum import Spectrum
from parlyap.solving.stability import NotStable
from parlyap.structures.supports import BUCKLED
from parlyap.systems.linearization import Linearized
from parlyap.systems.polynomial import Polynomial

# A direction that is converging to a massless one looks like a mode far above the spectrum.
_SPURIOUS = 1e3
# The eigenvectors give the Gramians far sooner than doubling. They are taken if their error is this
# share of the projection's, or is too small for any bound to show.
_UNNOTICED, _LEAST_ERROR = 1e-2, 1e-11


class SmallStructure(ModalStructure):
    """A ``SmallModel``."""

    def __init__(self, terms: Terms, fastest: float) -> None:
        K, D, M = terms.projected
        super().__init__(M, D, K, fastest)
        self._forces, self._floor = terms.projected_ports, self.rayleigh_floor()
        self.poles = self.eigenform.poles

    def states(self, points: Array) -> Array:
        return self.displacements(points, self._forces)

    def amplification(self, shifts: Array, points: Array) -> Array:
        """If D ≥ αM + βK, the scalar 1 + (αθ + β) s + θ s² shows it, over all inertias θ."""
        (alpha, beta), inertias = self._floor, self.inertias
        sigma, s = shifts[:, None], points[:, None]
        resonant = np.clip(1 / (abs(s) ** 2 + TINY), inertias.min(), inertias.max())
        theta = np.hstack([resonant, np.broadcast_to(inertias, (len(s), len(inertias)))])
        damping = alpha * theta + beta
        at_shift = 1 + damping * sigma + theta * sigma**2
        return (at_shift / (abs(1 + damping * s + theta * s * s) + EPS)).max(axis=1)


class StructureProjection(BoundedProjection):
    """The ports of the ``model`` are B, Cᵀ and Cvᵀ."""

    name = "structural"
    small: SmallStructure

    def __init__(
        self, system: Linearized, model: Polynomial, spectrum: Spectrum, held: float | None = None
    ) -> None:
        self._structure = structure = system.structure
        basis = Basis(layout := structure.K.layout, model.projector, structure.units())
        super().__init__(system, Terms(basis, model), Axis(spectrum, 2, held))
        all_heavy = layout.all(structure.M.diagonal > 0)
        self._fastest = np.inf if all_heavy else _SPURIOUS * spectrum.high

    def realization(self) -> Realization:
        model, (forces, displacements, velocities) = (
            self.small,
            self.terms.split(self.terms.projected_ports),
        )
        B, static = model.F @ forces, model.X0 @ forces
        C = displacements.T @ model.X + velocities.T @ model.X @ model.A
        terms = np.linalg.norm(velocities) * abs(model.X0).max() * np.linalg.norm(forces)
        if abs(velocities.T @ static).max() > NEGLIGIBLE * terms:
            raise InputError(
                "G(s) is improper: it grows with s, since a velocity is measured where a force "
                "meets neither mass nor damping. Measure the displacement, or give --rayleigh."
            )
        D = displacements.T @ static + velocities.T @ model.X @ B + self._structure.feedthrough
        factors: tuple[Array, Array] | None
        form, layout = model.eigenform, self._layout
        if form.error <= max(_UNNOTICED * self.residual, _LEAST_ERROR):
            factors = layout.redundantly(form.factors, B, C)
        else:
            factors = layout.redundantly(doubled_factors, model.A, B, C)
        modal = layout.redundantly(form.modal, B, C)
        # Where a damper acts on a direction that counts as massless, its trace of mass shows.
        rounding = layout.redundantly(self._rounding) if model.inertias.min() == 0 else 0.0
        return Realization(modal, C, D * (abs(D) > NEGLIGIBLE * self.peak), factors, rounding)

    def checked_gain(self, solver: ShiftedSolver, s: complex) -> tuple[Array, Array]:
        G, doubt = super().checked_gain(solver, s)
        return G, doubt + (np.inf if self._structure.inverse_mass else 0)  # Q(σ) is indefinite

    def states(self, z: Array) -> Array:
        V, X = self.terms.basis, self.small.X
        return interleaved(V @ (X @ z), V @ (X @ (self.small.A @ z)))

    def dual_states(self, z: Array) -> Array:
        """Their first half is (D + s M) y."""
        V, F = self.terms.basis, self.small.F
        y, rate = V @ (F.T @ z), V @ (F.T @ (self.small.A.T @ z))
        return interleaved(self._structure.D @ y + self._structure.M @ rate, y)

    def _small_model(self) -> SmallStructure:
        try:
            return SmallStructure(self.terms, self._fastest)
        except np.linalg.LinAlgError:
            values = np.linalg.eigvalsh(self.terms.projected[0])
            if values[0] < -NEGLIGIBLE * abs(values).max():  # no factorisation has shown K's signs
                raise NotStable(BUCKLED) from None
            raise NotStable(
                "K is singular to working precision, so the structure's stability cannot be told: "
                "check its supports, and look for parts that are far stiffer than the rest"
            ) from None
