"""From iterations to factors whose residual has been checked."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from parlyap.lyapunov.compress import Compression
from parlyap.lyapunov.direct import MAX_DENSE_ORDER, dense_factor
from parlyap.lyapunov.iteration import Iteration
from parlyap.lyapunov.residual import checked_residual
from parlyap.lyapunov.run import MEMORY, ROUNDING, STEP_LIMIT, Run
from parlyap.parallel.columns import Columns
from parlyap.parallel.resources import return_free_memory
from parlyap.shifts import Schedule
from parlyap.shifts.plan import Plan
from parlyap.shifts.strategies import schedule
from parlyap.system import System

STOPPED = "the run was stopped"
USABLE_FLOOR = 1e-6

_SMALLEST_TARGET = 1e-17
_ATTEMPTS = 3
_UNDERFLOW = 1e-80


@dataclass(frozen=True)
class Settings:
    tol: float = 1e-10
    shifts: str | list[complex] = "auto"
    adi: bool = True
    max_steps: int | None = None
    compress: bool = True
    may_go_dense: bool = False
    share: float = 0.5
    """Of ``tol``, for the iteration's own residual; the rest is for compression and rounding."""
    watch: Callable[[Run], bool] = field(default=lambda run: False)
    """Called after each sweep; it stops the run by returning true on every rank."""
    excess: Callable[[], float] = field(default=lambda: 0.0)
    """Called at the target. Above 1, the residuals must fall by that factor more."""

    @property
    def target(self) -> float:
        target = min(self.tol, 1) * self.share
        return target if self.max_steps else max(target, _SMALLEST_TARGET)


@dataclass(frozen=True)
class Gramian:
    Z: Columns
    residual: float
    obstacle: str
    """Why the tolerance was not met; empty if it was."""
    dense: bool = False

    @property
    def objection(self) -> str:
        """Why no model should be built on it. A rounding floor that is low enough is no reason."""
        if not self.obstacle or (self.obstacle == ROUNDING and self.residual < USABLE_FLOOR):
            return ""
        return f"a Gramian stops at residual {self.residual:.1e}: {self.obstacle}"


def gramians(plan: Plan, iterations: Sequence[Iteration], settings: Settings) -> list[Gramian]:
    """Collective. Run the iterations on common shifts until each factor has passed its check."""
    run, n = Run(plan, iterations, settings.target, settings.max_steps), plan.system.n
    shifts = schedule(settings.shifts, run, plan, settings.adi)
    may_go_dense = settings.may_go_dense and n <= MAX_DENSE_ORDER
    for _ in range(_ATTEMPTS):
        for _ in _sweeps(run, shifts, settings):
            if settings.watch(run) and run.residual > run.target:
                # whoever stops a run is short of time, so nothing is compressed or checked
                return [Gramian(it.factor(), it.residual, STOPPED) for it in iterations]
            overfull = any(len(it.basis) > n and it.residual > run.target for it in iterations)
            if may_go_dense and overfull and run.steps != settings.max_steps:
                return _dense(plan, iterations, settings)
        if may_go_dense and run.obstacle not in ("", MEMORY, STEP_LIMIT):
            return _dense(plan, iterations, settings)
        tight = plan.is_tight
        if tight or (settings.shifts == "auto" and not plan.solver.keep_all):
            plan.solver.clear()  # compression takes over their memory
        if tight:
            return_free_memory()
        factors = [
            _checked(plan, it.system, it.factor(), it.residual, settings) for it in iterations
        ]
        worst = max(residual for _, residual in factors)
        # What the iteration does not see of the residual is rounding, and will not go away.
        if worst <= settings.tol or run.obstacle or worst - 2 * run.residual > settings.tol:
            break
        run.target = run.residual / 10
    if worst > settings.tol and not run.obstacle:
        run.check_stability(1)
    obstacle = run.obstacle or ROUNDING
    if obstacle == ROUNDING and not settings.adi:
        obstacle += ", or try --method adi"
    return [Gramian(Z, r, "" if r <= settings.tol else obstacle) for Z, r in factors]


def _sweeps(run: Run, shifts: Schedule, settings: Settings) -> Iterator[None]:
    yield from run.sweeps(shifts)
    before = float("inf")
    while not run.obstacle and run.residual > _UNDERFLOW and (excess := settings.excess()) > 1:
        if excess < before / 1.5 and run.plan.solver.holder:  # the shifts at hand cost least
            before = excess
            run.repeat_last_sweep()
            yield
        else:
            run.target, before = run.residual / (3 * excess), float("inf")
            yield from run.sweeps(shifts)


def _dense(plan: Plan, iterations: Sequence[Iteration], settings: Settings) -> list[Gramian]:
    plan.notices.add("this small system has no low-rank Gramian, so a dense solver was used")
    found = []
    for iteration in iterations:
        with plan.clock("dense"):
            Z = dense_factor(plan, iteration.system)
        Z, residual = _checked(plan, iteration.system, Z, 0.0, settings)
        found.append(Gramian(Z, residual, "" if residual <= settings.tol else ROUNDING, dense=True))
    return found


def _checked(
    plan: Plan, system: System, Z: Columns, expected: float, settings: Settings
) -> tuple[Columns, float]:
    """Z as it will be delivered, and its residual."""
    tol = settings.tol

    def check(Z: Columns) -> float:
        with plan.clock("check"):
            return checked_residual(system, Z, tol)

    if not len(Z) or (not settings.compress and len(Z) <= system.n):
        return Z, check(Z)
    with plan.clock("compression"):
        slack = max(0.8 * tol - expected, 0.1 * min(expected, tol)) * settings.compress
        share = tol * _gramian_share(system) * settings.compress
        compress = Compression(system, Z, max(tol, expected), share)
        thin = compress(slack, share)
        residual = check(thin)
        if residual <= tol or expected > tol or (uncompressed := check(Z)) > tol:
            return thin, residual
        thin = compress(slack / 100, share / 100)
        residual = check(thin)
    return (thin, residual) if residual <= tol or len(Z) > system.n else (Z, uncompressed)


def _gramian_share(system: System) -> float:
    """How much of the tolerance compression may take from P itself.

    Small Hankel singular values feel the square root of it, and a small system's columns are
    cheap.
    """
    return 1e-8 if system.n <= MAX_DENSE_ORDER else 1e-1
