"""``parlyap.riccati``."""

import os
from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any

import numpy as np
import scipy.sparse as sp

from parlyap.api.arguments import Model, check_count, check_positive, check_system
from parlyap.api.result import Result
from parlyap.api.running import Job
from parlyap.api.watch import Monitor, Watcher
from parlyap.api.words import about_closed_loop, about_solve
from parlyap.dense import Array
from parlyap.equations.radi import PROBES
from parlyap.equations.riccati import Riccati
from parlyap.errors import ConvergenceError, InputError
from parlyap.notices import collecting_notices, notify
from parlyap.parallel.clock import timing
from parlyap.reduction.requested_shifts import ShiftRequest
from parlyap.shifted.solver import Limits
from parlyap.solving.gramian import Settings
from parlyap.solving.preparation import prepared
from parlyap.solving.riccati import closed_loop_spectrum, stabilizing_feedback
from parlyap.solving.stop import Stop
from parlyap.systems.kinds import posed
from parlyap.systems.problem import Keep
from parlyap.systems.state_space import StateSpace


def riccati(
    system: Model,
    tol: float = 1e-10,
    *,
    Q: Any = None,
    R: Any = None,
    dual: bool = False,
    shifts: str | Iterable[complex] = "auto",
    max_steps: int | None = None,
    inputs: Iterable[int] | None = None,
    solver: str = "auto",
    groups: int | str = "auto",
    max_memory: str | float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_interval: float = 5.0,
    monitor: Monitor | None = None,
) -> Result:
    """Solve ``Aᵀ X E + Eᵀ X A − Eᵀ X B R⁻¹ Bᵀ X E + Cᵀ Q C = 0`` for the stabilising ``X ≈ Z Zᵀ``.

    system      A ``System`` or a ``SecondOrderSystem`` in continuous time. It may be unstable.
    tol         The largest norm of the residual, over ‖Cᵀ Q C‖₂, that the returned Z may have.
    Q, R        The weights on the outputs and on the inputs: symmetric matrices, vectors for their
                diagonals, or numbers. The default is 1. Q is semidefinite, and R definite.
    dual        Solve the filter's equation, with Aᵀ, Eᵀ, Cᵀ and Bᵀ in place of A, E, B and C.
    shifts      "auto", "projection", or numbers with a positive real part, used in a cycle.
    max_steps   The run ends after so many shifts. A conjugate pair counts as two.
    inputs      The columns of B to use, counted from 0.
    solver      "direct" is MUMPS, and "iterative" is multigrid for large meshes in 3D. "auto" is
                MUMPS if a factorisation fits in the memory. "cholmod" is for definite pencils.
    groups      Into how many groups the ranks are split. Each factorises shifts of its own.
    max_memory  For all ranks together, in bytes or like "8G". The default is what the job may use.
    checkpoint  A file to save the steps to. If it exists, the run resumes from it.
    checkpoint_interval
                The seconds between two saves.
    monitor     Called as ``monitor(steps, residual)`` while the run iterates. If it returns True on
                any rank, the checkpoint is written and the run ends.

    Returns a ``Result``. Its ``K`` is R⁻¹ Bᵀ X E, so that u = −K x.

    Collective. Raises ``ConvergenceError``, which carries the result so far, if ``tol`` is not met,
    and ``InputError`` if no feedback stabilises the system.
    """
    check_system(system)
    check_positive("tol", tol)
    check_count("max_steps", max_steps)
    check_continuous(system, "the Riccati equation")
    watch = Watcher(system, monitor, checkpoint, checkpoint_interval)
    inputs = list(inputs) if isinstance(inputs, Iterable) else inputs

    with collecting_notices(system.notices) as notices, timing() as clock, ExitStack() as stack:
        request = ShiftRequest.parse(shifts, solver)
        request.check_for_riccati("the Riccati equation")
        problem = stack.enter_context(posed(system, Keep.GRAMIANS))
        weights = {"Q": _dense(Q), "R": _dense(R)}
        equation = riccati_of(problem.system, dual, inputs, **weights)
        side = equation.system
        if problem.system.D.any():
            notify("D is not zero, and does not enter the equation: the cost is that of y − D u")
        settings = Settings(tol, max_steps=max_steps)
        width = side.m + side.p + PROBES
        shifted, spectrum = stack.enter_context(
            prepared(side, Limits(groups, max_memory, solver), settings.target, width)
        )
        job = Job(problem, shifted, closed_loop_spectrum(equation, spectrum), request, clock, watch)
        radi = equation.iteration(shifted.definite)
        settings = job.start(radi, riccati_of(problem.original, dual, inputs, **weights), settings)
        found = stabilizing_feedback(equation, radi, shifted, job.spectrum, settings)
        solution = found.solution
        if found.stable is None and not solution.stop:
            notify("no unstable pole of the closed loop was found, but the search had to give up")
        asked = {"tol": tol, "equation": "riccati", "dual": bool(dual), "inputs": inputs}
        result = job.result(
            radi,
            solution,
            {**asked, "max_steps": max_steps},
            notices=list(notices),
            K=problem.block(found.K @ equation.R_inverse_root.T).gather().T,
            closed_loop_stable=found.stable,
            _weights=weights,
        )
    if solution.stop is Stop.UNSTABLE_LOOP:
        raise ConvergenceError(about_closed_loop(found.unstable_pole), result)
    if solution.stop:
        message = about_solve(solution.stop, solution.residual, result.steps, tol, radi.name)
        raise ConvergenceError(message, result)
    return result


def check_continuous(system: Model, job: str) -> None:
    if system.dt:
        raise InputError(
            f"the model is discrete in time, and parlyap solves {job} only in continuous time: "
            "use the continuous model, or reduce this one with bt and design for that"
        )


def riccati_of(
    system: StateSpace, dual: bool, inputs: Any, Q: Array | None, R: Array | None
) -> Riccati:
    """Collective. The controller's equation, or with ``dual`` the filter's."""
    system.outputs("the Riccati equation")
    side = system.with_inputs(inputs)
    return Riccati(side if dual else side.dual(), Q, R)


def _dense(weight: Any) -> Array | None:
    if weight is None:
        return None
    try:
        return np.array(weight.toarray() if sp.issparse(weight) else weight).astype(
            float, casting="same_kind"
        )
    except (TypeError, ValueError):
        raise InputError(f"Q and R must be real matrices or numbers, not {weight!r}") from None
