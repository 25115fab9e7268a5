"""The damping that Galerkin's correction is expected to add to that of repeated shifts.

It finds about the best combination of the iterates, as Chebyshev's acceleration does. A pass
through the shifts that leaves ρ of a mode's residual then leaves 1 + √(1 − ρ²) times less.
"""

from collections import Counter

import numpy as np

from parlyap.dense import TINY, Array
from parlyap.dense.modes import damping

_MOST_EXTRA = 0.7  # of ADI's own damping; the formula has no limit, and rounding has


def extra_damping(own: Array | float, repeats: Array | float) -> Array:
    """Beside ADI's own from so many passes."""
    per_pass = np.log1p(np.sqrt(-np.expm1(-2 * own / repeats)))
    return np.minimum(repeats * per_pass, _MOST_EXTRA * own)


def extra_damping_so_far(grid: Array, shifts: list[complex]) -> Array:
    """At each point, for the number of passes of the shifts that did most there."""
    if not shifts:
        return np.zeros_like(grid)
    distinct, uses = (np.array(column) for column in zip(*Counter(shifts).items(), strict=True))
    parts = uses[:, None] * damping(-grid, distinct)
    return extra_damping(parts.sum(axis=0), uses @ parts / (parts.sum(axis=0) + TINY))
