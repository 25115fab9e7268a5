"""Real shifts for an interval whose lower end shows only as the iteration goes on.

ADI steps commute, so a cycle of shifts may as well be taken in stages: one shift a group,
repeated as often as the cycle would. A group then needs one analysis and the memory of one
factorisation. Going from the largest shifts down, each stage's iterates sharpen the estimate of
the smallest eigenvalue, in time for the stages that depend on it.
"""

import numpy as np

from parlyap.dense.modes import Modes, damping
from parlyap.parallel.agree import redundantly
from parlyap.shifts import Progress, Schedule
from parlyap.shifts.costs import Costs
from parlyap.shifts.plan import Plan
from parlyap.shifts.wachspress import Cycle, candidates, fastest, spectrum_grid

_RITZ_MARGIN = 1.7  # Ritz values err upwards, and too high an estimate costs most
_MAX_REPEATS = 64
_WIDEST_SPECTRUM = 1e18


def ladder(progress: Progress, plan: Plan) -> Schedule:
    """Collective. Ends when a real spectrum would have converged."""
    low = plan.low
    rest: list[complex] = []
    while True:
        if progress.shifts:
            lowest = _lowest(progress.modes(), progress.target) / _RITZ_MARGIN
            # After the last stage a small miss is cheaper to mend with the shifts at hand.
            if lowest < low / (1.2 if rest else 10) and low > plan.high / _WIDEST_SPECTRUM:
                low = max(lowest, low / 1e4)
        state = progress.shifts, progress.residual, progress.target
        arguments = low, plan.high, rest, *state, plan.costs, plan.groups
        cycle = redundantly(plan.system.comm, _remaining_cycle, *arguments)
        if cycle is None:
            return
        stage, rest = cycle.shifts[: plan.groups], cycle.shifts[plan.groups :]
        plan.solver.keep_only(stage)
        yield stage * min(cycle.repeats, _MAX_REPEATS)


def _lowest(modes: Modes, target: float) -> float:
    """The smallest Ritz value that matters and that a real shift can do something about."""
    values = modes.values
    relevant = (modes.weights > target) & (abs(values.imag) < 4 * -values.real)
    return float(abs(values[relevant]).min(initial=np.inf))


def _remaining_cycle(
    low: float,
    high: float,
    planned: list[complex],
    used: list[complex],
    residual: float,
    target: float,
    costs: Costs,
    groups: int,
) -> Cycle | None:
    grid = spectrum_grid(low, high)
    left = -damping(grid, np.array(used)).sum(axis=0)
    deficit = np.minimum(left, np.log(residual)) - np.log(target)
    # Far above the last stage, small shifts would take many steps over the last small deficit.
    deficit[-grid > min(map(abs, used), default=np.inf)] -= 1
    if deficit.max() < (0.1 if planned else 0.2) * -np.log(target):
        return None
    top = -grid[deficit > 0].min()
    tops = np.array([top])
    if used:  # the last stage has done part of the work above some point
        tops = np.geomspace(max(-grid[deficit > 0.8 * deficit.max()].min(), 1.5 * low), top, 4)
    options = [shifts for top in tops for shifts in candidates(low, max(top, 1.5 * low), groups)]
    return fastest([planned] * bool(planned) + options, grid, deficit, costs, groups)
