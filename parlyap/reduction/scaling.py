"""Equations of very different size make a residual blind to the small ones."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from parlyap.dense import Array
from parlyap.system import System

_TOLERATED_RANGE = 1e4


@contextmanager
def equilibrated(system: System) -> Iterator[tuple[System, Array]]:
    """Collective. A system with the same transfer function and states, and its rows' factors.

    A symmetric pencil stays as it is, for Cholesky's sake.
    """
    layout, sizes = system.layout, system.E.row_sizes()
    smallest = -layout.max(-sizes)
    uneven = 0 < _TOLERATED_RANGE * smallest < layout.max(sizes)
    if not uneven or (system.A.is_symmetric() and system.E.is_symmetric()):
        yield system, np.ones((layout.n_local, 1))
        return
    factors = np.exp2(-np.round(np.log2(sizes)))[:, None]  # powers of two round nothing
    with system.with_rows_scaled(factors) as scaled:
        yield scaled, factors
