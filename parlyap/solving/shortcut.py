"""Stop ADI early, and leave the last digits to Galerkin's correction, where that saves time."""

import math
from collections.abc import Callable
from functools import partial
from typing import cast

from parlyap.equations.adi import Adi
from parlyap.equations.galerkin import Correction, Corrector
from parlyap.notices import show_progress
from parlyap.parallel.clock import phase
from parlyap.shifted.costs import correction_seconds
from parlyap.shifted.solver import ShiftedSolver
from parlyap.shifts import Schedule
from parlyap.shifts.acceleration import extra_damping
from parlyap.shifts.adaptive import adaptive
from parlyap.shifts.ladder import ladder
from parlyap.shifts.strategies import announce_cycle, planned_cycle
from parlyap.solving.run import Run
from parlyap.systems.state_space import MAX_DENSE_ORDER

_GOAL = 1.3  # times the run's own target; compression still has room below the tolerance
_LEAST_GAIN = 10  # a correction that lowers the residual by less is not tried again
_FURTHER_ATTEMPTS = 2  # each expects the gain of the one before
_LEAST_SHARE = 0.45  # of the digits; with fewer from ADI, an attempt is in vain


def correction_pays(run: Run, solver: ShiftedSolver) -> bool:
    """Collective. Whether it promises to save more than it costs.

    Inexact solves do not keep the relation that it rests on. Where the model oscillates, it gains
    too little.
    """
    system, spectrum = run.system, run.spectrum
    if system.n <= MAX_DENSE_ORDER or solver.inexact or not spectrum.looks_real:
        return False
    plain, short = (planned_cycle(system, solver, spectrum, run.target, a) for a in (False, True))
    columns = short.steps * system.m
    own = correction_seconds(system.layout, columns)
    return Corrector.suits(system, columns) and own < plain.seconds - short.seconds


def corrected_run(run: Run, solver: ShiftedSolver) -> Correction | None:
    """Collective. A correction that reaches the run's target, or None if the run must go on."""
    adi, spectrum = cast(Adi, run.iterations[0]), run.spectrum
    announce_cycle(run, solver, spectrum, accelerated=True)
    # The correction removes a few heavy modes by itself, so the shifts are spread more widely.
    promising = run.target**_LEAST_SHARE
    aimed = adaptive(run, solver, spectrum, most_weight=promising)
    with Corrector(adi) as corrector:
        _go(run, ladder(run, solver, spectrum, True), partial(_is_within_reach, run))
        if run.residual > promising:  # the model is far from normal
            _go(run, aimed, partial(_is_within_reach, run))
        found = _attempt(run, corrector)
        for _ in range(_FURTHER_ATTEMPTS):
            if found and _GOAL * run.target < found.residual < run.residual / _LEAST_GAIN:
                enough = run.residual * run.target / found.residual
                _go(run, aimed, partial(_is_below, run, enough))
                found = _attempt(run, corrector)
    return found if found and found.residual <= _GOAL * run.target else None


def _go(run: Run, shifts: Schedule, is_done: Callable[[], bool]) -> None:
    def is_over() -> bool:
        return any(shift.imag for shift in run.shifts) or is_done()

    if not is_over():
        for _ in run.sweeps(shifts):
            if is_over():
                return


def _is_below(run: Run, residual: float) -> bool:
    return run.residual <= residual


def _is_within_reach(run: Run) -> bool:
    """The residual is taken to lie where the latest shift works."""
    if not run.shifts or not 0 < run.residual < 1:
        return False
    extra = extra_damping(-math.log(run.residual), run.shifts.count(run.shifts[-1]))
    return run.system.layout.all(run.residual <= run.target * math.exp(extra))


def _attempt(run: Run, corrector: Corrector) -> Correction | None:
    is_real = not any(shift.imag for shift in run.shifts)
    suits = Corrector.suits(run.system, run.iterations[0].columns)
    if run.stop or run.residual <= run.target or not (is_real and suits):
        return None
    show_progress("correcting Z")
    with phase("correction"):
        return corrector.correction()
