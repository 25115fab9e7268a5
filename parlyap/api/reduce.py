"""``parlyap.reduce``."""

import time
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from parlyap.api.arguments import (
    ShiftRequest,
    check_choice,
    check_count,
    check_positive,
    check_system,
)
from parlyap.api.reduced_model import ReducedModel
from parlyap.api.result import Result
from parlyap.api.watch import Monitor, Watcher
from parlyap.dense.sylvester import with_conjugates
from parlyap.errors import ConvergenceError, InputError
from parlyap.lyapunov.gramian import Settings
from parlyap.notices import Notices
from parlyap.parallel.agree import redundantly
from parlyap.parallel.layout import Block
from parlyap.reduction import Reduction
from parlyap.reduction.balanced import Balancing
from parlyap.reduction.irka import TOLERANCE, Interpolation, irka, mirror_images
from parlyap.reduction.pseudo_optimal import (
    AdiData,
    Reference,
    chosen_steps,
    pseudo_optimal_model,
    repeated_on_system,
)
from parlyap.reduction.scaling import equilibrated
from parlyap.shifts.plan import Plan, planned
from parlyap.system import System

_NORM_TOLERANCE = 1e-13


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
    started, result = time.perf_counter(), system if isinstance(system, Result) else None
    side = system._system if isinstance(system, Result) else system
    check_system(side)
    check_choice("method", method, ("bt", "pork", "irka"))
    check_count("order", order)
    if tol is not None:
        check_positive("tol", tol)
    inputs = list(inputs) if isinstance(inputs, Iterable) else inputs
    side.outputs("a reduced model")
    is_dual = side.A.transposed
    full = (side.dual() if is_dual else side).with_inputs(inputs)
    notices = Notices(full.notices)
    request = ShiftRequest.parse(shifts, notices)

    factorizations = 0
    if result and result._adi and method == "pork" and request.strategy == "auto" and not inputs:
        model = redundantly(full.comm, _pork_of_result, result._adi, result.residual, order, tol)
        model = model.transposed() if is_dual else model
    else:
        _check_goal(method, order, tol, request)
        settings = Settings(may_go_dense=request.strategy == "auto", watch=Watcher(monitor))
        width = full.m + full.p
        with (
            equilibrated(full) as (scaled, factors),
            planned(scaled, groups, max_memory, settings.target, None, width, notices) as plan,
        ):
            build = {"bt": _balanced, "pork": _pork, "irka": _irka}[method]
            model = build(plan, settings, request, order, tol)
        model = model if model.W is None else replace(model, W=factors * model.W)
        factorizations = plan.solver.factorizations

    if method == "pork" and model.h2_error is None:
        notices.add("the Gramian's residual is too large to tell the H2 error from it")
    if model.h2_error_resolved is False:
        notices.add(
            f"the H2 error is below {model.h2_error:.1e}, the least that subtracting the squared "
            "norms can resolve; that figure is reported in its place"
        )
    # A_q + A_qᵀ = −Lᵀ L makes pork's model stable, and its Jordan blocks would mislead eig.
    stable = method == "pork" or redundantly(full.comm, model.is_stable)
    obstacle = model.obstacle or "the reduced model is unstable; try another order" * (not stable)
    V, W = (None if M is None else Block(full.layout, M) for M in (model.V, model.W))
    reduced = ReducedModel(
        **{**_public_fields(model), "V": V, "W": W},
        D=full.D.copy(),
        method=method,
        order=len(model.A),
        converged=not obstacle,
        stable=stable,
        factorizations=factorizations,
        seconds=full.comm.bcast(time.perf_counter() - started),
        notices=list(notices),
        _system=full,
        _request={
            "tol": tol,
            "inputs": inputs or (result and not is_dual and result._request["inputs"]) or None,
        },
    )
    if obstacle:
        raise ConvergenceError(obstacle, reduced)
    return reduced


def _public_fields(model: Reduction) -> dict:
    return {name: value for name, value in vars(model).items() if name != "obstacle"}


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


def _balanced(
    plan: Plan, settings: Settings, request: ShiftRequest, order: int | None, tol: float | None
) -> Reduction:
    shifts = request.resolve(plan, plan.system, settings.target)
    return Balancing(plan, replace(settings, shifts=shifts)).reduced(order, tol)


def _irka(
    plan: Plan, settings: Settings, request: ShiftRequest, order: int | None, tol: float | None
) -> Reduction:
    start = Interpolation(request.values)
    if order and not request.values:  # balanced truncation is a start close to a good optimum
        shifts = request.resolve(plan, plan.system, settings.target)
        truncated = Balancing(plan, replace(settings, shifts=shifts)).truncation(order)
        start = redundantly(plan.system.comm, mirror_images, truncated)
    model, _ = irka(plan, plan.system, start, True, tol or TOLERANCE)
    if len(model.A) < (asked := len(with_conjugates(start.shifts))):
        plan.notices.add(f"the Krylov spaces have dimension {len(model.A)}, less than {asked}")
    return model


def _pork(
    plan: Plan, settings: Settings, request: ShiftRequest, order: int | None, tol: float | None
) -> Reduction:
    system = plan.system
    resolved = request.resolve(plan, system, settings.target, order and max(order // system.m, 1))
    given = None if isinstance(resolved, str) else resolved
    plan.solver.keep_only([])
    balancing = Balancing(plan, replace(settings, tol=_NORM_TOLERANCE, may_go_dense=True))
    small = replace(balancing.truncation(balancing.rank), V=None, W=None)
    reference, objection = Reference(balancing.h2_norm, balancing.residual), balancing.obstacle
    del balancing
    steps = redundantly(system.comm, chosen_steps, small, reference, given, order, tol)
    adi = repeated_on_system(plan, steps)
    model = redundantly(system.comm, pseudo_optimal_model, AdiData.of(adi), reference, tol)
    if order and not tol and len(model.A) < order:
        plan.notices.add(f"the order is {len(model.A)}, since a pair of shifts cannot be split")
    return replace(model, V=adi.basis.local(), obstacle=objection or model.obstacle)


def _pork_of_result(
    data: AdiData, residual: float, order: int | None, tol: float | None
) -> Reduction:
    reference = Reference(float(np.linalg.norm(data.CZ)), residual)
    if order or tol:
        data = chosen_steps(data.observable_part(), reference, None, order, tol)
    return pseudo_optimal_model(data, reference, tol)
