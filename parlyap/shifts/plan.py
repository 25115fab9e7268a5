"""The plan of a run: groups, shifts and memory, and the shifted solver that carries it out."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from parlyap.errors import InputError
from parlyap.notices import Notices, counted, logger
from parlyap.parallel.agree import redundantly
from parlyap.parallel.clock import Clock
from parlyap.parallel.factorization import Estimates
from parlyap.parallel.resources import (
    format_bytes,
    limited_blas_threads,
    memory_per_rank,
    return_free_memory,
)
from parlyap.parallel.shifted import ShiftedSolver
from parlyap.parallel.spectrum import outer_ritz_values, smallest_magnitude
from parlyap.shifts.costs import Costs, Footprint
from parlyap.shifts.wachspress import Cycle, fastest_cycle
from parlyap.system import System

_MAX_GROUPS = 16  # the shifts of a larger sweep lie too close to be recombined
_GUESSED_BYTES_PER_ENTRY = 150
_FEW_FRONTS = 300
_SPARE_STEPS = 1.2
_THRIFTS = (2, 4, 8, 16, 32)


class Plan:
    """Chosen from MUMPS's estimates, the spectrum and the memory at hand. Collective throughout."""

    def __init__(
        self, system: System, solver: ShiftedSolver, memory: int, width: int, notices: Notices
    ) -> None:
        self.system = system
        self.solver = solver
        self.clock = solver.clock
        self.notices = notices
        self._memory, self._width = memory, width
        self._thrift = 1.0
        """Short of memory, steps are priced so much higher, which trades them for shifts."""
        with self.clock("spectrum"):
            outer = outer_ritz_values(system.A, system.E, 8, solver.symmetric)
        self._estimates = solver.estimates()
        self.high: float = system.comm.bcast(1.1 * float(abs(outer).max())) or 1.0
        # The small end matters at the outset only where factorisations are dear, and so few.
        product = 3e-9 * system.A.nnz + 2e-8 * system.n
        steps = int(np.clip(0.1 * self._costs(system.comm.size).factor / product, 8, 80))
        with self.clock("spectrum"):
            low = smallest_magnitude(system.A, system.E, steps, solver.definite)
        usable = 1e-12 * self.high < low < np.inf
        self.low: float = system.comm.bcast(min(low, self.high / 4) if usable else self.high / 1e3)

    @property
    def groups(self) -> int:
        return self.solver.groups.count

    @property
    def costs(self) -> Costs:
        return self._costs(self.groups)

    @property
    def is_tight(self) -> bool:
        """Whether little memory is left beside the factorisations."""
        return self.solver.capacity < len(self.solver.holder) / self.groups + 2

    def cycle(self, target: float, groups: int | None = None) -> Cycle:
        """The real shifts that are expected to reach the target soonest."""
        groups = groups or self.groups
        arguments = self.low, self.high, target, self._costs(groups), groups
        return redundantly(self.system.comm, fastest_cycle, *arguments)

    def choose_groups(self, options: range, target: float, shifts_known: bool) -> None:
        """Take the fastest number of groups that leaves room for a factorisation and for Z."""
        cycles = {groups: self.cycle(target, groups) for groups in options}
        fitting = [g for g in options if self._need(g, cycles[g]) <= self._memory]
        if not fitting:
            fitting = [options[0]]
            cycles[options[0]] = self._economize(options[0], target)
        fastest = min(fitting, key=lambda groups: cycles[groups].seconds)
        self.solver.regroup(fitting[-1] if shifts_known else fastest)
        if self._estimates.fronts > max(0.15 * self.system.n, _FEW_FRONTS):
            self.solver.try_blocking(lambda estimates: self._adopt(estimates, cycles[self.groups]))
        self.make_room(0)

    def make_room(self, columns: float) -> bool:
        """Keep only the factorisations that fit beside so many columns. Does even one fit?"""
        footprint = self._footprint(self.groups)
        free = self._memory - footprint.total(0, columns)
        self.solver.capacity = free / footprint.factorization
        if self.is_tight:
            return_free_memory()
        fits = footprint.peak(1, columns) <= self._memory
        return fits or columns * footprint.column < 0.1 * self._memory

    def announce(self, shifts: str) -> None:
        ranks, footprint = self.system.comm.size, self._footprint(self.groups)
        logger.info(
            f"plan: {shifts}; {counted(self.groups, 'group')} on {counted(ranks, 'rank')}; "
            f"{self.solver.kind}, "
            f"{format_bytes(footprint.factorization)} a factorisation on a rank with "
            f"{format_bytes(self._memory)}"
        )

    def timings(self) -> dict[str, float]:
        """Seconds by phase so far, averaged over the ranks."""
        readings = self.system.comm.allgather(self.clock.read())
        phases = sorted({phase for reading in readings for phase in reading})
        return {phase: float(np.mean([r.get(phase, 0) for r in readings])) for phase in phases}

    def _adopt(self, estimates: Estimates, cycle: Cycle) -> bool:
        """Take other estimates, if they promise less time and leave memory to spare."""
        present, before = self._estimates, self.costs
        self._estimates = estimates
        faster = self.costs.factor + 8 * self.costs.solve < before.factor + 8 * before.solve
        if not faster or self._need(self.groups, cycle, 2) > self._memory:
            self._estimates = present
        return self._estimates is estimates

    def _costs(self, groups: int) -> Costs:
        ranks = self.system.comm.size // groups
        costs = Costs.predict(self.system, self._estimates, self.solver.definite, ranks)
        return costs.with_steps_dearer(self._thrift)

    def _footprint(self, groups: int) -> Footprint:
        return Footprint.predict(self.system, self._estimates.bytes, groups, self._width)

    def _need(self, groups: int, cycle: Cycle, factorizations: int = 1) -> float:
        columns = _SPARE_STEPS * cycle.steps * self._width
        return self._footprint(groups).peak(factorizations, columns)

    def _economize(self, groups: int, target: float) -> Cycle:
        """A cycle with more shifts and so fewer columns, if the fastest does not fit."""
        for thrift in _THRIFTS:
            self._thrift = thrift
            cycle = self.cycle(target, groups)
            if self._need(groups, cycle) <= self._memory:
                return cycle
        self._report_shortage(groups, self._need(groups, cycle))
        return cycle

    def _report_shortage(self, groups: int, needed: float) -> None:
        ranks = self.system.comm.size
        shortage = (
            f"the run needs about {format_bytes(needed * ranks)} of memory with "
            f"{counted(groups, 'group')}, and has {format_bytes(self._memory * ranks)}"
        )
        if 0.75 * self._footprint(groups).total(1, 0) > self._memory:
            raise InputError(f"{shortage}: raise --max-memory, or use more nodes or fewer groups")
        self.notices.add(f"{shortage}; it keeps one factorisation a group, and may stop early")


@contextmanager
def planned(
    system: System,
    groups: int | str = "auto",
    max_memory: str | float | None = None,
    target: float = 1e-10,
    distinct_shifts: int | None = None,
    width: int | None = None,
    notices: Notices | None = None,
) -> Iterator[Plan]:
    """Collective. A plan for one job on the system; its factorisations end with the block.

    ``distinct_shifts`` is their number if it is known, ``width`` that of the right-hand sides.
    """
    clock, ranks, width = Clock(), system.comm.size, width or system.m
    memory = memory_per_rank(system.comm, max_memory)
    if groups == "auto":
        options = range(1, min(ranks, distinct_shifts or ranks, _MAX_GROUPS) + 1)
    elif isinstance(groups, int | np.integer) and 1 <= groups <= ranks:
        options = range(groups, groups + 1)
    else:
        raise InputError(f"groups must be auto or from 1 to the {ranks} ranks, not {groups!r}")
    # The analysis itself needs groups, so their number is guessed first.
    guess = _GUESSED_BYTES_PER_ENTRY * system.A.nnz
    roomy = [g for g in options if Footprint.predict(system, guess, g, width).total(1, 0) < memory]
    with limited_blas_threads():
        solver = ShiftedSolver(system.A, system.E, max(roomy, default=options[0]), clock)
        try:
            plan = Plan(system, solver, memory, width, Notices() if notices is None else notices)
            plan.choose_groups(options, target, distinct_shifts is not None)
            yield plan
        finally:
            solver.destroy()
