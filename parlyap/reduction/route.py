"""How a job finds its spectrum, its Gramians and its unstable modes."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple, cast

from parlyap.dense import NEGLIGIBLE, PRINTED
from parlyap.errors import NotProjectable
from parlyap.projection.definite import DefiniteProjection
from parlyap.projection.region import highest_shift
from parlyap.reduction.adi_gramians import AdiGramians
from parlyap.reduction.gramian_pair import GramianPair
from parlyap.reduction.projected_gramians import DefiniteGramians
from parlyap.reduction.statics import Statics, refuse_pole_at_zero, statics
from parlyap.shifted.factorization import SingularShift
from parlyap.shifted.solver import Limits, ShiftedSolver
from parlyap.shifted.updated import RefinedSolver
from parlyap.shifts.spectrum import Spectrum
from parlyap.solving.eigenvalue import sensitivity
from parlyap.solving.gramian import Settings
from parlyap.solving.preparation import prepared
from parlyap.solving.unstable import UnstablePart
from parlyap.systems.state_space import StateSpace


class Probed(NamedTuple):
    system: StateSpace
    solver: ShiftedSolver
    statics: Statics

    @property
    def unrefined(self) -> ShiftedSolver:
        """The solver without twice the digits, which is enough for what only spans its solves."""
        return getattr(self.solver, "unrefined", self.solver)


class Route:
    """By ADI, which takes any pencil. A kind of model may know better. Collective throughout."""

    is_projection, degree = False, 1
    """The degree is that of the Q(s) that it works on."""

    def sensitive(self, system: StateSpace) -> float:
        """If rounding can change the static response by more, products get twice the digits."""
        return PRINTED  # since they make a run several times as slow

    def stable_spectrum(
        self, system: StateSpace, solver: ShiftedSolver, spectrum: Spectrum
    ) -> Spectrum:
        """For a job that needs a stable system. It may refuse one that clearly is not."""
        return spectrum

    def gramians(self, probed: Probed, settings: Settings) -> GramianPair:
        refuse_pole_at_zero(*probed)
        return AdiGramians(*probed, settings)

    def unstable_part(
        self, system: StateSpace, solver: ShiftedSolver, spectrum: Spectrum
    ) -> UnstablePart:
        return UnstablePart(system, solver, spectrum)

    def kept(self, statics: Statics) -> list[complex]:
        """The shifts of the probe that the Gramians use too."""
        return []

    def probe(self, system: StateSpace, solver: ShiftedSolver, spectrum: Spectrum) -> Probed:
        """With twice the digits if the model needs them. Factorisations are counted from here."""
        found = statics(system, solver, spectrum)
        if not solver.inexact and sensitivity(system, solver, found.point) > self.sensitive(system):
            compensated = system.compensated()
            refining = RefinedSolver(solver, compensated.A, compensated.E)
            better = statics(compensated, cast(ShiftedSolver, refining), spectrum)
            if refining.error < NEGLIGIBLE:  # or the solves have no first digit to build on
                system, solver, found = compensated, cast(ShiftedSolver, refining), better
        solver.keep_only(self.kept(found))
        solver.factorizations = len(solver.held)
        return Probed(system, solver, found)

    @contextmanager
    def probing(self, system: StateSpace, limits: Limits, tol: float) -> Iterator[Probed]:
        """The same from the start, for both Gramians of a stable system."""
        with prepared(system, limits, Settings(tol).target, system.m + system.p) as (solver, rough):
            yield self.probe(system, solver, self.stable_spectrum(system, solver, rough))


class ProjectedRoute(Route):
    """By a projection with a few real shifts, for a definite model."""

    is_projection = True

    def stable_spectrum(
        self, system: StateSpace, solver: ShiftedSolver, spectrum: Spectrum
    ) -> Spectrum:
        if solver.groups > 1:  # while one group factorises at 0, another need not wait
            sweep = [0j, complex(highest_shift(spectrum, self.degree))]
            with suppress(SingularShift):
                solver.solve(sweep, [(system.B[:, :1], system.A.transposed)])
        return spectrum

    def kept(self, statics: Statics) -> list[complex]:
        return [complex(statics.point), complex(highest_shift(statics.spectrum, self.degree))]

    def gramians(self, probed: Probed, settings: Settings) -> GramianPair:
        system, solver, statics = probed
        if statics.point or not solver.definite:
            raise NotProjectable
        projection = DefiniteProjection(system, statics.spectrum, solver.costs)
        return DefiniteGramians(projection, probed.unrefined, statics, settings)
