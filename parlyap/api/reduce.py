"""``parlyap.reduce``."""

import time
from collections.abc import Iterable

from parlyap.api.arguments import check_choice, check_count, check_positive, check_system
from parlyap.api.reduced_model import ReducedModel
from parlyap.api.result import Result
from parlyap.api.solve import equation_of
from parlyap.api.watch import Monitor, Watcher
from parlyap.api.words import about_reduction
from parlyap.dense.sylvester import with_conjugates
from parlyap.errors import ConvergenceError, InputError
from parlyap.notices import collecting_notices, notify
from parlyap.reduction import Reduction
from parlyap.reduction.methods import METHODS, Request, pork_of_run, reduced
from parlyap.reduction.requested_shifts import ShiftRequest
from parlyap.shifted.solver import Limits
from parlyap.systems.first_order import System
from parlyap.systems.kinds import posed


def reduce(
    system: System | Result,
    method: str = "bt",
    order: int | None = None,
    tol: float | None = None,
    *,
    shifts: str | Iterable[complex] = "auto",
    inputs: Iterable[int] | None = None,
    groups: int | str = "auto",
    max_memory: str | float | None = None,
    monitor: Monitor | None = None,
) -> ReducedModel:
    """A model ``x' = A x + B u``, ``y = C x + D u`` of low order, for a stable system with C.

    bt    balanced truncation, to ``order`` or until the error bound is at most ``tol``
    pork  the H2 pseudo-optimal model for ``shifts``, or of ``order``, or of relative H2 error
          ``tol``. Given the ``Result`` of an ADI solve, it takes the model from that.
    irka  an H2-optimal model of ``order``, or from the starting ``shifts``; the iteration ends
          when they change by less than ``tol``

    Collective. Raises ``ConvergenceError``, which carries the model, if the request is not met.
    """
    started = time.perf_counter()
    result, model = (system, system._system) if isinstance(system, Result) else (None, system)
    check_system(model)
    check_choice("method", method, METHODS)
    check_count("order", order)
    if tol is not None:
        check_positive("tol", tol)
    inputs = list(inputs) if isinstance(inputs, Iterable) else inputs
    solved_inputs = result._request["inputs"] if result else None
    gramian = result._request["gramian"] if result else "controllability"
    is_dual, limits = gramian == "observability", Limits(groups, max_memory)

    with collecting_notices(model.notices) as notices, posed(model) as problem:
        problem.system.outputs("a reduced model")
        request = Request(order, tol, ShiftRequest.parse(shifts), Watcher(monitor))
        side = equation_of(problem.system, gramian, solved_inputs)
        full = (side.dual() if is_dual else side).with_inputs(inputs)
        takes_its_steps = method == "pork" and request.shifts.strategy == "auto" and not inputs
        if result and result._adi and takes_its_steps:
            found = pork_of_run(side, result._adi, request, limits)
            found = found.transposed() if is_dual else found
        else:
            _check_goal(method, order, tol, request.shifts)
            found = reduced(full, method, request, limits)
        if method == "pork":
            _note_h2_error(found)
        V, W = (None if M is None else problem.block(M) for M in (found.V, found.W))

    fields = {name: value for name, value in vars(found).items() if name != "shortfall"}
    rom = ReducedModel(
        **{**fields, "V": V, "W": W},
        D=full.D.copy(),
        method=method,
        order=len(found.A),
        converged=not found.shortfall,
        seconds=model.comm.bcast(time.perf_counter() - started),
        notices=list(notices),
        _system=model,
        _request={"tol": tol, "inputs": inputs or (None if is_dual else solved_inputs)},
    )
    if found.shortfall:
        message = about_reduction(found.shortfall, rom.order, tol, rom.error_measured)
        raise ConvergenceError(message, rom)
    return rom


def _note_h2_error(model: Reduction) -> None:
    if model.h2_error is None:
        notify("the Gramian is not accurate enough to tell the H2 error from it")
    elif not model.h2_error_resolved:
        notify(
            f"the H2 error is below {model.h2_error:.1e}, the least that subtracting the squared "
            "norms can resolve; that figure is reported in its place"
        )


def _check_goal(method: str, order: int | None, tol: float | None, request: ShiftRequest) -> None:
    listed = request.strategy not in ("auto", "projection")
    needs = {
        "bt": ("an order or a tolerance", order or tol),
        "pork": ("shifts, an order or a tolerance", order or tol or listed),
        "irka": ("an order or starting shifts", order or request.values),
    }
    if not needs[method][1]:
        raise InputError(f"{method} needs {needs[method][0]}: give --order, for instance")
    count = len(with_conjugates(request.values))
    if method == "irka" and order and count and order != count:
        raise InputError(
            f"IRKA of order {order} cannot start from {count} shifts: give one of them"
        )
