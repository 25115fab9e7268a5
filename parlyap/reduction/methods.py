"""The methods of ``reduce``, from a request to a model whose error has been measured."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from parlyap.dense.response import Modal
from parlyap.dense.sylvester import with_conjugates
from parlyap.notices import notify
from parlyap.reduction import Miss, Reduction, Shortfall
from parlyap.reduction.balanced import (
    balanced_truncation,
    converge_for,
    note_lower_order,
    truncation,
)
from parlyap.reduction.gramians import Gramians
from parlyap.reduction.irka import TOLERANCE, Interpolation, irka, mirror_images
from parlyap.reduction.measurement import measured_errors
from parlyap.reduction.projection import with_stability
from parlyap.reduction.pseudo_optimal import (
    AdiData,
    Reference,
    chosen_steps,
    h2_rounding,
    pseudo_optimal_model,
    repeated_on_system,
)
from parlyap.reduction.requested_shifts import ShiftRequest
from parlyap.reduction.statics import Statics, statics
from parlyap.reduction.surrogate import Band, Surrogate
from parlyap.shifted.solver import Limits, ShiftedSolver
from parlyap.solving.gramian import Settings
from parlyap.solving.preparation import prepared
from parlyap.solving.run import Run
from parlyap.systems.state_space import StateSpace

_NORM_TOLERANCE = 1e-13  # pork's error is the root of a difference, and so has half these digits
_ROUGH_TOLERANCE = 1e-6  # of Gramians that only show where to measure the error
_REFUTING = 1.1  # ‖G(s)‖ √(2 Re s) ≤ ‖G‖ in H2, and the H2 error has about one safe digit


@dataclass(frozen=True)
class Request:
    order: int | None
    tol: float | None
    shifts: ShiftRequest
    watch: Callable[[Run], bool] | None = None

    @property
    def settings(self) -> Settings:
        return Settings(may_go_dense=self.shifts.strategy == "auto", watch=self.watch)


@contextmanager
def probed(
    system: StateSpace, limits: Limits, tol: float = Settings.tol
) -> Iterator[tuple[ShiftedSolver, Statics]]:
    """Collective. A solver for both Gramians, and the statics. The count starts after them."""
    with prepared(system, limits, Settings(tol).target, system.m + system.p) as (solver, spectrum):
        found = statics(system, solver, spectrum)
        solver.keep_only([])
        solver.factorizations = 0
        yield solver, found


def reduced(system: StateSpace, method: str, request: Request, limits: Limits) -> Reduction:
    """Collective. The work is done in balanced units, and the bases are scaled back."""
    with system.balanced() as (scaled, scales), probed(scaled, limits) as (solver, at_zero):
        model = METHODS[method](scaled, solver, at_zero, request)
    V = None if model.V is None else scales.right * model.V
    return replace(model, V=V, W=None if model.W is None else scales.left * model.W)


def pork_of_run(
    system: StateSpace, data: AdiData, residual: float, request: Request, limits: Limits
) -> Reduction:
    """Collective. From the steps of an ADI run on the system. Only the check solves anything."""
    reference = Reference(float(np.linalg.norm(data.CZ)), residual)

    def build() -> tuple[Reduction, Surrogate | None]:
        if not (request.order or request.tol):
            return pseudo_optimal_model(data, reference, None), None
        steps = chosen_steps(data.small_model(), reference, None, request.order, request.tol)
        small = data.observable_part()
        surrogate = Surrogate([Band(Modal.of(small.A, small.B, small.C))])
        return pseudo_optimal_model(steps, reference, request.tol), surrogate

    model, surrogate = system.layout.redundantly(build)
    with system.balanced() as (scaled, _), probed(scaled, limits) as (solver, at_zero):
        return _measured(scaled, solver, at_zero, model, surrogate, request.tol)


def _gramians(
    system: StateSpace, solver: ShiftedSolver, at_zero: Statics, request: Request
) -> Gramians:
    settings = request.settings
    shifts = request.shifts.resolve(system, solver, at_zero.spectrum, settings.target)
    return Gramians(system, solver, at_zero, replace(settings, shifts=shifts))


def _bt(system: StateSpace, solver: ShiftedSolver, at_zero: Statics, request: Request) -> Reduction:
    gramians = _gramians(system, solver, at_zero, request)
    return balanced_truncation(gramians, solver, request.order, request.tol)


def _irka(
    system: StateSpace, solver: ShiftedSolver, at_zero: Statics, request: Request
) -> Reduction:
    start, surrogate = Interpolation(request.shifts.values), None
    if request.order and not start.shifts:  # balanced truncation is close to a good optimum
        gramians = _gramians(system, solver, at_zero, request)
        converge_for(gramians, request.order, None)
        truncated = truncation(gramians, request.order)
        note_lower_order(truncated, request.order)
        start, surrogate = system.layout.redundantly(mirror_images, truncated), gramians.surrogate()
        del gramians, truncated
    model, _ = irka(system, solver, at_zero.spectrum, start, True, request.tol or TOLERANCE)
    if len(model.A) < (asked := len(with_conjugates(start.shifts))):
        notify(f"the Krylov spaces have dimension {len(model.A)}, less than {asked}")
    model = replace(with_stability(system, model), factorizations=solver.factorizations)
    if surrogate is None:
        rough = Gramians(system, solver, at_zero, Settings(_ROUGH_TOLERANCE, may_go_dense=True))
        surrogate = rough.surrogate() if rough.rank else None
    return _measured(system, solver, at_zero, model, surrogate, None)


def _pork(
    system: StateSpace, solver: ShiftedSolver, at_zero: Statics, request: Request
) -> Reduction:
    order, tol, layout = request.order, request.tol, system.layout
    settings = Settings(_NORM_TOLERANCE, may_go_dense=True, watch=request.watch)
    count = order and max(order // system.m, 1)
    shifts = request.shifts.resolve(system, solver, at_zero.spectrum, Settings().target, count)
    solver.keep_only([])
    gramians = Gramians(system, solver, at_zero, settings)
    norm, missing = gramians.h2_norm()
    small = truncation(gramians, gramians.rank)
    rounding = h2_rounding(system, small, gramians.hankel.values) / norm**2
    reference = Reference(norm, max(_NORM_TOLERANCE, missing, rounding))
    small, surrogate = replace(small, V=None, W=None), gramians.surrogate()
    stop = gramians.stop
    del gramians
    given = None if isinstance(shifts, str) else shifts
    steps = layout.redundantly(chosen_steps, small, reference, given, order, tol)
    adi = repeated_on_system(system, solver, steps)
    model = layout.redundantly(pseudo_optimal_model, AdiData.of(adi), reference, tol)
    if order and not tol and len(model.A) < order:
        notify(f"the order is {len(model.A)}, since a pair of shifts cannot be split")
    model = replace(model, V=adi.basis.local(), factorizations=solver.factorizations)
    if stop:
        model = replace(_without_h2_error(model), shortfall=Shortfall(stop))
    return _measured(system, solver, at_zero, model, surrogate, tol)


def _measured(
    system: StateSpace,
    solver: ShiftedSolver,
    at_zero: Statics,
    model: Reduction,
    surrogate: Surrogate | None,
    h2_tol: float | None,
) -> Reduction:
    """With its measured error, and without an H2 error that this disproves."""
    errors = measured_errors(system, solver, at_zero, model, surrogate)
    model = replace(model, error_measured=max(errors.values()))
    least_h2_error = max(error * np.sqrt(2 * s.real) for s, error in errors.items())
    if model.h2_error is not None and least_h2_error > _REFUTING * model.h2_error:
        model = _without_h2_error(model)
        return model.missing(Miss.H2_UNKNOWN) if h2_tol else model
    return model


def _without_h2_error(model: Reduction) -> Reduction:
    return replace(model, h2_norm=None, h2_error=None, h2_error_resolved=None)


METHODS: dict[str, Callable[[StateSpace, ShiftedSolver, Statics, Request], Reduction]] = {
    "bt": _bt,
    "pork": _pork,
    "irka": _irka,
}
