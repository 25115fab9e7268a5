"""Both Gramians from one set of factorisations, as accurately as a norm or a model needs them."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from parlyap.dense import Array
from parlyap.dense.modes import NO_MODES, Modes, damping
from parlyap.dense.response import Modal
from parlyap.equations.adi import Adi
from parlyap.notices import notify
from parlyap.parallel.columns import Columns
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
from parlyap.solving.stop import Stop
from parlyap.systems.state_space import StateSpace

_TOUCHED = 0.5  # the damping of a shift that is eight times too large or too small
_REACH = 3  # so a new shift may lie this factor above the lowest mode that it is for
_LEAST_VISIBLE = 1e-13  # of the largest Hankel value; below it the product is rounding
_TYPICAL_ROUNDING = 0.1  # of the worst case
_ABOVE_NOISE = 10  # an estimate from the surrogate must be so far above the states that it lacks
# The two-sided remainder is the error of the Hankel values. It is held to this share of the
# largest of them, and to these shares of the accuracy goal are both kinds.
_HANKEL_ACCURACY, _TWO_SIDED_SHARE, _ONE_SIDED_SHARE = 1e-9, 1 / 30, 1 / 3
_USABLE = 1e-6  # of the largest Hankel value; a run that stalls below it still gives a bound
_STALL_STEPS, _STALL_GROWTH = 60, 1.5  # it has stalled if it took this much more to no avail
_LONGEST_BATCH, _LEAST_GROWTH = 200, 1.1  # between two SVDs, which cost as much as many steps
_H2_SHARE = 30  # times the tolerance, for the share of ‖G‖² that a Gramian may miss
_UNDERFLOW = 1e-80  # of a residual, whose square is still a number
_SUSPECTS = 3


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


class Gramians:
    """They start at the residual of the settings. Collective throughout."""

    def __init__(
        self, system: StateSpace, solver: ShiftedSolver, statics: Statics, settings: Settings
    ) -> None:
        self.system, self.statics, self._solver = system, statics, solver
        self._settings, self._may_go_dense = settings, settings.may_go_dense
        # Dropping converged inputs would hide one that is weak, but that the outputs magnify.
        self._primal = Adi(system, definite=solver.definite)
        self._dual = Adi(system.dual(), definite=solver.definite)
        self._dense: list[Columns] = []
        self._hankel: Hankel | None = None
        self._surrogate = Surrogate([])
        self.remainder = Remainder()
        self.stop: Stop | None = None
        """Why they are not accurate enough, if so."""
        sides, spectrum = [self._primal, self._dual], statics.spectrum
        self._run = Run(solver, spectrum, sides, settings.target, watch=settings.watch)
        self._schedule = schedule(settings.shifts, self._run, solver, spectrum, True)
        if self._primal.residual and self._dual.residual:  # or else G = D
            self._lower_residual()
            self._touch_every_decade()

    @property
    def factors(self) -> list[Columns]:
        """Z_c and Z_o."""
        return self._dense or [self._primal.basis, self._dual.basis]

    @property
    def hankel(self) -> Hankel:
        Z_c, Z_o = self.factors
        if self._hankel is None or self._hankel.product.shape != (len(Z_o), len(Z_c)):
            known = self._hankel.product if self._hankel else None
            self._hankel = Hankel(self.system, Z_c, Z_o, known)
            self._surrogate = Surrogate([])
        return self._hankel

    @property
    def noise(self) -> float:
        """Hankel values below this are rounding errors."""
        hankel = self.hankel
        rounding = _TYPICAL_ROUNDING * self.statics.rounding
        return max(_LEAST_VISIBLE * hankel.largest, hankel.noise, rounding)

    @property
    def rank(self) -> int:
        """How many Hankel values stand out from their errors."""
        of_product = _ABOVE_NOISE * max(_LEAST_VISIBLE * self.hankel.largest, self.hankel.noise)
        return self._count_above(max(of_product, self.noise, self.remainder.two_sided))

    def surrogate(self) -> Surrogate:
        """Of G − D."""
        if not self.rank:
            nothing = np.zeros((1, self.system.m)), np.zeros((self.system.p, 1))
            return Surrogate([Band(Modal(-np.ones(1, complex), *nothing))])
        return self._whole_surrogate().part(slice(self.system.p), slice(self.system.m))

    def h2_norm(self) -> tuple[float, float]:
        """Go on until it is as accurate as the residual. Also the relative error of its square."""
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
        """Go on until the remainder is small beside the goal, which is an error in H∞."""
        run, progress = self._run, _RemainderProgress(self.system)
        is_automatic = self._settings.shifts == "auto"
        spectrum = self.statics.spectrum
        aimed = adaptive(progress, self._solver, spectrum, _LONGEST_BATCH)
        best, best_at = np.inf, 0
        while not (self._dense or self.stop) and self.rank:
            wanted = goal(self.hankel)
            excess = self._excess(wanted, progress.latest.values)
            self.remainder = excess.remainder
            if excess.factor <= 1:
                return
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

    def _count_above(self, level: float) -> int:
        """At least one, unless the product holds nothing but rounding errors."""
        hankel = self.hankel
        return max(int(np.count_nonzero(hankel.values > level)), int(hankel.largest > hankel.noise))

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
        layout, least = self.system.layout, _ABOVE_NOISE * self.noise
        two_sided = min(_HANKEL_ACCURACY * self.hankel.largest, _TWO_SIDED_SHARE * goal)
        allowed = Remainder(max(_ONE_SIDED_SHARE * goal, least), max(two_sided, least))
        pairs = ((self.statics.Y, self._primal.B_perp), (self.statics.X, self._dual.B_perp))
        static = tuple(float(np.linalg.norm(layout.inner(*pair))) for pair in pairs)
        surrogate = self._whole_surrogate()
        return layout.redundantly(excess_over, allowed, surrogate, static, earlier_poles)

    def _give_up(self, excess: Excess, goal: float) -> None:
        stop, largest = self._run.stop, self.hankel.largest
        if stop is not Stop.INTERRUPTED:
            self._run.stability.check(excess.modes, _SUSPECTS)
        if stop or not excess.remainder.two_sided < max(_USABLE * largest, _TWO_SIDED_SHARE * goal):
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
