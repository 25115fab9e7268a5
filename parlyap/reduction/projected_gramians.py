"""The Gramians of a symmetric model, from its projection."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from parlyap.dense import EPS, Array
from parlyap.dense.response import Modal
from parlyap.errors import NotProjectable
from parlyap.notices import announce_plan, show_progress
from parlyap.parallel.clock import phase
from parlyap.projection.estimate import BoundedProjection
from parlyap.projection.growth import MAX_ORDER
from parlyap.reduction.gramian_pair import ABOVE_NOISE, LEAST_BOUND, TWO_SIDED_SHARE, GramianPair
from parlyap.reduction.hankel import Hankel
from parlyap.reduction.remainder import Remainder
from parlyap.reduction.statics import Statics
from parlyap.reduction.surrogate import Band, Surrogate
from parlyap.shifted.solver import ShiftedSolver
from parlyap.solving.gramian import Settings
from parlyap.solving.run import Run
from parlyap.solving.stability import NotStable
from parlyap.solving.stop import Stop

# The estimate of the error is a worst case, and is that of the model one round earlier. So the
# Hankel values are some ten to a hundred times as accurate as these shares suggest.
_FIRST_TARGET = 3e-8  # of the largest gain
_H2_ERROR, _USABLE_H2_ERROR = 1e-10, 1e-6  # relative
_WHOLE = 2 * MAX_ORDER  # up to so many unknowns, a basis that does not converge takes them all
_NO_DIGIT = 0.1  # an estimate above this, at half the largest order, will not converge within it
_LEAST_RATIO = 1e-10  # a damping ratio


class ProjectedGramians(GramianPair):
    _goal_share = 0.1
    _orders: tuple[int, ...] = (250, 500, MAX_ORDER)
    """At each, a model that converges slowly may already be usable."""

    def __init__(
        self,
        projection: BoundedProjection,
        solver: ShiftedSolver,
        statics: Statics,
        settings: Settings,
    ) -> None:
        super().__init__(system := projection.system, statics)
        announce_plan("a projection with a few real shifts", *solver.describe())
        self.projection, self._solver = projection, solver
        settings.watch.resume(projection)
        self._run = Run(solver, statics.spectrum, [projection], _FIRST_TARGET, watch=settings.watch)
        self._schedule, self._limits = projection.schedule(solver), iter(self._orders)
        projection.max_order, self._order, self._norm = next(self._limits), 0, 0.0
        self._factors = np.zeros((0, 0)), np.zeros((0, 0))
        self._hankel = Hankel(system.layout, np.zeros((0, 0)), 0.0, np.asarray, np.asarray)
        self._modal = Modal(-np.ones(1, complex), np.zeros((1, system.m)), np.zeros((system.p, 1)))
        if system.input_norm and system.dual().input_norm:  # or else G = 0
            self._lower_error(_FIRST_TARGET)

    @property
    def hankel(self) -> Hankel:
        return self._hankel

    def _bands(self) -> list[Band]:
        return [Band(self._modal)]

    def surrogate(self) -> Surrogate:
        checked = partial(self.projection.checked_gain, self._solver) if self._order else None
        doubtful = (float(np.median(abs(self._modal.poles))),) if self.stop else ()
        return replace(super().surrogate(), checked_gain=checked, doubtful=doubtful)

    def converge(self, goal: Callable[[Hankel], float]) -> None:
        while self.rank and not self.stop:
            wanted = goal(self.hankel)
            allowed = max(self._goal_share * wanted, ABOVE_NOISE * self.noise)
            if self.remainder.two_sided <= allowed:
                return
            if self.projection.exhausted and self._is_usable(wanted):
                return
            if not self._lower_error(allowed / self.projection.peak / 2):
                # A larger remainder only makes the bound wider, as long as it is not most of it.
                self.stop = self.stop or (None if self.remainder.two_sided < wanted else Stop.RANK)
                return

    def h2_norm(self) -> tuple[float, float]:
        def error() -> float:
            return float(self.projection.h2_errors.sum() ** 0.5 / self._norm) if self.rank else 0.0

        while error() > _H2_ERROR and not self.stop:
            if self.projection.exhausted and error() <= _USABLE_H2_ERROR:
                break
            if not self._lower_error(self.projection.residual * _H2_ERROR / error()):
                self.stop = self.stop or (Stop.RANK if error() > _USABLE_H2_ERROR else None)
                break
        return self._norm if self.rank else 0.0, 2 * error()

    def balanced_states(self, order: int) -> Array:
        """So many balanced states and their duals, as states of the projected model."""
        right, left = self.hankel.coordinates(order)
        return np.hstack([self._factors[0] @ right, self._factors[1] @ left])

    def _lower_error(self, target: float) -> bool:
        """Whether the basis could grow."""
        projection, run = self.projection, self._run
        if projection.exhausted:
            projection.max_order, n = next(self._limits, 0), projection.basis.layout.n
            is_hopeless = projection.max_order == MAX_ORDER and projection.residual > _NO_DIGIT
            if n <= _WHOLE and (is_hopeless or not projection.max_order):
                projection.max_order, projection.round_share = n, n / len(projection.basis)
            if not projection.max_order:
                return False
            projection.exhausted, run.stop = False, None
        run.target = projection.target = target
        for _ in run.sweeps(self._schedule):
            pass
        projection.catch_up()
        if run.stop is not Stop.INACCURATE:  # which only says that the order is reached
            self.stop = run.stop
        self.remainder = Remainder(0.0, float(projection.errors.max()))
        if len(projection.terms.basis) == self._order or not projection.peak:
            return False
        self._order = len(projection.terms.basis)
        show_progress("balancing the projected model")
        with phase("balancing"):
            self._balance()
        return True

    def _balance(self) -> None:
        projection = self.projection
        self._modal, C, self.feedthrough, factors, rounding = projection.realization()
        if not factors:
            poles = self._modal.poles
            ratios = -poles.real / abs(poles)
            undamped = poles[ratios <= max(ratios.min(), _LEAST_RATIO)]
            weakest = complex(undamped[abs(undamped).argmin()])  # the fastest have not converged
            self._run.stability.check_near(weakest)
            raise NotStable(
                "the structure is only marginally stable, or so nearly that its stability cannot "
                f"be told: the damping misses a mode near {abs(weakest):.4g} rad/s. Add --rayleigh."
            )
        Z_c, Z_o = self._factors = factors
        noise = EPS * float(np.linalg.norm(Z_c, axis=1) @ np.linalg.norm(Z_o, axis=1))
        self._norm = float(np.linalg.norm(C @ Z_c))
        self._hankel = Hankel(
            self.system.layout,
            Z_o.T @ Z_c,
            noise + rounding,
            lambda right: projection.states(Z_c @ right),
            lambda left: projection.dual_states(Z_o @ left),
        )


class DefiniteGramians(ProjectedGramians):
    """As accurate as ADI's, which takes over wherever they cannot be."""

    _goal_share, _orders = TWO_SIDED_SHARE, (MAX_ORDER,)

    def _balance(self) -> None:
        if not self._solver.definite:  # only a fast shift shows that of E
            raise NotProjectable
        super()._balance()
        allowed = max(LEAST_BOUND * self.projection.peak / ABOVE_NOISE, self.statics.rounding)
        if self.projection.exhausted or not self.hankel.noise <= allowed:
            raise NotProjectable
