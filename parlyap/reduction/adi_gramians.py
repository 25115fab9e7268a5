"""Both Gramians by ADI, from one set of factorisations."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from parlyap.dense import Array
from parlyap.dense.modes import NO_MODES, Modes, damping
from parlyap.dense.response import Modal
from parlyap.equations.adi import Adi
from parlyap.notices import notify, show_progress
from parlyap.parallel.columns import Columns
from parlyap.reduction.gramian_pair import (
    ABOVE_NOISE,
    ONE_SIDED_SHARE,
    TWO_SIDED_SHARE,
    GramianPair,
)
from parlyap.reduction.hankel import Hankel
from parlyap.reduction.remainder import Excess, Remainder, excess_over
from parlyap.reduction.statics import Statics
from parlyap.reduction.surrogate import Band, Surrogate, surrogate_of_adi, surrogate_of_factors
from parlyap.shifted.solver import ShiftedSolver
from parlyap.shifts.adaptive import adaptive
from parlyap.shifts.strategies import schedule
from parlyap.shifts.wachspress import spectrum_grid
from parlyap.solving.dense_gramian import DENSE_NOTICE, dense_factor, dense_pays
from parlyap.solving.gramian import Settings
from parlyap.solving.run import Run
from parlyap.solving.stability import LAST_SUSPECTS
from parlyap.solving.stop import Stop
from parlyap.systems.state_space import StateSpace

_TOUCHED = 0.5  # the damping of a shift that is eight times too large or too small
_REACH = 3  # so a new shift may lie this factor above the lowest mode that it is for
_HANKEL_ACCURACY = 1e-9  # of the largest value, for the two-sided remainder, which is their error
_STALL_STEPS, _STALL_GROWTH = 60, 1.5  # it has stalled if it took this much more to no avail
_MOST_STEPS_UNSEEN, _LEAST_GROWTH = 200, 1.1  # between two SVDs, which cost as much as many steps
_DISCOVERY, _MOST_DISCOVERIES = 100, 2  # such a rise means a new mode, and patience starts afresh
_H2_SHARE = 30  # times the tolerance, for the share of ‖G‖² that a Gramian may miss
_UNDERFLOW = 1e-80  # of a residual, whose square is still a number


@dataclass
class _RemainderProgress:
    """The run as a schedule sees it, with the excess of the remainder for a residual."""

    system: StateSpace
    shifts: list[complex] = field(default_factory=list)
    residual: float = np.inf
    target: float = 1.0
    latest: Modes = NO_MODES

    def modes(self) -> Modes:
        return self.latest


class AdiGramians(GramianPair):
    """They start at the residual of the settings. Collective throughout."""

    def __init__(
        self, system: StateSpace, solver: ShiftedSolver, statics: Statics, settings: Settings
    ) -> None:
        super().__init__(system, statics)
        self._solver = solver
        self._settings, self._may_go_dense = settings, settings.may_go_dense
        # Dropping converged inputs would hide one that is weak, but that the outputs magnify.
        self._primal = Adi(system, definite=solver.definite)
        self._dual = Adi(system.dual(), definite=solver.definite)
        self._primal.for_reduction = self._dual.for_reduction = True
        self._dense: list[Columns] = []
        self._hankel: Hankel | None = None
        self._surrogate = Surrogate([])
        sides, spectrum = [self._primal, self._dual], statics.spectrum
        for side in sides:
            settings.watch.resume(side)
        self._run = Run(solver, spectrum, sides, settings.target, watch=settings.watch)
        self._schedule = schedule(settings.shifts, self._run, solver, spectrum, True)
        if self._primal.residual and self._dual.residual:  # or else G = D
            self._lower_residual()
            self._run.activity = "refining"
            self._touch_every_decade()

    @property
    def factors(self) -> list[Columns]:
        """Z_c and Z_o."""
        return self._dense or [self._primal.basis, self._dual.basis]

    @property
    def hankel(self) -> Hankel:
        Z_c, Z_o = self.factors
        if self._hankel is None or self._hankel.product.shape != (len(Z_o), len(Z_c)):
            show_progress("computing the Hankel singular values")
            known = self._hankel.product if self._hankel else None
            self._hankel = Hankel.of(self.system, Z_c, Z_o, known)
            self._surrogate = Surrogate([])
        return self._hankel

    def _bands(self) -> list[Band]:
        if not self.rank:
            nothing = np.zeros((1, self.system.m)), np.zeros((self.system.p, 1))
            return [Band(Modal(-np.ones(1, complex), *nothing))]
        return self._whole_surrogate().part(slice(self.system.p), slice(self.system.m)).bands

    def h2_norm(self) -> tuple[float, float]:
        allowed = _H2_SHARE * self._settings.tol
        while (missing := self._missing_h2_share()) > allowed and not self.stop:
            if self._run.residual < _UNDERFLOW:
                self.stop = Stop.STAGNATION
                break
            self._run.target = self._run.residual * allowed / missing / 2
            self._lower_residual()
        norm = float(np.linalg.norm(self.factors[0].inner(self._dual.system.B)))
        return norm, missing

    def converge(self, goal: Callable[[Hankel], float]) -> None:
        run, progress = self._run, _RemainderProgress(self.system)
        is_automatic = self._settings.shifts == "auto"
        spectrum = self.statics.spectrum
        aimed = adaptive(progress, self._solver, spectrum, _MOST_STEPS_UNSEEN)
        best, best_at, discoveries = np.inf, 0, 0
        while not (self._dense or self.stop) and self.rank:
            wanted = goal(self.hankel)
            excess = self._excess(wanted, progress.latest.values)
            self.remainder = excess.remainder
            if excess.factor <= 1:
                return
            if excess.factor > _DISCOVERY * best and discoveries < _MOST_DISCOVERIES:
                best, discoveries = np.inf, discoveries + 1
            if excess.factor < best / 2:
                best, best_at = excess.factor, run.steps
            if run.stop or run.steps > _STALL_GROWTH * best_at + _STALL_STEPS:
                self._give_up(excess, wanted)
                return
            progress.shifts, progress.latest = run.shifts, excess.modes
            progress.residual, before = excess.factor, run.steps
            run.take(next(aimed if is_automatic else self._schedule))
            while not (is_automatic or run.stop) and run.steps < _LEAST_GROWTH * before:
                run.take(next(self._schedule))
            self._turn_dense_if_it_pays()

    def _lower_residual(self) -> None:
        for _ in self._run.sweeps(self._schedule):
            if self._turn_dense_if_it_pays():
                return
        if self._run.stop and not self._turn_dense_if_it_pays():
            self.stop = self._run.stop

    def _touch_every_decade(self) -> None:
        """A mode that no shift comes near leaves too faint a trace for the surrogate to find it."""
        if self._dense or self.stop:
            return
        spectrum, shifts = self.statics.spectrum, self._run.shifts
        grid = spectrum_grid(spectrum.low, spectrum.high)
        added: list[complex] = []
        while (untouched := damping(-grid, np.array(shifts + added)).sum(axis=0) < _TOUCHED).any():
            added.append(complex(_REACH * grid[untouched][0]))
        if added := self.system.layout.redundantly(list, added):
            self._run.take(added)
            self.stop = self._run.stop

    def _turn_dense_if_it_pays(self) -> bool:
        if self._may_go_dense and dense_pays(self._run):
            self._may_go_dense = False
            Z_c = dense_factor(self._run, self.system)
            Z_o = None if Z_c is None else dense_factor(self._run, self._dual.system)
            if Z_c is not None and Z_o is not None:
                notify(DENSE_NOTICE)
                self._dense, self._hankel, self.remainder = [Z_c, Z_o], None, Remainder()
        return bool(self._dense)

    def _whole_surrogate(self) -> Surrogate:
        hankel, order = self.hankel, self._count_above(self.noise)
        if not self._surrogate.bands:
            sides = self._primal, self._dual
            if self._dense:
                self._surrogate = surrogate_of_factors(self.system, hankel, order)
            else:
                self._surrogate = surrogate_of_adi(hankel, order, *sides, self.statics)
        return self._surrogate

    def _excess(self, goal: float, earlier_poles: Array) -> Excess:
        layout, least = self.system.layout, ABOVE_NOISE * self.noise
        two_sided = min(_HANKEL_ACCURACY * self.hankel.largest, TWO_SIDED_SHARE * goal)
        allowed = Remainder(max(ONE_SIDED_SHARE * goal, least), max(two_sided, least))
        pairs = ((self.statics.Y, self._primal.B_perp), (self.statics.X, self._dual.B_perp))
        static = tuple(float(np.linalg.norm(layout.inner(*pair))) for pair in pairs)
        surrogate = self._whole_surrogate()
        return layout.redundantly(excess_over, allowed, surrogate, static, earlier_poles)

    def _give_up(self, excess: Excess, goal: float) -> None:
        stop = self._run.stop
        if stop is not Stop.INTERRUPTED:
            self._run.stability.check(excess.modes, LAST_SUSPECTS)
        if stop or not self._is_usable(goal):
            self.stop = stop or Stop.STAGNATION

    def _missing_h2_share(self) -> float:
        """‖C H B⊥‖² / ‖G‖² in H2, from the other Gramian; the larger of this and its dual.

        A residual is blind to a weak input that the outputs magnify. This depends on no units.
        """
        shares = [0.0]
        for one, other in ((self._primal, self._dual), (self._dual, self._primal)):
            left, whole = (np.sum(other.basis.inner(B) ** 2) for B in (one.B_perp, one.system.B))
            shares.append(left / whole if whole and not self._dense else 0.0)
        return self.system.layout.max(np.array(shares))
