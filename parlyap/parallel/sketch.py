"""A sparse random sign matrix Ω with few rows, which nearly keeps the lengths in a subspace."""

import numpy as np
import scipy.sparse as sp

from parlyap.dense import Array
from parlyap.parallel.layout import Layout

_ENTRIES = 4  # in a column; with fewer, two heavy rows of a block too often cancel


class Sketch:
    """Ω is the same in any layout."""

    def __init__(self, layout: Layout, height: int) -> None:
        bits = layout.hashes(_ENTRIES, seed=1).ravel() >> np.uint64(32)
        signs = (1.0 - 2.0 * (bits & np.uint64(1))) / np.sqrt(_ENTRIES)
        targets = ((bits >> np.uint64(1)) % np.uint64(height)).astype(np.int32)
        starts = np.arange(layout.n_local + 1) * _ENTRIES
        self._omega = sp.csc_matrix((signs, targets, starts), shape=(height, layout.n_local))

    def of(self, X: Array) -> Array:
        """This rank's term of Ω X. SciPy copies X, so it should have few columns."""
        return self._omega @ X
