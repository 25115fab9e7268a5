"""From an iteration to a factor whose residual has been checked."""

from dataclasses import dataclass, replace

from parlyap.equations.equation import Equation
from parlyap.equations.residual import NEAR_FLOOR, normwise_floor, rowwise_floor
from parlyap.iteration import Iteration
from parlyap.notices import notify
from parlyap.parallel.columns import Columns
from parlyap.shifted.solver import ShiftedSolver
from parlyap.shifts.spectrum import Spectrum
from parlyap.shifts.strategies import automatic, schedule
from parlyap.solving.delivery import corrected, delivered
from parlyap.solving.dense_gramian import DENSE_NOTICE, dense_factor, dense_pays
from parlyap.solving.run import UNWATCHED, Run, Watch
from parlyap.solving.shortcut import corrected_run, correction_pays
from parlyap.solving.stop import Stop

# The iteration's own residual gets a share of the tolerance, and compression the rest.
_SHARE_IF_COMPRESSED = 0.5
_SHARE = 0.84  # just below the 0.9 from which the check needs the exact norm, and so a TSQR
_SMALLEST_TARGET = 1e-17  # the recurrence could go on, but no factor has a smaller residual
_ATTEMPTS, _TIGHTENING = 3, 10  # if the check fails narrowly, the run goes so much further


@dataclass(frozen=True)
class Settings:
    tol: float = 1e-10
    shifts: str | list[complex] = "auto"
    max_steps: int | None = None
    compress: bool = True
    may_go_dense: bool = False
    may_correct: bool = False
    """Whether ADI may stop early, and leave the rest to Galerkin's correction."""
    may_consume: bool = False
    """Whether compression may use up the memory of the steps, so that the run cannot go on."""
    watch: Watch = UNWATCHED

    @property
    def target(self) -> float:
        """For the iteration's own residual."""
        target = min(self.tol, 1) * (_SHARE_IF_COMPRESSED if self.compress else _SHARE)
        return target if self.max_steps else max(target, _SMALLEST_TARGET)


@dataclass(frozen=True)
class Gramian:
    Z: Columns
    residual: float
    method: str
    stop: Stop | None
    """Why the tolerance was not met; None if it was."""
    corrected_to: float | None = None
    """The own residual after Galerkin's correction, if there was one."""


def gramian(
    equation: Equation,
    iteration: Iteration,
    solver: ShiftedSolver,
    spectrum: Spectrum,
    settings: Settings,
) -> Gramian:
    """Collective. Run the iteration until its factor has passed the check.

    The dense solver may step in once. If it misses the tolerance, the iteration goes on as if
    nothing had happened, and the better factor is delivered.
    """
    run = Run(solver, spectrum, [iteration], settings.target, settings.max_steps, settings.watch)
    dense, may_go_dense = None, settings.may_go_dense
    found: Gramian | None = None
    in_stages = not iteration.is_projection
    if settings.may_correct and correction_pays(run, solver):
        if found := _with_correction(equation, run, solver, settings):
            return found
        shifts = automatic(run, solver, spectrum)
    else:
        own = iteration.schedule(solver)
        shifts = own or schedule(settings.shifts, run, solver, spectrum, in_stages)
    for _attempt in range(_ATTEMPTS):
        for _sweep in run.sweeps(shifts):
            if may_go_dense and run.steps != settings.max_steps and dense_pays(run):
                dense, may_go_dense = _dense(equation, run, settings), False
                if dense and not dense.stop:
                    notify(DENSE_NOTICE)
                    return dense
        settings.watch.save()
        Z = iteration.factor()
        if run.stop is Stop.INTERRUPTED:  # time is short, so nothing is compressed or checked
            unchecked = Gramian(Z, iteration.residual, iteration.name, run.stop)
            return replace(found or unchecked, stop=run.stop)
        # Compression needs memory. A list of shifts would recur in a further attempt, so it stays.
        solver.release(only_if_tight=settings.shifts != "auto")
        found = _judged(equation, run, Z, iteration.residual, iteration.name, settings)
        if Z.is_consumed:
            return found
        from_errors = found.residual - run.residual / _SHARE_IF_COMPRESSED  # no step lowers this
        if not found.stop or run.stop or from_errors > settings.tol:
            break
        run.target = run.residual / _TIGHTENING
    assert found is not None
    if found.stop and not run.stop:
        run.stability.check(run.modes(), 1)
    if may_go_dense and found.stop and dense_pays(run):
        dense = _dense(equation, run, settings)
    if dense and found.stop and dense.residual < found.residual:
        notify(DENSE_NOTICE)
        return dense
    return found


def _with_correction(
    equation: Equation, run: Run, solver: ShiftedSolver, settings: Settings
) -> Gramian | None:
    if not (correction := corrected_run(run, solver)):
        return None
    solver.release()
    settings.watch.save()
    [adi], tol = run.iterations, settings.tol
    may_copy = run.has_room_for(2 * adi.columns)
    found = corrected(equation, adi.factor(), correction, tol, settings.may_consume, may_copy)
    stop = Stop.INACCURATE if found and found[1] > tol else None
    return found and Gramian(*found, adi.name, stop, correction.residual)


def _dense(equation: Equation, run: Run, settings: Settings) -> Gramian | None:
    settings.watch.save()
    Z = dense_factor(run, run.system)
    return None if Z is None else _judged(equation, run, Z, 0.0, "dense", settings)


def _judged(
    equation: Equation, run: Run, Z: Columns, own_residual: float, method: str, settings: Settings
) -> Gramian:
    tol, may_copy = settings.tol, run.has_room_for(2 * len(Z))
    Z, residual = delivered(
        equation, Z, own_residual, tol, settings.compress, settings.may_consume, may_copy
    )
    if residual <= tol:
        return Gramian(Z, residual, method, None)
    if method != "dense" and run.stop not in (None, Stop.INACCURATE):
        return Gramian(Z, residual, method, run.stop)
    floor = normwise_floor if run.iterations[0].is_projection else rowwise_floor
    at_floor = residual <= NEAR_FLOOR * floor(equation, Z)
    return Gramian(Z, residual, method, Stop.ROUNDING if at_floor else Stop.INACCURATE)
