"""The size of a sparse factor, guessed from the graph without MUMPS's sequential analysis.

A ball of radius r in a mesh of d dimensions has about c rᵈ nodes. That gives the mesh's diameter,
and so the size s of the separator that cuts it in two. Nested dissection's factor has a few s²
entries, and at least a few n log n.
"""

import numpy as np

from parlyap.parallel.matrix import SparseMatrix

_RADII = (6, 12)
_CENTRES = (
    0.31,
    0.47,
    0.58,
    0.73,
)  # as shares of n; the largest ball is furthest from the boundary
# Of a Cholesky factor under the best ordering, so that the guess errs downwards.
_PER_SEPARATOR_ENTRY, _PER_UNKNOWN = 6, 2


def least_factor_entries(matrix: SparseMatrix) -> float:
    """Collective."""
    layout, sizes = matrix.layout, []
    rows = np.arange(layout.start, layout.stop)[:, None]
    reached = 1.0 * (rows == (np.array(_CENTRES) * layout.n).astype(np.int64))
    with matrix.magnitudes() as graph:
        for radius in range(1, _RADII[-1] + 1):
            reached = 1.0 * (reached + graph @ reached > 0)
            if radius in _RADII:
                sizes.append(layout.sum(reached.sum(axis=0)).max())
    widths = [2 * radius + 1 for radius in _RADII]
    dimension = np.clip(np.log(sizes[1] / sizes[0]) / np.log(widths[1] / widths[0]), 1, 3)
    if sizes[1] == sizes[0] or sizes[1] > layout.n / 2:  # not a mesh, or a small one
        return float(matrix.nnz)
    diameter = widths[1] * (layout.n / sizes[1]) ** (1 / dimension)
    separator = layout.n / diameter
    logarithm = np.log2(layout.n) * min(dimension - 1, 1)
    return float(max(_PER_SEPARATOR_ENTRY * separator**2, _PER_UNKNOWN * layout.n * logarithm))
