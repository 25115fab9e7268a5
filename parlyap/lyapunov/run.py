"""Drive iterations through a schedule of shifts, until the target or an obstacle."""

from collections.abc import Iterator, Sequence
from itertools import accumulate

import numpy as np

from parlyap.dense.modes import NO_MODES, Modes
from parlyap.dense.sylvester import width
from parlyap.lyapunov.adi import Adi
from parlyap.lyapunov.iteration import Iteration
from parlyap.lyapunov.refinement import refine
from parlyap.lyapunov.stability import refuse_if_unstable, suspects, unstable
from parlyap.parallel.factorization import SingularShift
from parlyap.shifts import Schedule
from parlyap.shifts.plan import Plan

STEP_LIMIT = "the step limit was reached; raise it with --max-steps"
STAGNATION = "the iteration stagnates; try other --shifts or another --method"
DIVERGENCE = "the residual grows beyond what rounding allows to undo; the model is too non-normal"
ROUNDING = "rounding errors allow no smaller residual; ask for a tolerance above it"
MEMORY = "Z fills the memory; raise --max-memory or use more nodes"

_DEFAULT_MAX_STEPS = 5000
_PATIENCE = 400
_HOPELESS = 1e24


def sweep_together(
    plan: Plan, iterations: Sequence[Iteration], sweep: list[complex], target: float
) -> None:
    """Collective. One sweep of several iterations, on the same factorisations."""
    sides = [(it.rhs(target), it.system.A.transposed) for it in iterations]
    for iteration, (B, _), X in zip(
        iterations, sides, plan.solver.solve(sweep, sides), strict=True
    ):
        if isinstance(iteration, Adi):  # a projection does not care how its basis came about
            refine(plan.solver, iteration.system, sweep, B, X, target)
        iteration.advance(sweep, X, target)


class Run:
    """Iterations that share their shifts, such as those for the two Gramians of one system."""

    def __init__(
        self, plan: Plan, iterations: Sequence[Iteration], target: float, max_steps: int | None
    ) -> None:
        self.plan = plan
        self.iterations = iterations
        self.target = target
        self.obstacle = ""
        """Why the run cannot go on, if so."""
        self._max_steps = max_steps
        self._last_look = (self.steps, self.residual)
        self._modes: tuple[object, Modes] = (None, NO_MODES)

    @property
    def shifts(self) -> list[complex]:
        return [step.shift for step in self._longest.steps]

    @property
    def steps(self) -> int:
        return sum(map(width, self.shifts))

    @property
    def residual(self) -> float:
        return max(iteration.residual for iteration in self.iterations)

    def modes(self) -> Modes:
        """Collective."""
        if self._modes[0] != (state := (self.steps, self.target)):
            with self.plan.clock("spectrum"):
                modes = Modes.joined([it.modes() for it in self._open or self.iterations])
            self._modes = (state, modes)
        return self._modes[1]

    def sweeps(self, schedule: Schedule) -> Iterator[None]:
        """Collective. Yields after each sweep, so that callers can watch. May be called again."""
        try:
            while self._goes_on():
                for sweep in self.plan.solver.sweeps(next(schedule)):
                    room = (self._max_steps or _DEFAULT_MAX_STEPS) - self.steps
                    fitting = sum(end <= room for end in accumulate(map(width, sweep)))
                    if fitting:
                        sweep_together(self.plan, self._open, sweep[:fitting], self.target)
                        self._watch_stability()
                        yield
                    if fitting < len(sweep) and self.residual > self.target:
                        self.obstacle = STEP_LIMIT
                    if not self._goes_on():
                        break
        except SingularShift as failure:
            raise unstable(self.plan, failure.shift, marginal=not failure.shift.real) from None
        if self.obstacle:
            self.check_stability(3)

    def repeat_last_sweep(self) -> None:
        """Collective. Once more with the latest factorisations, whatever the target."""
        solver = self.plan.solver
        for sweep in solver.sweeps(list(solver.holder)[-self.plan.groups :]):
            sweep_together(self.plan, self.iterations, sweep, 0)

    def check_stability(self, count: int) -> None:
        """Collective. Follow up so many suspicious Ritz values."""
        for guess in suspects(self.modes(), self.plan.high)[:count]:
            refuse_if_unstable(self.plan, guess)

    @property
    def _longest(self) -> Iteration:
        return max(self.iterations, key=lambda iteration: len(iteration.steps))

    @property
    def _open(self) -> list[Iteration]:
        return [it for it in self.iterations if it.residual > self.target and not it.exhausted]

    def _goes_on(self) -> bool:
        if self.residual <= self.target or self.obstacle:
            return False
        columns = sum(it.columns + 2 * self.plan.groups * it.system.m for it in self.iterations)
        if not self._open:
            self.obstacle = ROUNDING
        elif not self.residual < _HOPELESS:
            self.obstacle = DIVERGENCE
        elif self.steps >= (self._max_steps or _DEFAULT_MAX_STEPS):
            self.obstacle = STEP_LIMIT
        elif not self.plan.make_room(columns):
            self.obstacle = MEMORY
        elif self._max_steps is None and self.plan.system.comm.bcast(self._stagnates()):
            self.obstacle = STAGNATION
        return not self.obstacle

    def _stagnates(self) -> bool:
        """Whether, at the rate of its second half, the run would take many times the limit."""
        steps = self.steps
        if steps < _PATIENCE:
            return False
        history = np.log([step.residual + 1e-300 for step in self._longest.steps])
        half = len(history) // 2
        earlier, later = history[half // 2 : half].min(), history[half:].min()
        rate = (earlier - later) / (steps / 2)
        return bool(later - np.log(self.target) > 10 * _DEFAULT_MAX_STEPS * rate)

    def _watch_stability(self) -> None:
        """ADI amplifies unstable modes and keeps marginal ones, so look when progress fails."""
        steps, residual = self._last_look
        grown = self.residual > 1e3 * residual
        if grown or self.steps >= max(2 * steps, 16):
            self._last_look = (self.steps, self.residual)
            if self.residual > 0.1 * residual:
                self.check_stability(1)
