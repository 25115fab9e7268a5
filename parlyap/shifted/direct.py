"""The direct solver: MUMPS factorisations, in as many groups as time and memory favour."""

import numpy as np

from parlyap.errors import InputError
from parlyap.notices import counted, notify
from parlyap.parallel.clock import phase
from parlyap.parallel.resources import format_bytes, memory_per_rank, return_free_memory
from parlyap.shifted.costs import Costs, Workload
from parlyap.shifted.factorization import Estimates
from parlyap.shifted.form import ShiftedForm
from parlyap.shifted.memory import Footprint, memory_line
from parlyap.shifted.pool import Pool
from parlyap.shifted.separators import least_factor_entries
from parlyap.shifted.solver import Forecast, Forecaster, Limits

_MAX_GROUPS = 16  # the shifts of a larger sweep lie too close to be recombined
_GUESSED_BYTES_PER_ENTRY = 150  # of a 2D mesh's factor, for each entry of its matrix
# Blocking is tried only where there are more fronts than this share of the unknowns, and this many.
_MANY_FRONTS_SHARE, _MANY_FRONTS = 0.15, 300
# Beyond so many unknowns, with fewer entries a row, blocking is tried first to spare an analysis.
_MANY_ROWS, _THIN_ROW = 10_000, 12
_LONG_RUN = 100  # steps
_SOLVES_PER_FACTORIZATION = 8  # typical of a run
_SPARE_STEPS = 1.2  # runs outlast their forecast by up to a fifth
_STEP_PRICES = (2, 4, 8, 16, 32)
_HOPELESS_SHORTAGE = 0.75  # MUMPS's estimate of its memory errs upwards by up to a quarter
_BYTES_PER_FACTOR_ENTRY = 8
_MOST_FILL = 100  # times n^(4/3): no mesh in three dimensions has a larger factor
# Other orderings are analysed where a factorisation takes so many flops for each of the matrix's
# entries. That is in three dimensions, where it outweighs the analyses.
_DEAR_FACTORIZATION = 20_000
_MUCH_FASTER = 3  # the plan mentions the iterative solver if it is expected to be so
_SMALL_SHARE = 0.1  # of the memory; a Z below it is not what ends a run


class NoRoom(InputError):
    """The solver does not fit in the memory."""


def refuse_hopeless_size(form: ShiftedForm, work: Workload, limits: Limits) -> None:
    """Collective. Before MUMPS's analysis, which for a huge model takes long and may not fit."""
    memory, ranks = memory_per_rank(form.layout.comm, limits.max_memory), form.layout.ranks

    def need(factor_entries: float) -> float:
        size = _BYTES_PER_FACTOR_ENTRY * factor_entries * (1 if form.definite else 2)
        return Footprint.predict(work, form.entries, size, 1).total(1, 0)

    if need(_MOST_FILL * form.layout.n ** (4 / 3) + form.entries) > memory:
        with phase("analysis"):
            least = need(least_factor_entries(form.graph))
        if _HOPELESS_SHORTAGE * least > memory:
            raise NoRoom(
                f"the run needs about {format_bytes(least * ranks)} of memory or more, and has "
                f"{format_bytes(memory * ranks)}: raise --max-memory, or use more nodes"
            )


class DirectSolver(Pool):
    """A ``ShiftedSolver``. Collective throughout."""

    _cure = "use more nodes or fewer groups"

    def __init__(self, form: ShiftedForm, work: Workload, limits: Limits) -> None:
        self._work, self._has_iterated = work, limits.solver == "iterative"
        self._memory = memory_per_rank(form.layout.comm, limits.max_memory)
        self._options = _group_options(limits.groups, form.layout.ranks, work.distinct_shifts)
        self._iteration_gain = self._planned = 0.0
        self._step_price = 1.0
        """Short of memory, steps are priced so much higher, which trades them for shifts."""
        # The analysis itself needs groups, so their number is guessed first.
        guess = _GUESSED_BYTES_PER_ENTRY * form.entries
        roomy = [
            groups
            for groups in self._options
            if Footprint.predict(work, form.entries, guess, groups).total(1, 0) < self._memory
        ]
        super().__init__(form, max(roomy, default=self._options[0]))
        try:
            self._choose_elimination()
        except Exception:
            self.destroy()
            raise

    @property
    def costs(self) -> Costs:
        return self._costs(self.groups)

    def arrange(self, forecast: Forecaster) -> None:
        """Take the fastest number of groups that leaves room for a factorisation and for Z."""
        runs = {groups: forecast(self._costs(groups), groups) for groups in self._options}
        fitting = [groups for groups, run in runs.items() if self._fits(groups, run)]
        if not fitting:
            fitting = [self._options[0]]
            runs[fitting[0]] = self._shorter_run(fitting[0], forecast)
        fastest = min(fitting, key=lambda groups: runs[groups].seconds)
        self.regroup(fitting[-1] if self._work.distinct_shifts else fastest)
        if self._estimates.fronts > max(_MANY_FRONTS_SHARE * self.layout.n, _MANY_FRONTS):
            self.try_blocking(lambda estimates: self._adopt(estimates, runs[self.groups]))
        self.make_room(0)
        self._planned = self._need(self.groups, runs[self.groups])
        may_iterate = not self._work.distinct_shifts and self.layout.all(
            self.form.graph.diagonal != 0
        )
        if may_iterate and not self._has_iterated:
            iterating = forecast(Costs.of_iteration(self._work, self.form), 1).seconds
            self._iteration_gain = runs[self.groups].seconds / iterating

    def can_afford(self, shift: complex) -> bool:
        return self.size_of(shift) <= max(self.capacity, 1)

    def has_room_for(self, columns: float) -> bool:
        footprint = self.footprint(self.groups)
        fits = footprint.peak(1, columns) <= self._memory
        return fits or columns * footprint.column < _SMALL_SHARE * self._memory

    def make_room(self, columns: float) -> None:
        footprint = self.footprint(self.groups)
        self.capacity = (self._memory - footprint.total(0, columns)) / footprint.factorization
        if self._is_tight:
            return_free_memory()

    def release(self, only_if_tight: bool = False) -> None:
        tight = self._is_tight
        if tight or not (only_if_tight or self.keep_all):
            self.clear()
        if tight:
            return_free_memory()

    def describe(self) -> list[str]:
        size = format_bytes(self.footprint(self.groups).factorization)
        lines = [
            f"{self.kind} in {counted(self.groups, 'group')} on "
            f"{counted(self.layout.ranks, 'rank')}; a factorisation takes {size} on each",
            memory_line(self._planned, self._memory),
        ]
        if self._iteration_gain >= _MUCH_FASTER:
            lines += [f"--solver iterative may be about {self._iteration_gain:.0f} times as fast"]
        return lines

    def footprint(self, groups: int) -> Footprint:
        return Footprint.predict(self._work, self.form.entries, self._estimates.bytes, groups)

    @property
    def _is_tight(self) -> bool:
        """Whether fewer than two more factorisations would fit."""
        return self.capacity < len(self.held) / self.groups + 2

    def _choose_elimination(self) -> None:
        """Its blocks and its order, and so the estimates."""
        n, entries = self.layout.n, self.form.entries
        if n > _MANY_ROWS and entries < _THIN_ROW * n and self.try_blocking(self._adopt_if_flat):
            self._options = range(self.groups, self.groups + 1)
            return
        self._estimates = self.estimates()
        if self._estimates.flops > _DEAR_FACTORIZATION * entries:
            self.try_orderings(self._adopt_if_faster)

    def _costs(self, groups: int) -> Costs:
        ranks = self.layout.ranks // groups
        costs = Costs.predict(self._work, self.form.entries, self._estimates, self.definite, ranks)
        return costs.with_steps_dearer(self._step_price)

    def _need(self, groups: int, run: Forecast, factorizations: int = 1) -> float:
        columns = _SPARE_STEPS * run.steps * self._work.width
        return self.footprint(groups).peak(factorizations, columns)

    def _fits(self, groups: int, run: Forecast, factorizations: int = 1) -> bool:
        return self._need(groups, run, factorizations) <= self._memory

    def _adopt_if_flat(self, blocked: Estimates) -> bool:
        """Blocking pays on a mesh in one or two dimensions. With ample memory that settles it."""
        self._estimates = blocked
        need = self.footprint(self.groups).total(2, _LONG_RUN * self._work.width)
        return blocked.flops < _DEAR_FACTORIZATION * self.form.entries and need < self._memory

    def _adopt_if_faster(self, estimates: Estimates) -> bool:
        if estimates.flops < self._estimates.flops:
            self._estimates = estimates
        return self._estimates is estimates

    def _adopt(self, estimates: Estimates, run: Forecast) -> bool:
        """Take other estimates, if they promise less time and leave memory to spare."""

        def seconds_per_shift() -> float:
            return self.costs.factor + _SOLVES_PER_FACTORIZATION * self.costs.solve

        present, before = self._estimates, seconds_per_shift()
        self._estimates = estimates
        if seconds_per_shift() < before and self._fits(self.groups, run, factorizations=2):
            return True
        self._estimates = present
        return False

    def _shorter_run(self, groups: int, forecast: Forecaster) -> Forecast:
        """A run with more shifts and so fewer columns, since the fastest does not fit."""
        for price in _STEP_PRICES:
            self._step_price = price
            run = forecast(self._costs(groups), groups)
            if self._fits(groups, run):
                return run
        ranks = self.layout.ranks
        shortage = (
            f"the run needs about {format_bytes(self._need(groups, run) * ranks)} of memory with "
            f"{counted(groups, 'group')}, and has {format_bytes(self._memory * ranks)}"
        )
        if _HOPELESS_SHORTAGE * self.footprint(groups).total(1, 0) > self._memory:
            raise NoRoom(f"{shortage}: raise --max-memory, or {self._cure}")
        notify(f"{shortage}; it keeps one factorisation a group, and may stop early")
        return run


def _group_options(groups: int | str, ranks: int, distinct_shifts: int | None) -> range:
    if groups == "auto":
        return range(1, min(ranks, distinct_shifts or ranks, _MAX_GROUPS) + 1)
    if not isinstance(groups, int | np.integer) or not 1 <= groups <= ranks:
        raise InputError(f"groups must be auto or from 1 to the {ranks} ranks, not {groups!r}")
    return range(groups, groups + 1)
