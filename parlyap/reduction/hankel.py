"""The Hankel singular values of two Gramian factors: ``Z_oᵀ E Z_c = U Σ Yᵀ``."""

import numpy as np

from parlyap.dense import EPS, Array
from parlyap.dense.svd import svd
from parlyap.parallel.clock import phase
from parlyap.parallel.columns import Columns
from parlyap.systems.state_space import StateSpace


class Hankel:
    def __init__(
        self, system: StateSpace, Z_c: Columns, Z_o: Columns, known: Array | None = None
    ) -> None:
        """Collective. ``known`` is the product from when the factors had fewer columns."""
        E, layout = system.E, system.layout
        known = np.zeros((0, 0)) if known is None else known
        rows, columns = known.shape
        self.Z_c, self.Z_o = Z_c.between(0), Z_o.between(0)
        with phase("balancing"):
            below = E.T.projected(Z_c.between(0, columns), Z_o.between(rows)).T if rows else None
            left = np.zeros((len(Z_o), 0)) if below is None else np.vstack([known, below])
            self.product = np.hstack([left, E.projected(Z_o, Z_c.between(columns))])
            self._U, self.values, self._Yt = layout.redundantly(svd, self.product)
            sizes = layout.inner(Z_o.row_norms(), E.magnitudes_times(Z_c.row_norms()))
        self.largest = float(self.values.max(initial=0))
        self.noise = EPS * sizes.item()
        """The rounding errors of the product."""

    def tails(self) -> Array:
        """For each order from 0 on, twice the sum of the values that it truncates."""
        return 2 * np.append(np.cumsum(self.values[::-1])[::-1], 0)

    def coordinates(self, order: int) -> tuple[Array, Array]:
        """Y Σ^−½ and U Σ^−½, with which Z_c and Z_o give the bases V and W of a balanced model."""
        scale = self.values[:order] ** -0.5
        return self._Yt[:order].T * scale, self._U[:, :order] * scale

    def bases(self, order: int) -> tuple[Array, Array]:
        right, left = self.coordinates(order)
        with phase("balancing"):
            return self.Z_c @ right, self.Z_o @ left
