"""``parlyap.solve``."""

import os
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from parlyap.api.arguments import Model, check_choice, check_count, check_positive, check_system
from parlyap.api.result import Result
from parlyap.api.running import Job, Supervision
from parlyap.api.watch import Monitor
from parlyap.api.words import about_solve
from parlyap.equations.adi import Adi
from parlyap.equations.iteration import Iteration
from parlyap.equations.oblique import AdiProjection, PetrovGalerkin
from parlyap.equations.rksm import Rksm
from parlyap.equations.structural import StructuralGramian
from parlyap.errors import ConvergenceError, InputError
from parlyap.notices import collecting_notices, notify
from parlyap.parallel.block import Block
from parlyap.parallel.clock import timing
from parlyap.parallel.sources import source_of
from parlyap.reduction.pseudo_optimal import AdiData, FinishedRun
from parlyap.reduction.requested_shifts import ShiftRequest
from parlyap.shifted.solver import Limits
from parlyap.solving.gramian import Gramian, Settings
from parlyap.solving.obliqueness import obliqueness as obliqueness_of
from parlyap.solving.preparation import prepared
from parlyap.solving.stop import Stop
from parlyap.systems.kinds import posed
from parlyap.systems.problem import Keep, Problem
from parlyap.systems.state_space import MAX_DENSE_ORDER, StateSpace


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
    solver: str = "auto",
    groups: int | str = "auto",
    max_memory: str | float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_interval: float = 5.0,
    monitor: Monitor | None = None,
) -> Result:
    """Solve ``A P Eᵀ + E P Aᵀ + B Bᵀ = 0`` for ``P ≈ Z Zᵀ``, for a stable system.

    system      A ``System`` or a ``SecondOrderSystem``, such as ``load`` gives.
    tol         The largest residual ‖R‖₂ / ‖B Bᵀ‖₂ that the returned Z may have.
    method      "adi", "rksm", or "auto". That is ADI with a Galerkin correction at the end, a dense
                solver for a small system without a thin factor, or a projection for a structure.
    shifts      "auto", "wachspress", "penzl", "projection", "irka", or numbers with a positive real
                part, which are used in a cycle.
    max_steps   The run ends after so many shifts. A conjugate pair counts as two.
    inputs      The columns of B to use, counted from 0. For the other Gramian, the rows of C.
    gramian     "controllability", or "observability" for ``Aᵀ P E + Eᵀ P A + Cᵀ C = 0``.
    compress    Whether to drop the directions of Z that the tolerance does not need.
    obliqueness Whether to compute the angle between ADI's projection and the orthogonal one.
    W           RKSM's test space: an n×q matrix, or "adi" for the one that reproduces ADI.
    solver      "direct" is MUMPS, and "iterative" is multigrid for large meshes in 3D. "auto" is
                MUMPS if a factorisation fits in the memory.
    groups      Into how many groups the ranks are split. Each factorises shifts of its own.
    max_memory  For all ranks together, in bytes or like "8G". The default is what the job may use.
    checkpoint  A file to save the steps to. If it exists, the run resumes from it.
    checkpoint_interval
                The seconds between two saves.
    monitor     Called as ``monitor(steps, residual)`` while the run iterates. If it returns True on
                any rank, the checkpoint is written and the run ends.

    Returns a ``Result``. Its ``Z.local`` holds this rank's rows, and ``Z.gather()`` gives all.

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
    supervision = Supervision(system, monitor, checkpoint, checkpoint_interval)
    inputs = list(inputs) if isinstance(inputs, Iterable) else inputs

    with collecting_notices(system.notices) as notices, timing() as clock, ExitStack() as stack:
        request = ShiftRequest.parse(shifts)
        if gramian == "observability" and inputs is not None:
            notify("for the observability Gramian, the inputs select rows of C")
        automatic = request.strategy == "auto" and compress and not obliqueness
        may_change = automatic and method == "auto"
        problem = stack.enter_context(posed(system, Keep.GRAMIANS, may_change))
        side = equation_of(problem.system, gramian, inputs)
        settings = Settings(tol, "auto", max_steps, compress, may_change, may_correct=may_change)
        shifted, spectrum = stack.enter_context(
            prepared(
                side, Limits(groups, max_memory, solver), settings.target, None, request.distinct
            )
        )
        shifted.keep_all = obliqueness
        job = Job(system, problem, shifted, spectrum, request, clock)
        plain = equation_of(problem.plain, gramian, inputs)
        adi = None if method == "rksm" else Adi(side, automatic, shifted.definite)
        iteration = adi or _rksm(problem, side, W)
        may_project = supervision.saved_method in (None, StructuralGramian.name)
        if side.condensable and side.input_norm and may_project:
            iteration, found = _structural(job, iteration, settings, supervision, plain)
        else:
            found = job.run(iteration, settings, supervision.watcher(iteration, plain))
        theta = finished = None
        if obliqueness and found.stop is not Stop.INTERRUPTED:
            theta = obliqueness_of(side, shifted, [step.shift for step in iteration.steps])
        if adi and found.method == adi.name:
            lag = 1 if found.corrected_to is None else adi.residual / found.residual
            finished = FinishedRun(AdiData.of(adi), adi.B_perp, found.residual, lag)
        asked: dict[str, Any] = {"tol": tol, "gramian": gramian, "inputs": inputs}
        asked |= {"max_steps": max_steps, "compress": compress}
        result = job.result(
            iteration, found, asked, notices=list(notices), obliqueness=theta, _adi=finished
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


def _structural(
    job: Job, adi: Iteration, settings: Settings, supervision: Supervision, plain: StateSpace
) -> tuple[Iteration, Gramian]:
    """The projection of a symmetric structure, and ADI if that can do better."""
    projection = StructuralGramian(adi.system, job.spectrum)
    watch = supervision.watcher(projection, plain)
    first = job.run(projection, replace(settings, may_go_dense=False), watch)
    # The two have floors of their own, but for a large model finding out is too dear.
    small_at_floor = first.stop is Stop.ROUNDING and adi.system.n <= MAX_DENSE_ORDER
    if first.stop not in (Stop.INACCURATE, Stop.STAGNATION) and not small_at_floor:
        return projection, first
    notify("the projection of the structure missed the tolerance, so ADI was tried too")
    second = job.run(adi, settings, supervision.watcher(adi, plain, resume=False))
    if second.stop and first.residual < second.residual:
        return projection, replace(first, stop=second.stop)
    return adi, second
