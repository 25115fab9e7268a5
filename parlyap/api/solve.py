"""``parlyap.solve``."""

import os
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from parlyap.api.arguments import Model, check_choice, check_count, check_positive, check_system
from parlyap.api.result import Result
from parlyap.api.watch import Monitor, Watcher
from parlyap.api.words import about_solve
from parlyap.dense.sylvester import width, with_conjugates
from parlyap.equations.adi import Adi
from parlyap.equations.iteration import Iteration
from parlyap.equations.oblique import AdiProjection, PetrovGalerkin
from parlyap.equations.rksm import Rksm
from parlyap.equations.structural import StructuralGramian
from parlyap.errors import ConvergenceError, InputError
from parlyap.io.atomic import check_writable
from parlyap.io.checkpoint import Checkpoint, method_of
from parlyap.notices import collecting_notices, logger, notify
from parlyap.parallel.agree import on_root
from parlyap.parallel.clock import phase, timing
from parlyap.parallel.layout import Block
from parlyap.parallel.sources import source_of
from parlyap.reduction.pseudo_optimal import AdiData, FinishedRun
from parlyap.reduction.requested_shifts import ShiftRequest
from parlyap.shifted.solver import Limits
from parlyap.solving.gramian import Gramian, Settings
from parlyap.solving.gramian import gramian as checked_gramian
from parlyap.solving.obliqueness import obliqueness as obliqueness_of
from parlyap.solving.preparation import prepared
from parlyap.solving.stop import Stop
from parlyap.systems.kinds import posed
from parlyap.systems.problem import Keep, Problem
from parlyap.systems.state_space import StateSpace


def solve(
    system: Model,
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
    """Solve ``A P Eᵀ + E P Aᵀ + B Bᵀ = 0`` for ``P ≈ Z Zᵀ``, for a stable system.

    With ``gramian="observability"`` the equation is ``Aᵀ P E + Eᵀ P A + Cᵀ C = 0``. ``tol`` bounds
    ‖R‖₂ / ‖B Bᵀ‖₂ of the Z that is returned. ``monitor(steps, residual)`` is called after each
    sweep, and stops the run by returning True. ``W`` is RKSM's test space: an n×q matrix, or
    ``"adi"`` for the one that reproduces ADI. The other arguments are the options of
    ``parlyap solve`` (docs/reference.md).

    Collective. Raises ``ConvergenceError``, which carries the result so far, if ``tol`` is not met,
    and ``InputError`` for an unstable system.
    """
    check_system(system)
    check_positive("tol", tol)
    check_count("max_steps", max_steps)
    check_choice("method", method, ("auto", "adi", "rksm"))
    check_choice("gramian", gramian, ("controllability", "observability"))
    if W is not None and (method != "rksm" or checkpoint):
        raise InputError("W is RKSM's test space: it needs method='rksm', and no checkpoint")
    if checkpoint:
        on_root(system.comm, check_writable, Path(checkpoint), system.files)
    inputs = list(inputs) if isinstance(inputs, Iterable) else inputs

    with collecting_notices(system.notices) as notices, timing() as clock, ExitStack() as stack:
        request = ShiftRequest.parse(shifts)
        if gramian == "observability" and inputs is not None:
            notify("for the observability Gramian, the inputs select rows of C")
        automatic = request.strategy == "auto" and compress and not obliqueness
        may_change = automatic and method == "auto"
        problem = stack.enter_context(posed(system, Keep.GRAMIANS, may_change))
        side = equation_of(problem.system, gramian, inputs)
        settings = Settings(tol, "auto", max_steps, compress, may_change)
        solver, spectrum = stack.enter_context(
            prepared(side, Limits(groups, max_memory), settings.target, None, request.distinct)
        )
        solver.keep_all = obliqueness
        path = Path(checkpoint) if checkpoint else None

        def run(iteration: Iteration, settings: Settings, resume: bool = True) -> Gramian:
            saver = None
            if path:
                plain = equation_of(problem.plain, gramian, inputs)
                saver = _checkpoint(path, plain, iteration, resume)
            settings = replace(
                settings,
                shifts=request.resolve(side, solver, spectrum, settings.target),
                max_steps=min(filter(None, (max_steps, iteration.max_steps)), default=None),
                watch=Watcher(monitor, saver, checkpoint_interval),
            )
            found = checked_gramian(iteration, solver, spectrum, settings)
            if saver:
                with phase("checkpoint"):
                    saver.save(iteration.steps)
            return found

        adi = None if method == "rksm" else Adi(side, automatic, solver.definite)
        iteration = adi or _rksm(problem, side, W)
        saved = on_root(system.comm, method_of, path) if path else None
        if side.condensable and side.input_norm and saved in (None, StructuralGramian.name):
            structural = StructuralGramian(side, spectrum)
            found = first = run(structural, replace(settings, may_go_dense=False))
            if first.stop in (Stop.INACCURATE, Stop.STAGNATION):
                notify("the projection of the structure missed the tolerance, so ADI took over")
                found = run(iteration, settings, resume=False)
            if found is first or (found.stop and first.residual < found.residual):
                found, iteration = replace(first, stop=found.stop), structural
        else:
            found = run(iteration, settings)
        used = [step.shift for step in iteration.steps]
        wants_angle = obliqueness and found.stop is not Stop.INTERRUPTED
        theta = obliqueness_of(side, solver, used) if wants_angle else None
        data = None
        if adi and found.method == adi.name:
            data = FinishedRun(AdiData.of(adi), adi.B_perp, found.residual)
        Z = problem.block(found.Z.local())
        timings = clock.read(system.comm)

    result = Result(
        Z=Z,
        converged=not found.stop,
        residual=found.residual,
        method=found.method,
        factorizations=solver.factorizations,
        seconds=sum(timings.values()) - timings.get("checkpoint", 0),
        obliqueness=theta,
        shifts=with_conjugates(used),
        residual_history=np.repeat([s.residual for s in iteration.steps], list(map(width, used))),
        notices=list(notices),
        timings=timings,
        _system=system,
        _request={
            "tol": tol,
            "gramian": gramian,
            "inputs": inputs,
            "shift_strategy": request.strategy,
            "max_steps": max_steps,
            "compress": compress,
            "ranks": system.comm.size,
            "groups": solver.groups,
        },
        _adi=data,
    )
    if found.stop:
        message = about_solve(found.stop, found.residual, result.steps, tol, found.method)
        raise ConvergenceError(message, result)
    return result


def equation_of(system: StateSpace, gramian: str, inputs: Iterable[int] | None) -> StateSpace:
    """The system whose controllability Gramian is the one asked for."""
    return (system.dual() if gramian == "observability" else system).with_inputs(inputs)


def _rksm(problem: Problem, side: StateSpace, W: Any) -> Iteration:
    if W is None:
        return Rksm(side)
    if isinstance(W, str):
        check_choice("W, unless a matrix,", W, ("adi",))
        return AdiProjection(side)
    rows, layout = (W.local, W._layout) if isinstance(W, Block) else (W, side.layout)
    source = source_of("W", rows, layout.comm, layout)
    if source is None or source.shape[0] != side.n or source.shape[1] < side.m:
        raise InputError(f"W must have {side.n} rows, and {side.m} columns for each step")
    return PetrovGalerkin(side, problem.columns("W", source))


def _checkpoint(path: Path, plain: StateSpace, iteration: Iteration, resume: bool) -> Checkpoint:
    with phase("checkpoint"):
        fingerprint = plain.fingerprint() + (" discrete" if plain.dt else "")
        checkpoint = Checkpoint(path, iteration.basis.layout, fingerprint, iteration.name)
        if resume:
            iteration.resume(checkpoint.steps())
    if steps := sum(width(step.shift) for step in iteration.steps):
        logger.info(f"resumed from {path} at step {steps}, residual {iteration.residual:.2e}")
    return checkpoint
