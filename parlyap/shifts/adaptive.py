"""Shifts, real or complex, for whatever the residual still holds.

Each Ritz value has a deficit: the logarithm of its share of the residual over the target. A round
gives each group one shift and repeats it. The round that removes the most deficit per second
wins, so a factorisation is reused as long as that pays.
"""

import numpy as np

from parlyap.dense import Array
from parlyap.dense.modes import Modes, damping
from parlyap.parallel.agree import redundantly
from parlyap.shifts import Progress, Schedule
from parlyap.shifts.costs import Costs
from parlyap.shifts.plan import Plan

_REPEATS = (1, 2, 4, 8, 16)
_SWEEPS_PER_LOOK = 4
_KEPT_PER_GROUP = 8
_MAX_MODES = 200
_STALL = 0.8


def adaptive(progress: Progress, plan: Plan) -> Schedule:
    """Collective."""
    solver, before = plan.solver, np.inf
    while True:
        first = before == np.inf
        stalled, before = progress.residual > _STALL * before, progress.residual
        solver.keep_only(list(solver.holder)[-_KEPT_PER_GROUP * plan.groups :])
        # Looking at the modes costs a few steps, so a long run does it less often.
        length = max(_SWEEPS_PER_LOOK * plan.groups, min(len(progress.shifts) // 3, 24))
        costs = plan.costs.after(len(progress.shifts), plan.system, plan.groups)
        arguments = progress.modes(), progress.target, solver.holder, costs, plan.groups
        batch = redundantly(plan.system.comm, _batch, *arguments, length, stalled)
        if first:  # new shifts take over the analysis and the memory of the opening ones
            solver.keep_only(batch)
        yield batch or [complex(np.sqrt(plan.low * plan.high))]


def _batch(
    modes: Modes,
    target: float,
    holder: dict[complex, int],
    costs: Costs,
    groups: int,
    length: int,
    stalled: bool,
) -> list[complex]:
    upper = np.flatnonzero((modes.values.imag >= 0) & (modes.values != 0))
    upper = upper[np.argsort(-modes.weights[upper], kind="stable")[:_MAX_MODES]]
    if not upper.size:
        return []
    values = -abs(modes.values[upper].real) + 1j * modes.values[upper].imag
    values.real = np.minimum(values.real, -1e-12 * abs(values))
    # An unconverged Ritz value stands for the spectrum up to its neighbours.
    gaps = abs(values[:, None] - values) + np.diag(np.full(len(values), np.inf))
    reach = np.minimum(0.5 * gaps.min(axis=1), 0.2 * abs(values))
    blur = np.minimum(modes.errors[upper], reach)
    if stalled:  # aim as sharply as if the pencil were normal; a miss still improves the Ritz value
        blur *= blur / np.maximum(reach, 1e-300)
    weights = modes.weights[upper]
    floor = min(target / 8, weights.max() / 8) or 1e-300
    deficit = np.log(np.maximum(weights / floor, 1))

    shifts = np.array([*holder, *_candidates(values[deficit > 0], blur[deficit > 0])])
    owner = np.full(len(shifts), -1)
    owner[: len(holder)] = list(holder.values())
    gains = damping(values, shifts, blur)
    batch: list[complex] = []
    while deficit.any() and len(batch) < length:
        chosen, repeats = _best_round(shifts, owner, gains, deficit, costs, groups)
        if not chosen:
            break
        deficit = np.maximum(deficit - repeats * gains[chosen].sum(axis=0), 0)
        batch += [complex(shift) for shift in shifts[chosen]] * repeats
        if (owner[chosen] < 0).any():
            idle = [group for group in range(groups) if group not in owner[chosen]]
            new = [index for index in chosen if owner[index] < 0]
            owner[new] = idle[: len(new)]
    return batch


def _candidates(values: Array, blur: Array) -> list[complex]:
    """Mirror images, and shifts further from the axis, which damp less but more widely."""
    pairs = values.imag > 0.3 * -values.real
    real, imaginary = -values.real[pairs], values.imag[pairs]
    widths = (np.hypot(real, blur[pairs]), *(np.hypot(real, s * imaginary) for s in (0.1, 0.4)))
    shifts = np.concatenate([abs(values), *(width + 1j * imaginary for width in widths)])
    return [complex(shift) for shift in np.unique(shifts)]


def _best_round(
    shifts: Array, owner: Array, gains: Array, deficit: Array, costs: Costs, groups: int
) -> tuple[list[int], int]:
    held, real = owner >= 0, shifts.imag == 0
    setup = np.where(held, 0, np.where(real, costs.factor, costs.pair_factor))
    step = np.where(real, costs.solve, costs.pair_solve)
    # The groups work side by side, so a round is as slow as its dearest shift.
    kinds = {kind.tobytes(): kind for kind in (held & real, held, real, held | True) if kind.any()}
    best: tuple[float, list[int], int] = (0.0, [], 0)
    for repeats in _REPEATS:
        for kind in kinds.values():
            chosen, left, open_ = [], deficit, np.flatnonzero(kind)  # type: list[int], Array, Array
            while len(chosen) < groups and open_.size and left.any():
                remains = np.maximum(left - repeats * gains[open_], 0)
                pick = int(np.argmin(np.einsum("ij,ij->i", remains, remains)))
                index, left = int(open_[pick]), remains[pick]
                chosen.append(index)
                apart = abs(shifts - shifts[index]) > 0.2 * abs(shifts + shifts[index].conj())
                open_ = open_[(apart & ~(held & (owner == owner[index])))[open_]]
            seconds = setup[chosen].max() + repeats * step[chosen].max()
            rate = (np.linalg.norm(deficit) - np.linalg.norm(left)) / seconds
            if rate > best[0]:
                best = (rate, chosen, repeats)
    return best[1:]
