"""A basis that grows by solves with the residual, where the estimated error is largest.

Each round adds Q(σ)⁻¹ r for the real shifts σ whose points still have too large an error. For
two terms, or with Rayleigh damping, the residuals at all points are parallel, and this is
rational Arnoldi. Each further term of low rank, such as a damper, adds a direction.
"""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parlyap.dense import EPS, TINY, Array
from parlyap.dense.step import Step
from parlyap.iteration import Iteration
from parlyap.notices import show_progress
from parlyap.parallel.clock import phase
from parlyap.parallel.columns import combine
from parlyap.projection.region import Region
from parlyap.projection.terms import Terms
from parlyap.shifted.solver import ShiftedSolver
from parlyap.shifts import Schedule
from parlyap.systems.state_space import StateSpace

MAX_ORDER = 1000
"""Of V. The projected model's eigenvalues then take some tens of seconds."""

_LEAST_SHIFTS = 2  # in a round; a second costs no time on two groups, and neighbours help
_COMBINATIONS = 2  # random ones of the residuals, for each port and shift
_WEAK = 1e-3  # a direction of the residual below this share waits for a later round
_NOISE = 10 * EPS  # of a residual, relative to the solution in the basis's units


class Response(NamedTuple):
    """Of the projected model."""

    points: Array
    q: Array
    """Its states, of shape (points, columns of V, ports)."""
    weights: Array
    """How much the residual at each point counts."""


class Projection(Iteration):
    """Its ``residual`` is the estimated error over the ``peak``. Its shifts are its own.

    A use of it solves the projected model, and estimates the error.
    """

    is_projection, max_cancellation = True, np.inf
    round_share = 0.25
    """By which V grows in a round, so that the dense work of all is a few times the last's."""

    def __init__(self, system: StateSpace, terms: Terms, region: Region, points: Array) -> None:
        super().__init__(system)
        self.terms, self.region = terms, region
        self.basis, self._layout = terms.basis.columns, terms.basis.columns.layout
        self.max_order, self.peak, self.target = MAX_ORDER, 0.0, 0.0
        self.errors = np.full(len(region.shifts), np.inf)
        """The largest among the points of each shift."""
        self._driven = self._layout.column_norms(terms.ports) > 0
        """The ports whose residuals are solved for."""
        empty = np.zeros((len(points), 0, terms.ports.shape[1]))
        self.response, self._active = Response(points, empty, np.ones(len(points))), self.errors > 0
        self._rhs, self._newest = terms.ports, terms.ports[:, :0]
        self._passes_left = self._solves_left = 0

    @abstractmethod
    def _solve_small_model(self) -> None:
        """Collective. Set ``response`` and ``peak``."""

    @abstractmethod
    def _errors_at(self, before: Response, index: int) -> Array:
        """Of the model before a round, at the points of one of the round's shifts."""

    def schedule(self, solver: ShiftedSolver) -> Schedule:
        while True:
            self._active = self._worst_shifts(solver.held)
            order = np.arange(len(self._active))
            if solver.groups > 1:
                # The two ends are factorised beforehand, so the others must share their sweeps.
                order[:-1] = np.roll(order[:-1], -1)
            shifts = [complex(shift) for shift in self.region.shifts[order[self._active[order]]]]
            self._rhs = self._residual_directions()
            per_pass = len(shifts) * self._rhs.shape[1]
            self._passes_left = max(int(self.round_share * len(self.basis) / per_pass + 0.5), 1)
            while self._passes_left:
                self._solves_left = len(shifts)
                yield shifts

    def rhs(self, target: float) -> Array:
        return self.terms.model.rhs(self._rhs)

    def advance(self, sweep: list[complex], X: Array, target: float) -> None:
        basis, model = self.terms.basis, self.terms.model
        blocks = basis.added_in_turn(model.solutions(X), len(sweep))
        for shift, block in zip(sweep, blocks, strict=True):
            self._take(Step(shift, block, np.zeros((0, 0)), self.residual))
        self._solves_left -= len(sweep)
        if self._solves_left:
            return
        self._passes_left = self._passes_left - 1 if self._newest.shape[1] else 0
        if self._passes_left:
            self._rhs = model.matrices[-1] @ (basis.units * self._newest)  # as in Arnoldi
        else:
            with phase("projection"):
                self._finish_round()
        self._newest = self._newest[:, :0]

    def resume(self, steps: Iterable[Step]) -> None:
        for step in steps:
            self._take(step)
        self.catch_up()

    def catch_up(self) -> None:
        """Collective. Bring the small model up to a basis that has grown since it was solved."""
        if len(self.basis) > self.response.q.shape[1]:
            self.terms.catch_up()
            self._solve_small_model()

    def _solve_batch(self, solver: ShiftedSolver, shifts: Iterable[complex]) -> None:
        """Collective. For a use that grows its basis outside a ``Run``."""
        for sweep in solver.sweeps(shifts, self.max_cancellation):
            show_progress("projecting the full model", f"{len(self.basis)} columns")
            B = self.rhs(0)
            side, rtols = (B, self.system.A.transposed), [self.inner_tolerances(B, 0)]
            self.advance(sweep, solver.solve(sweep, [side], rtols)[0], 0)

    def _take(self, step: Step) -> None:
        block = self.basis.append(step.block)
        self.steps.append(replace(step, block=block))
        self._newest = block if block.shape[1] else self._newest

    def _worst_shifts(self, held: Mapping[complex, int]) -> Array:
        """Short of memory, those that are factorised go on until they are done."""
        open_ = self.errors >= min(self.target * self.peak, self.errors.max())
        at_hand = np.isin(self.region.shifts, list(held))
        dropped = ~at_hand & (self.errors < np.inf)
        if held and dropped.any():
            if not (open_ & at_hand).any():
                at_hand = open_ & (np.cumsum(open_) <= len(held))
            return open_ & at_hand
        worst = np.argsort(-self.errors, kind="stable")[: max(open_.sum(), _LEAST_SHIFTS)]
        return np.isin(np.arange(len(self.errors)), worst)

    def _finish_round(self) -> None:
        before, n = self.response, self._layout.n
        self.catch_up()
        for index in np.flatnonzero(self._active | (len(self.basis) == n)):
            self.errors[index] = self._layout.redundantly(self._largest_error, before, index)
        self.residual = float(min(self.errors.max() / (self.peak + TINY), 1))
        self.steps[-1].residual = self.residual
        self.exhausted = self.max_order <= len(self.basis) < n

    def _largest_error(self, before: Response, index: int) -> float:
        inside = self.region.nearest_shifts(before.points) == index
        if len(self.basis) in (before.q.shape[1], self._layout.n):  # nothing is missing
            inside[:] = False
        return self._errors_at(Response(*(X[inside] for X in before)), index).max(initial=0)

    def _residual_directions(self) -> Array:
        """What the residuals at the points of the active shifts have in common."""
        layout, units = self._layout, self.terms.basis.units
        R, noise = self.terms.ports[:, self._driven], 0.0
        if len(self.basis):
            of_ports, of_terms = layout.redundantly(self._random_combinations)
            R = combine(self.terms.ports, of_ports)
            for M, q in zip(self.terms.model.matrices, of_terms, strict=True):
                R -= M @ (self.terms.basis @ q)
            size = layout.max(abs(self.terms.model.matrices[0].diagonal) * units[:, 0] ** 2)
            noise = _NOISE * size * np.linalg.norm(of_terms[0], axis=0)
        R = units * self.terms.model.unbalanced(R)
        R = R / (layout.column_norms(R) + noise / _WEAK + TINY)
        _, values, Vt = layout.redundantly(np.linalg.svd, layout.r_factor(R), False)
        return combine(R, Vt[: max(int(np.count_nonzero(values > _WEAK)), 1)].T) / units

    def _random_combinations(self) -> tuple[Array, list[Array]]:
        """Of r(s) over s, as coefficients of the ports and of each Qₖ V."""
        points, q, weights = self.response
        nearest = self.region.nearest_shifts(points)
        wanted = self._active[nearest][None]  # with two terms, any one spans them all
        if len(self.terms.projected) > 2:
            wanted = nearest == np.repeat(np.flatnonzero(self._active), _COMBINATIONS)[:, None]
        random = np.random.default_rng(len(self.basis)).standard_normal((2, *wanted.shape))
        weights = weights * (random[0] + 1j * random[1]) * wanted
        return np.kron(weights.sum(axis=1).real, np.eye(len(self._driven))[:, self._driven]), [
            np.hstack(list(np.tensordot(weights * theta, q[:, :, self._driven], 1).real))
            for theta in self.terms.coefficients(points).T
        ]
