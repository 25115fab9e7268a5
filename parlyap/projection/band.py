"""A projection that holds throughout a band, with each channel to its own accuracy."""

import numpy as np

from parlyap.dense import TINY, Array
from parlyap.dense.pencil import SchurPencil
from parlyap.projection.region import Region
from parlyap.projection.sweep import Sweep
from parlyap.shifted.solver import ShiftedSolver
from parlyap.systems.state_space import StateSpace

# A sharp resonance that the basis lacks shows only faintly at the points beside it. So G is asked
# for to this share of its size at each point, but within these shares of the error that is allowed.
_LOCAL, _LEAST_SHARE, _MOST_SHARE = 1e-8, 1e-8, 1e-2
_FIRST_LOOK = 1e-4  # of the largest gain, until the channels' peaks are known


class BandProjection(Sweep):
    """Collective throughout, but for what only evaluates the small model."""

    name = "band"

    def __init__(self, system: StateSpace, solver: ShiftedSolver, region: Region) -> None:
        super().__init__(system, solver, region, self._allowed_at)
        self._allowed: Array | None = None
        self._local = _LOCAL

    @property
    def pencil(self) -> SchurPencil:
        assert self._small
        return self._small

    def grow_until(self, points: Array, allowed: Array | None) -> bool:
        """Whether it had to grow, for an error far below the allowed one, or for a first look."""
        size, self._allowed, self._local = len(self.basis), allowed, _LOCAL
        self.grown(points)
        return len(self.basis) > size

    def doubt(self, points: Array, allowed: Array) -> Array:
        """How far each channel may still be off, rounding included."""
        self._allowed, self._local = allowed, np.inf
        values = self.responses(points)
        share = np.sum([values.missing, values.rounding, values.cancellation], axis=0).max()
        return np.nan_to_num(share, nan=np.inf) * _MOST_SHARE * allowed

    def states(self, points: Array) -> Array:
        """For all ports, with the points along a first axis."""
        return self._response_at(points).q

    def gains(self, points: Array) -> Array:
        terms = self.terms
        b, c = terms.sides(terms.projected_ports, points)
        return c.swapaxes(1, 2) @ self.pencil.solve(points, b, False) + terms.model.feedthrough

    def _allowed_at(self, points: Array, G: Array, scale: Array) -> Array:
        if self._allowed is None:
            return _FIRST_LOOK * scale.max(axis=0) + 0 * scale
        local = self._local * (scale + TINY)
        return np.clip(local, _LEAST_SHARE * self._allowed, _MOST_SHARE * self._allowed)

    def _is_too_dear(self) -> bool:
        return False  # no solves can take its place
