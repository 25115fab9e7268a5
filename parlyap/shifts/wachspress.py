"""Optimal real shifts for an interval, and the number of them that takes the least time.

The shifts are those of E. L. Wachspress, The ADI Model Problem (1995). More of them need fewer
steps, but each costs a factorisation.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ellipj, ellipkm1

from parlyap.dense import Array
from parlyap.dense.modes import damping
from parlyap.shifted.costs import Costs
from parlyap.shifts.acceleration import extra_damping
from parlyap.shifts.spectrum import Spectrum

_NEGLIGIBLE_GAIN = 1.02  # more shifts must save this much time
_NARROWEST = 0.9  # of low / high; at 1 all shifts would coincide
_GRID_POINTS, _GRID_DENSITY = 20, 8  # at least, and for each factor of e: several between shifts
_SPARE_REPEAT = 0.1  # the forecast is for the worst mode, so this part of a repeat is not needed
_ENDLESS = 1e6  # repeats


@dataclass(frozen=True)
class Cycle:
    """Shifts, from the largest down, each to be used ``repeats`` times."""

    shifts: list[complex]
    repeats: int
    seconds: float

    @property
    def steps(self) -> int:
        return len(self.shifts) * self.repeats


def wachspress_shifts(low: float, high: float, count: int) -> list[complex]:
    """The shifts that damp [low, high] most evenly, from the largest down."""
    ratio = min(low / high, _NARROWEST) ** 2
    u = (np.arange(count) + 0.5) / count
    # dn is accurate only on the first half of its quarter period; σ σ' = low·high gives the rest.
    dn = ellipj(np.minimum(u, 1 - u) * ellipkm1(ratio), 1 - ratio)[2]
    return [complex(shift) for shift in high * np.where(u <= 0.5, dn, ratio**0.5 / dn)]


def spectrum_grid(low: float, high: float) -> Array:
    """Magnitudes that stand for all eigenvalues in the interval."""
    return np.geomspace(low, high, _GRID_POINTS + int(_GRID_DENSITY * np.log(high / low)))


def candidates(low: float, high: float, groups: int) -> list[list[complex]]:
    """Sets of shifts that keep all groups busy, up to one for each factor of 2 in the interval."""
    most = max(int(np.log2(high / low)), groups, 2)
    return [wachspress_shifts(low, high, count) for count in range(groups, most + 1, groups)]


def fastest(
    options: list[list[complex]],
    grid: Array,
    needed: Array | float,
    costs: Costs,
    groups: int,
    accelerated: bool,
) -> Cycle:
    """The set of shifts that soonest gives the needed damping all over the grid.

    ``accelerated`` counts on Galerkin's correction at the end.
    """
    cycles = []
    for shifts in options:
        per_cycle = damping(-grid, np.array(shifts)).sum(axis=0)
        if accelerated:
            per_cycle = per_cycle + extra_damping(per_cycle, 1)
        repeats = int(np.clip(np.ceil((needed / per_cycle).max() - _SPARE_REPEAT), 1, _ENDLESS))
        sweeps = int(np.ceil(len(shifts) / groups))
        cycles.append(Cycle(shifts, repeats, sweeps * (costs.factor + repeats * costs.solve)))
    limit = _NEGLIGIBLE_GAIN * min(cycle.seconds for cycle in cycles)
    good = (cycle for cycle in cycles if cycle.seconds <= limit)
    return min(good, key=lambda cycle: (len(cycle.shifts), cycle.seconds))


def fastest_cycle(
    spectrum: Spectrum, target: float, costs: Costs, groups: int, accelerated: bool = False
) -> Cycle:
    """The real shifts that are expected to reach the target soonest."""
    low, high = spectrum.low, spectrum.high
    options = candidates(low, high, groups)
    return fastest(options, spectrum_grid(low, high), -np.log(target), costs, groups, accelerated)
