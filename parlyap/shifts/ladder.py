"""Real shifts for an interval whose lower end shows only as the iteration goes on.

ADI steps commute, so a cycle of shifts may as well be taken in stages: one shift a group,
repeated as often as the cycle would. A group then needs one analysis and the memory of one
factorisation. Going from the largest shifts down, each stage's iterates sharpen the estimate of
the smallest eigenvalue, in time for the stages that depend on it.
"""

import numpy as np

from parlyap.dense.modes import Modes, damping
from parlyap.shifted.costs import Costs
from parlyap.shifted.solver import ShiftedSolver
from parlyap.shifts import Progress, Schedule
from parlyap.shifts.acceleration import extra_damping_so_far
from parlyap.shifts.spectrum import Spectrum
from parlyap.shifts.wachspress import Cycle, candidates, fastest, spectrum_grid

_RITZ_EXCESS = 1.7  # Ritz values err upwards, and too high an estimate costs most
_WORTH_REPLANNING = 1.2  # a smaller drop of the lower end changes the shifts too little
_WORTH_ANOTHER_STAGE = 10  # after the last one; the shifts at hand mend a smaller miss sooner
_LARGEST_DROP = 1e4  # in one stage, lest one stray Ritz value stretch the plan
_WIDEST_SPECTRUM = 1e18  # a marginal mode would draw the shifts down for ever
_MAX_REPEATS = 64  # then the plan is revised
_REAL_ENOUGH = 4  # of |Im λ / Re λ|; beyond it a real shift hardly damps
# The ladder ends when no mode lacks more than this share of the digits, with and without stages
# to come. Adaptive shifts finish that more cheaply, on the factorisations at hand.
_LAST_SHARE_PLANNED, _LAST_SHARE = 0.1, 0.2
# Modes above the smallest shift so far may stay a factor e above the target, since smaller shifts
# would take many steps over that. The correction's share is forecast stage by stage, and the sum
# is up to e³ too hopeful between two stages. That gap must not draw all later shifts towards it.
# Only for a definite pencil is the forecast good enough to rely on that.
_FORGIVEN, _FORGIVEN_IF_ACCELERATED = 1.0, 3.0
_BULK = 0.8  # of the largest need; the next shifts reach at least the modes that need this much
_UPPER_ENDS = 4  # that are tried for them
_LEAST_RUNG = 1.5  # of an interval's high / low


def ladder(
    progress: Progress, solver: ShiftedSolver, spectrum: Spectrum, accelerated: bool = False
) -> Schedule:
    """Collective. Ends when a real spectrum would have converged.

    ``accelerated`` counts on Galerkin's correction at the end.
    """
    planned: list[complex] = []
    forgiven = _FORGIVEN_IF_ACCELERATED if accelerated and solver.definite else _FORGIVEN
    while True:
        if spectrum.of_closed_loop and _is_below_all_modes(progress):
            return
        if progress.shifts and spectrum.low > spectrum.high / _WIDEST_SPECTRUM:
            lowest = _lowest(progress.modes(), progress.target) / _RITZ_EXCESS
            if lowest < spectrum.low / (_WORTH_REPLANNING if planned else _WORTH_ANOTHER_STAGE):
                spectrum = spectrum.with_low(max(lowest, spectrum.low / _LARGEST_DROP))
        cycle = progress.system.layout.redundantly(
            _remaining_cycle,
            spectrum,
            planned,
            progress,
            solver.costs,
            solver.groups,
            accelerated,
            forgiven,
        )
        if cycle is None:
            return
        stage, planned = cycle.shifts[: solver.groups], cycle.shifts[solver.groups :]
        solver.keep_only(stage)
        yield stage * min(cycle.repeats, _MAX_REPEATS)


def _is_below_all_modes(progress: Progress) -> bool:
    if not progress.shifts:
        return False
    modes = progress.modes()
    slowest = abs(modes.values[modes.weights > progress.target]).min(initial=np.inf)
    return bool(min(map(abs, progress.shifts)) < slowest * _RITZ_EXCESS)


def _lowest(modes: Modes, target: float) -> float:
    """The smallest Ritz value that matters and that a real shift can do something about."""
    values = modes.values
    relevant = (modes.weights > target) & (abs(values.imag) < _REAL_ENOUGH * -values.real)
    return float(abs(values[relevant]).min(initial=np.inf))


def _remaining_cycle(
    spectrum: Spectrum,
    planned: list[complex],
    progress: Progress,
    costs: Costs,
    groups: int,
    accelerated: bool,
    forgiven: float,
) -> Cycle | None:
    """The planned shifts or new ones, whichever finish sooner; None if little is left to do."""
    low, used, residual, target = spectrum.low, progress.shifts, progress.residual, progress.target
    grid = spectrum_grid(low, spectrum.high)
    # No mode holds more than the damping so far has left of it, nor more than the whole residual.
    log_residual = np.minimum(-damping(-grid, np.array(used)).sum(axis=0), np.log(residual))
    needed = log_residual - np.log(target)
    if accelerated:
        needed -= extra_damping_so_far(grid, used)
    needed[grid > min(map(abs, used), default=np.inf)] -= forgiven
    if needed.max() < (_LAST_SHARE_PLANNED if planned else _LAST_SHARE) * -np.log(target):
        return None
    upper_ends = np.array([grid[needed > 0].max()])
    if used:  # the last stage has done part of the work above some point
        bulk = max(grid[needed > _BULK * needed.max()].max(), _LEAST_RUNG * low)
        upper_ends = np.geomspace(bulk, upper_ends[0], _UPPER_ENDS)
    options = [planned] if planned else []
    for end in upper_ends:
        options += candidates(low, max(end, _LEAST_RUNG * low), groups)
    return fastest(options, grid, needed, costs, groups, accelerated)
