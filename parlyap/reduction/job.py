"""What a method of reduction is given, and how it is run."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf
from typing import cast

from parlyap.errors import InputError
from parlyap.reduction import Reduction, Unmet
from parlyap.reduction.gramian_pair import GramianPair
from parlyap.reduction.measurement import measured_error
from parlyap.reduction.petrov_galerkin import with_stability
from parlyap.reduction.requested_shifts import ShiftRequest
from parlyap.reduction.route import Probed, Route
from parlyap.reduction.split import with_unstable_part
from parlyap.reduction.surrogate import Surrogate
from parlyap.shifted.solver import Limits, ShiftedSolver
from parlyap.shifts.spectrum import Spectrum
from parlyap.solving.gramian import Settings
from parlyap.solving.preparation import prepared
from parlyap.solving.run import UNWATCHED, Watch
from parlyap.systems.problem import Keep
from parlyap.systems.state_space import StateSpace

ROUGH = Settings(1e-6, may_go_dense=True)
"""Of Gramians that only show where to measure the error."""


@dataclass(frozen=True)
class Request:
    order: int | None
    tol: float | None
    shifts: ShiftRequest
    keep_unstable: bool = False
    watch: Watch = UNWATCHED
    keeps_units: bool = False


class Job:
    """A system in even units, a solver for it, and the request. Collective throughout."""

    def __init__(self, probed: Probed, route: Route, request: Request) -> None:
        self.system, self.solver, self.statics, _ = self._probed = probed
        self.route, self.request = route, request
        self.order, self.tol = request.order, request.tol

    def settings(self, count: int | None = None) -> Settings:
        """With the shifts that were asked for. IRKA finds ``count`` of them."""
        asked, spectrum = self.request.shifts, self.statics.spectrum
        shifts = asked.resolve(self.system, self.solver, spectrum, Settings().target, count)
        is_open = asked.strategy == "auto"
        return Settings(shifts=shifts, may_go_dense=is_open, watch=self.request.watch)

    def gramians(self, settings: Settings | None = None) -> GramianPair:
        return self.route.gramians(self._probed, settings or self.settings())

    def measured(self, model: Reduction, surrogate: Surrogate) -> Reduction:
        """With its error, measured where the surrogate expects it to peak."""
        made = self.solver.factorizations
        error = measured_error(self.system, self.solver, self.statics, model, surrogate)
        self.solver.factorizations = made  # those of the check do not count
        return replace(model, error_measured=error, factorizations=made)


def needs_order_or_tolerance(name: str, request: Request) -> None:
    if not (request.order or request.tol):
        raise InputError(f"{name} needs an order or a tolerance: give --order, for instance")


@dataclass(frozen=True)
class Method:
    build: Callable[[Job], Reduction]
    """If it does not measure its error, that is done for it, and its model is judged by
    that error and by its stability."""
    keep: Keep = Keep.HANKEL_VALUES
    check: Callable[[str, Request], None] = needs_order_or_tolerance
    """Refuses a request that does not suit the method, before any work is done."""
    needs_stability: bool = True
    takes_discrete_time: bool = True


def reduced(
    system: StateSpace, method: Method, route: Route, request: Request, limits: Limits
) -> Reduction:
    """Collective. The work is done in even units, and the bases are scaled back."""

    def build(
        part: StateSpace, solver: ShiftedSolver, spectrum: Spectrum, order: int | None
    ) -> Reduction:
        job = Job(route.probe(part, solver, spectrum), route, replace(request, order=order))
        if (model := method.build(job)).error_measured is not None:
            return model
        made, model = job.solver.factorizations, with_stability(job.system, model)
        model = replace(job.measured(model, job.gramians(ROUGH).surrogate()), factorizations=made)
        error = cast(float, model.error_measured)
        return (
            model.failed(Unmet.ERROR_ABOVE_TOLERANCE, error) if error > (job.tol or inf) else model
        )

    with (
        system.equilibrated(request.keeps_units) as (even, scales),
        prepared(even, limits, Settings().target, system.m + system.p) as (solver, spectrum),
    ):
        if not method.needs_stability:
            model = build(even, solver, spectrum, request.order)
        elif request.keep_unstable:
            part = route.unstable_part(even, solver, spectrum)
            model = with_unstable_part(even, part, request.order, build)
        else:
            model = build(
                even, solver, route.stable_spectrum(even, solver, spectrum), request.order
            )
    if model.second_order:
        return model
    V = None if model.V is None else scales.right * model.V
    return replace(model, V=V, W=None if model.W is None else scales.left * model.W)
