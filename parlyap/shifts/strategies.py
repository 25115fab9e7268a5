"""The strategies that ``--shifts`` names, as schedules."""

from itertools import chain

import numpy as np

from parlyap.dense import Array
from parlyap.dense.modes import damping
from parlyap.dense.sylvester import with_conjugates
from parlyap.notices import counted
from parlyap.parallel.agree import redundantly
from parlyap.parallel.spectrum import outer_ritz_values, ritz_values
from parlyap.shifts import Progress, Schedule
from parlyap.shifts.adaptive import adaptive
from parlyap.shifts.given import cyclic
from parlyap.shifts.ladder import ladder
from parlyap.shifts.plan import Plan

_PROJECTION_SHIFTS = 6


def schedule(shifts: str | list[complex], progress: Progress, plan: Plan, adi: bool) -> Schedule:
    """Collective. For auto, projection or a list. Announces the plan."""
    if shifts == "auto":
        cycle = plan.cycle(progress.target)
        plan.announce(
            f"{counted(len(cycle.shifts), 'shift')} for |λ| from {plan.low:.2g} to "
            f"{plan.high:.2g}, about {cycle.steps} steps, revised as the run goes"
        )
        # RKSM beats ADI's rate by an unknown margin, so its repeats cannot be laid out in advance.
        opening = ladder(progress, plan) if adi else [cycle.shifts] * (not progress.shifts)
        return chain(opening, adaptive(progress, plan))
    if isinstance(shifts, str):
        plan.announce("projection shifts, each used once")
        return _projection(progress, plan)
    plan.announce(f"{counted(len(with_conjugates(shifts)), 'shift')} in a cycle")
    return cyclic(shifts, len(progress.shifts))


def wachspress(plan: Plan, target: float) -> list[complex]:
    """Collective. Optimal shifts for the interval that holds the eigenvalues' magnitudes."""
    plan.low = min(float(abs(_inner_ritz_values(plan, 8)).min()), plan.high / 4)
    return plan.cycle(target).shifts


def penzl(plan: Plan, target: float) -> list[complex]:
    """Collective. Penzl's heuristic: a greedy minimax choice among Ritz values of both ends."""
    system = plan.system
    with plan.clock("spectrum"):
        outer = outer_ritz_values(system.A, system.E, 30, plan.solver.symmetric)
    values = np.concatenate([outer, _inner_ritz_values(plan, 20)])
    count = max(2 * len(plan.cycle(target).shifts), 10)
    return redundantly(system.comm, _minimax, mirrored(values), count)


def mirrored(values: Array) -> Array:
    """Ritz values as shifts: in the open right half plane, and one for each pair."""
    size = abs(values)
    imaginary = np.where(abs(values.imag) > 1e-8 * size, values.imag, 0)
    return (np.maximum(abs(values.real), 1e-12 * size) + 1j * imaginary)[
        (imaginary >= 0) & (size > 0)
    ]


def _inner_ritz_values(plan: Plan, steps: int) -> Array:
    system, solver = plan.system, plan.solver
    with plan.clock("spectrum"):
        inverse = ritz_values(
            system.layout, lambda X: solver.solve([0j], [(system.E @ X, False)])[0], steps
        )
    solver.keep_only([])
    return system.comm.bcast(1 / inverse[inverse != 0])


def _minimax(shifts: Array, count: int) -> list[complex]:
    gains = damping(-shifts, shifts)
    chosen = [int(gains.min(axis=1).argmax())]
    while len(chosen) < min(count, len(shifts)):
        chosen.append(int(gains[chosen].sum(axis=0).argmin()))
    return [complex(shift) for shift in shifts[list(dict.fromkeys(chosen))]]


def _projection(progress: Progress, plan: Plan) -> Schedule:
    """The Ritz values of the latest iterates that carry the most residual."""
    while True:
        modes = progress.modes()
        heaviest = mirrored(modes.values[np.argsort(-modes.weights, kind="stable")])
        batch = heaviest[:_PROJECTION_SHIFTS] if heaviest.size else [np.sqrt(plan.low * plan.high)]
        for sweep in plan.solver.sweeps(map(complex, batch)):
            plan.solver.keep_only([])
            yield sweep
