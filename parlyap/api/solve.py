"""``parlyap.solve``."""

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from parlyap.api.arguments import (
    ShiftRequest,
    check_choice,
    check_count,
    check_positive,
    check_system,
)
from parlyap.api.result import Result
from parlyap.api.watch import Monitor, Watcher
from parlyap.dense.sylvester import width, with_conjugates
from parlyap.errors import ConvergenceError, InputError
from parlyap.io.checkpoint import Checkpoint
from parlyap.lyapunov.adi import Adi
from parlyap.lyapunov.gramian import STOPPED, Settings, gramians
from parlyap.lyapunov.iteration import Iteration
from parlyap.lyapunov.oblique import AdiProjection, PetrovGalerkin
from parlyap.lyapunov.obliqueness import obliqueness as obliqueness_of
from parlyap.lyapunov.rksm import Rksm
from parlyap.notices import Notices, logger
from parlyap.parallel.layout import Block
from parlyap.parallel.sources import source_of
from parlyap.reduction.pseudo_optimal import AdiData
from parlyap.shifts.plan import planned
from parlyap.system import System, dense_rows


def solve(
    system: System,
    tol: float = 1e-10,
    *,
    method: str = "auto",
    shifts: str | Iterable[complex] = "auto",
    max_steps: int | None = None,
    inputs: Iterable[int] | None = None,
    gramian: str = "controllability",
    compress: bool = True,
    obliqueness: bool = False,
    W: Any = None,
    groups: int | str = "auto",
    max_memory: str | float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_interval: float = 5.0,
    monitor: Monitor | None = None,
) -> Result:
    """Solve ``A P Eᵀ + E P Aᵀ + B Bᵀ = 0`` for ``P ≈ Z Zᵀ``, where E⁻¹A is stable.

    With ``gramian="observability"`` the equation is ``Aᵀ P E + Eᵀ P A + Cᵀ C = 0``. ``tol`` bounds
    ‖R‖₂ / ‖B Bᵀ‖₂ of the Z that is returned. ``monitor(steps, residual)`` is called after each
    sweep, and stops the run by returning True. ``W`` is RKSM's test space: an n×q matrix, or
    ``"adi"`` for the one that reproduces ADI. The other arguments are the options of
    ``parlyap solve`` (docs/reference.md).

    Collective. Raises ``ConvergenceError``, which carries the result so far, if ``tol`` is not met,
    and ``InputError`` for an unstable system or a singular E.
    """
    check_system(system)
    check_positive("tol", tol)
    check_count("max_steps", max_steps)
    check_choice("method", method, ("auto", "adi", "rksm"))
    check_choice("gramian", gramian, ("controllability", "observability"))
    if W is not None and (method != "rksm" or checkpoint):
        raise InputError("W is RKSM's test space: it needs method='rksm', and no checkpoint")
    notices = Notices(system.notices)
    request = ShiftRequest.parse(shifts, notices)
    inputs = list(inputs) if isinstance(inputs, Iterable) else inputs
    if gramian == "observability" and inputs is not None:
        notices.add("for the observability Gramian, the inputs select rows of C")
    side = equation_of(system, gramian, inputs)
    automatic = request.strategy == "auto" and compress and not obliqueness
    settings = Settings(
        tol, "auto", method != "rksm", max_steps, compress, automatic and method == "auto"
    )
    settings = settings if compress else replace(settings, share=0.84)

    with planned(
        side, groups, max_memory, settings.target, request.distinct, notices=notices
    ) as plan:
        iteration = Adi(side, automatic, plan.solver.definite) if settings.adi else _rksm(side, W)
        if isinstance(iteration, PetrovGalerkin) and iteration.max_steps:
            settings = replace(settings, max_steps=min(max_steps or np.inf, iteration.max_steps))
        saver = None
        if checkpoint:
            with plan.clock("checkpoint"):
                saver = _resumed(Path(checkpoint), iteration, "adi" if settings.adi else "rksm")
        chosen = request.resolve(plan, side, settings.target)
        plan.solver.keep_all = obliqueness
        watch = Watcher(monitor, saver, checkpoint_interval)
        [found] = gramians(plan, [iteration], replace(settings, shifts=chosen, watch=watch))
        if saver:
            with plan.clock("checkpoint"):
                saver.save()
        if isinstance(iteration, AdiProjection) and iteration.singular:
            notices.add("ADI's oblique projection is too ill conditioned here, so P_q comes from Z")
        used = [step.shift for step in iteration.steps]
        wants_angle = obliqueness and found.obstacle != STOPPED
        theta = obliqueness_of(plan, side, used) if wants_angle else None
        data = AdiData.of(iteration) if isinstance(iteration, Adi) and not found.dense else None
        Z = Block(side.layout, found.Z.local())
        timings = plan.timings()

    result = Result(
        Z=Z,
        converged=not found.obstacle,
        residual=found.residual,
        method="dense" if found.dense else "adi" if settings.adi else "rksm",
        factorizations=plan.solver.factorizations,
        seconds=sum(timings.values()) - timings.get("checkpoint", 0),
        obliqueness=theta,
        shifts=with_conjugates(used),
        residual_history=np.repeat([s.residual for s in iteration.steps], list(map(width, used))),
        notices=list(notices),
        timings=timings,
        _system=side,
        _request={
            "tol": tol,
            "gramian": gramian,
            "inputs": inputs,
            "shift_strategy": request.strategy,
            "max_steps": max_steps,
            "compress": compress,
            "ranks": side.comm.size,
            "groups": plan.groups,
        },
        _adi=data,
    )
    if found.obstacle:
        raise ConvergenceError(
            f"the residual is {result.residual:.2e} after {result.steps} steps, above the "
            f"tolerance {tol:g}: {found.obstacle}",
            result,
        )
    return result


def equation_of(system: System, gramian: str, inputs: Iterable[int] | None) -> System:
    """The system whose controllability Gramian is the one asked for."""
    return (system.dual() if gramian == "observability" else system).with_inputs(inputs)


def _rksm(system: System, W: Any) -> Rksm:
    if W is None:
        return Rksm(system)
    if isinstance(W, str):
        check_choice("W, unless a matrix,", W, ("adi",))
        return AdiProjection(system)
    source = source_of("W", W.local if isinstance(W, Block) else W, system.comm, system.layout)
    if source is None or source.shape[0] != system.n or source.shape[1] < system.m:
        raise InputError(f"W must have {system.n} rows, and {system.m} columns for each step")
    return PetrovGalerkin(system, dense_rows("W", source, system.layout, False))


def _resumed(path: Path, iteration: Iteration, method: str) -> Checkpoint:
    checkpoint = Checkpoint(path, iteration, method)
    checkpoint.restore()
    if steps := sum(width(step.shift) for step in iteration.steps):
        logger.info(f"resumed from {path} at step {steps}, residual {iteration.residual:.2e}")
    return checkpoint
