"""The frequency response of the full system: from a projection, and by solves where that fails."""

from collections.abc import Callable

import numpy as np

from parlyap.dense import ESTIMATE_SLACK, PRINTED, TINY, Array
from parlyap.errors import InputError
from parlyap.projection.growth import MAX_ORDER
from parlyap.projection.region import around, spacing_for
from parlyap.projection.sweep import Sweep, Values
from parlyap.reduction.response import ACCURATE, transfer_function
from parlyap.shifted.costs import projection_seconds
from parlyap.shifted.factorization import SingularShift
from parlyap.shifted.solver import ShiftedSolver
from parlyap.systems.state_space import StateSpace

_FEW = 4  # points, which are simply solved
_QUICK = 2.0  # seconds; so are those that take no longer than this beyond a projection
_COLUMNS_A_PORT = 30  # of a typical projection


class Responses:
    """Later calls build on the projection of the first. Collective throughout.

    ``harmless`` gives an error that does not matter at each point, from the points and G there.
    """

    def __init__(
        self,
        system: StateSpace,
        solver: ShiftedSolver,
        origin: float,
        harmless: Callable[[Array, Array], Array] | None = None,
    ) -> None:
        self._system, self._solver, self._origin, self._harmless = system, solver, origin, harmless
        self._sweep: Sweep | None = None
        self._checked_order, self._has_failed = 0, False

    def __call__(self, frequencies: Array, points: Array) -> tuple[Array, Array]:
        """G at the frequencies' points, and those at which rounding errors spoil it."""
        system = self._system
        distinct, positions = np.unique(points.real + 1j * abs(points.imag), return_inverse=True)
        G, errors = np.zeros((len(distinct), system.p, system.m), complex), np.zeros(len(distinct))
        known = np.zeros(len(distinct), bool)
        if (chosen := distinct.imag > 0).any() and (found := self._projected(distinct[chosen])):
            G[chosen], known[chosen] = found
        try:
            if rest := [complex(s) for s in distinct[~known]]:
                G[~known], errors[~known] = transfer_function(system, self._solver, rest)
        except SingularShift as failure:
            omega = frequencies[distinct[positions] == failure.shift][0]
            raise InputError(
                f"the system has a pole at the frequency {omega:g}: leave that one out"
            ) from None
        is_spoilt = ~(errors <= PRINTED * abs(G).max(axis=(1, 2)) + TINY)
        G = G[positions] + system.D
        G = np.where(points.imag[:, None, None] < 0, G.conj(), G)
        return G, frequencies[is_spoilt[positions]]

    def _projected(self, points: Array) -> tuple[Array, Array] | None:
        """G − D, and where it is accurate."""
        self._sweep = sweep = self._sweep or self._new_sweep(points)
        if self._has_failed or not sweep:
            return None
        try:
            values = sweep.responses(points)
            share = np.max([values.missing, values.rounding, values.cancellation], axis=0)
            if not (good := np.flatnonzero(share <= 1)).size:
                return None
            if self._checked_order < len(sweep.basis):
                gains = np.linalg.norm(values.G[good], axis=(1, 2))
                spots = {good[values.missing[good].argmax()], good[gains.argmax()]}
                self._has_failed = not self._holds_at(sweep, points, values, sorted(spots))
                self._checked_order = len(sweep.basis)
        except (SingularShift, np.linalg.LinAlgError):  # a real shift is a pole
            self._has_failed = True
        return None if self._has_failed else (values.G, share <= 1)

    def _new_sweep(self, points: Array) -> Sweep | None:
        system, costs = self._system, self._solver.costs
        model, columns = system.polynomial(), _COLUMNS_A_PORT * (system.m + system.p)
        degree, layout = len(model.matrices) - 1, model.matrices[0].layout
        seconds = _QUICK + projection_seconds(costs, system.m, layout, degree, columns)
        if len(points) <= _FEW or columns > 2 * MAX_ORDER or len(points) * costs.point < seconds:
            return None
        if not (system.input_norm and system.dual().input_norm):
            return None
        region = around(points, spacing_for(costs, degree), self._origin)
        return Sweep(system, self._solver, region, self._allowance)

    def _allowance(self, points: Array, G: Array, scale: Array) -> Array:
        harmless = (
            self._harmless(points, G + self._system.D)[:, None, None] if self._harmless else 0
        )
        return np.maximum(ACCURATE * scale, harmless)

    def _holds_at(self, sweep: Sweep, points: Array, values: Values, spots: list[int]) -> bool:
        """Whether the full model agrees. Only if need be is it factorised there."""
        full = {}
        for k in spots if self._solver.definite else ():
            G, doubt = sweep.checked_gain(points[k])
            if self._system.layout.all(doubt <= PRINTED * abs(G).max() + values.allowed[k]):
                full[k] = G, doubt
        if rest := [k for k in spots if k not in full]:
            solved = transfer_function(self._system, self._solver, list(map(complex, points[rest])))
            full |= zip(rest, zip(*solved, strict=True), strict=True)
        return all(
            self._system.layout.all(
                abs(G - values.G[k]) <= ESTIMATE_SLACK * values.allowed[k] + doubt
            )
            for k, (G, doubt) in full.items()
        )
