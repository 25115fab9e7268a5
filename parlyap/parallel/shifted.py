"""Solves with A − σE for many shifts: one shift per group at a time, each factorised once."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from parlyap.dense import Array
from parlyap.dense.sylvester import cancellation, width
from parlyap.parallel.agree import together
from parlyap.parallel.clock import Clock
from parlyap.parallel.factorization import Estimates, Factorization, SingularShift
from parlyap.parallel.groups import Groups
from parlyap.parallel.matrix import SparseMatrix
from parlyap.parallel.pencil import Pencil
from parlyap.parallel.stack import COMPLEX_BUILD, require_mumps, user_options

_MAX_CANCELLATION = 50.0


class ShiftedSolver:
    """A pool of factorisations, spread over groups of ranks. Every method is collective.

    Each rank knows which group holds which shift, so the bookkeeping needs no messages.
    """

    def __init__(self, A: SparseMatrix, E: SparseMatrix, groups: int, clock: Clock) -> None:
        require_mumps()
        self.layout = A.layout
        self.clock = clock
        self.factorizations = 0
        self.capacity = np.inf
        """How many real factorisations a group may keep; it always keeps one."""
        self.keep_all = False
        """Set this if all shifts will be needed once more."""
        self.holder: dict[complex, int] = {}
        """The group of each factorised shift, least recently used first."""
        self._own: dict[complex, Factorization] = {}
        self._spare: list[Factorization] = []
        self._A, self._E = A, E
        self.symmetric = A.is_symmetric() and E.is_symmetric()
        self.definite = self.symmetric and A.layout.all((E.diagonal > 0) & (A.diagonal < 0))
        """Whether σE − A is taken for positive definite; a factorisation may disprove it."""
        self._pencil: Pencil
        self._split(groups)

    @property
    def kind(self) -> str:
        """The factorisation, or the preconditioner that the user chose instead."""
        chosen = user_options().get("parlyap_pc_type") or ("cholesky" if self.definite else "lu")
        return {"cholesky": "Cholesky", "lu": "LU"}.get(chosen, chosen)

    def regroup(self, groups: int) -> None:
        if groups != self.groups.count:
            self.destroy()
            self._split(groups)

    def estimates(self) -> Estimates:
        """MUMPS's analysis of the pattern, by the first group."""
        if self.kind not in ("Cholesky", "LU"):
            entries = 3.0 * (self._A.nnz + self._E.nnz)  # no analysis fits an iterative solver
            return Estimates(
                flops=1e3 * entries, entries=20 * entries, fronts=0, bytes=12 * entries
            )
        return self._analyse(self._pencil)

    def try_blocking(self, is_better: Callable[[Estimates], bool]) -> None:
        """Eliminate unknowns in blocks from now on, if the estimates for that are accepted."""
        if self.groups.count == self.layout.comm.size and not user_options():
            with self.clock("analysis"), together(self.layout.comm):
                blocked = self._pencil.blocked()
            if is_better(self._analyse(blocked)):
                self._pencil = blocked

    def size_of(self, shift: complex) -> float:
        """The memory of a factorisation, in real ones."""
        return (2 if self.definite else 1) * (1 if COMPLEX_BUILD else 4) if shift.imag else 1

    def sweeps(
        self, shifts: Iterable[complex], max_cancellation: float = _MAX_CANCELLATION
    ) -> Iterator[list[complex]]:
        """Cut a sequence into sweeps that the groups can solve at once. Solve each in its turn.

        Shifts so close that recombining their solves would lose digits go into different sweeps.
        """
        sweep: list[complex] = []
        for shift in shifts:
            if sweep and not self._joins(shift, sweep, max_cancellation):
                yield sweep
                sweep = []
            sweep.append(shift)
        if sweep:
            yield sweep

    def solve(self, sweep: Sequence[complex], sides: Sequence[tuple[Array, bool]]) -> list[Array]:
        """For each (B, transposed): the blocks (A − σE)⁻¹ B of a concurrent sweep, side by side.

        A complex shift gives two blocks, its real and its imaginary part.
        """
        self._factorize(sweep)
        sources = [self.holder[shift] for shift in sweep]
        mine = next((self._own[shift] for shift in sweep if shift in self._own), None)
        if self.symmetric and len(sides) > 1:  # one pass through the factor serves all
            joined = self._solve(mine, sweep, sources, np.hstack([B for B, _ in sides]), False)
            side = np.repeat(np.arange(len(sides)), [B.shape[1] for B, _ in sides])
            side = np.tile(side, sum(map(width, sweep)))
            return [joined[:, side == index] for index in range(len(sides))]
        return [self._solve(mine, sweep, sources, B, transposed) for B, transposed in sides]

    def keep_only(self, shifts: Iterable[complex]) -> None:
        """Give up all other factorisations; the next new shifts take over their analyses."""
        wanted = set(self.holder if self.keep_all else shifts)
        for shift in [shift for shift in self.holder if shift not in wanted]:
            self._release(shift)

    def clear(self) -> None:
        """Free the memory of all factorisations."""
        for shift in list(self.holder):
            self._release(shift)
        self._drop_spares()

    def destroy(self) -> None:
        self.clear()
        self.groups.destroy()

    def _analyse(self, pencil: Pencil) -> Estimates:
        with self.clock("analysis"), together(self.layout.comm):
            probe = Factorization(pencil, False, self.definite)
            estimates = probe.analyse() if self.groups.index == 0 else None
        return self.layout.comm.bcast(estimates)

    def _joins(self, shift: complex, sweep: list[complex], max_cancellation: float) -> bool:
        busy = [self.holder[other] for other in sweep if other in self.holder]
        if len(sweep) == self.groups.count or shift in sweep or self.holder.get(shift) in busy:
            return False
        if max_cancellation == np.inf:
            return True
        return self.layout.comm.bcast(cancellation([*sweep, shift]) <= max_cancellation)

    def _split(self, groups: int) -> None:
        with self.clock("communication"):
            self.groups = Groups(self.layout, groups)
            rows = self.groups.spread(sp.csr_matrix(self._A.local() + 1j * self._E.local()))
            self._pencil = Pencil(self.groups.layout, rows)

    def _solve(
        self,
        mine: Factorization | None,
        sweep: Sequence[complex],
        sources: list[int],
        B: Array,
        transposed: bool,
    ) -> Array:
        with self.clock("communication"):
            X = self.groups.spread(B)
            with together(self.layout.comm), self.clock("solves"):
                X = mine.solve(X, transposed) if mine else X
            return self.groups.collect(X, sources, [width(shift) * B.shape[1] for shift in sweep])

    def _factorize(self, sweep: Sequence[complex]) -> None:
        new = [shift for shift in sweep if shift not in self.holder]
        for shift in sweep:
            if shift not in new:
                self.holder[shift] = self.holder.pop(shift)
        if not new:
            return
        busy = {self.holder[shift] for shift in sweep if shift not in new}
        idle = sorted(set(range(self.groups.count)) - busy, key=lambda g: (self._load(g), g))
        for shift, group in zip(new, idle, strict=False):
            while self._load(group) and self._load(group) + self.size_of(shift) > self.capacity:
                self._release(next(old for old, holder in self.holder.items() if holder == group))
            self.holder[shift] = group
        self.factorizations += len(new)
        try:
            with self.clock("factorization"), together(self.layout.comm):
                for shift in new:
                    if self.holder[shift] == self.groups.index:
                        self._own[shift] = self._instance(shift)
                        self._own[shift].factorize(shift)
        except SingularShift as failure:
            self.clear()
            if not self.definite or failure.shift.imag:
                raise
            self.definite = False  # try LU
            self._factorize(sweep)

    def _instance(self, shift: complex) -> Factorization:
        paired = bool(shift.imag)
        fitting = [spare for spare in self._spare if spare.paired == paired]
        if fitting:
            self._spare.remove(fitting[0])
        spare_size = sum(self.size_of(1j * spare.paired) for spare in self._spare)
        if self._load(self.groups.index) + spare_size > self.capacity:
            self._drop_spares()
        if fitting:
            return fitting[0]
        return Factorization(self._pencil, paired, self.definite)

    def _load(self, group: int) -> float:
        return sum(self.size_of(shift) for shift, holder in self.holder.items() if holder == group)

    def _release(self, shift: complex) -> None:
        del self.holder[shift]
        if shift in self._own:
            self._spare.append(self._own.pop(shift))

    def _drop_spares(self) -> None:
        while self._spare:
            self._spare.pop().destroy()
