"""Frequencies at which a response shows its peaks and dips."""

from collections.abc import Callable

import numpy as np

from parlyap.dense import TINY, Array

_POINTS_PER_DECADE, _BEYOND_THE_POLES = 8, 10
GRID, _BEYOND = 100, 30  # points on a logarithmic scale, which goes this factor beyond the poles
_RINGING = 5  # of Im λ / |Re λ|; a sharper peak may fall between those points
_FLANKS = np.array([-4, -1, 1, 4])  # distances from a peak's top, in its half widths
_SMOOTH = 0.4  # the relative change of G between neighbours that a straight line can stand for
_STEP_SHARE = 0.3  # of the distance to the nearest pole; a peak then shows to a hundredth
_FINEST_STEP = 1e-9  # relative; an undamped peak would be halved for ever


def frequency_grid(poles: Array) -> Array:
    """All around the poles. Between its points a response changes little, but for resonances."""
    sizes = abs(poles[poles != 0]) if poles.any() else np.ones(1)
    low, high = sizes.min() / _BEYOND_THE_POLES, sizes.max() * _BEYOND_THE_POLES
    return np.geomspace(low, high, int(_POINTS_PER_DECADE * np.log10(high / low)))


def first_frequencies(
    poles: Array, dt: float | None, peaks: int, flanked: int, grid: Array | None = None
) -> Array:
    """A grid, the tops of the sharpest peaks within it, and the flanks of the lowest of those.

    The default grid lies around the poles.
    """
    if dt:
        poles = np.log(poles[poles != 0]) / dt
    if grid is None:
        sizes = abs(poles[poles != 0]) if poles.any() else np.ones(1)
        high = np.pi / dt if dt else sizes.max() * _BEYOND
        grid = np.geomspace(min(sizes.min(), high) / _BEYOND, high, GRID)
    poles = poles[(grid.min() <= poles.imag) & (poles.imag <= grid.max())]
    ringing = poles[poles.imag > _RINGING * abs(poles.real)]
    sharpest = ringing[np.argsort(abs(ringing.real / ringing.imag))][:peaks]
    lowest = sharpest[np.argsort(sharpest.imag)][:flanked, None]
    widths = np.maximum(abs(sharpest.real), _FINEST_STEP * sharpest.imag)
    tops = sharpest.imag + (widths > abs(sharpest.real)) * widths  # beside an undamped pole
    flanks = lowest.imag + _FLANKS * np.maximum(abs(lowest.real), _FINEST_STEP * lowest.imag)
    points = np.concatenate([grid, tops, flanks.ravel()])
    return np.unique(points[(grid.min() <= points) & (points <= grid.max())])


def sampled(
    response: Callable[[Array], Array], frequencies: Array, rounds: int, most: int
) -> tuple[Array, Array]:
    """Frequencies and G there. Each round halves at ``most`` so many intervals in which G jumps.

    The highest come first, since far down a steep slope G changes fast and looks smooth.
    """
    G = response(frequencies)
    for _ in range(rounds):
        sizes, jumps = (np.linalg.norm(M, axis=(1, 2)) for M in (G, np.diff(G, axis=0)))
        jumping = jumps > _SMOOTH * np.maximum(sizes[:-1], sizes[1:]) + TINY
        rough = np.flatnonzero(jumping & (np.diff(frequencies) > _FINEST_STEP * frequencies[1:]))
        if not rough.size:
            break
        chosen = rough[np.argsort(-jumps[rough], kind="stable")[:most]]
        new = np.sqrt(frequencies[chosen] * frequencies[chosen + 1])
        frequencies, G = (
            np.insert(frequencies, chosen + 1, new),
            np.insert(G, chosen + 1, response(new), 0),
        )
    return frequencies, G


def resolving(frequencies: Array, poles: Array) -> Array:
    """The further points with which no step is longer than a share of its distance to a pole."""
    from scipy.spatial import KDTree  # which would slow every start

    poles = poles.real + 1j * abs(poles.imag)
    low, high, added = frequencies[:-1], frequencies[1:], [frequencies[:0]]
    tree = KDTree(np.column_stack([poles.real, poles.imag]))
    while low.size and poles.size:
        middle = (low + high) / 2
        distances = tree.query(np.column_stack([0 * middle, middle]))[0]
        least = _FINEST_STEP * np.maximum(high, frequencies[1])
        split = high - low > np.maximum(_STEP_SHARE * distances, least)
        added.append(middle := middle[split])
        low, high = np.append(low[split], middle), np.append(middle, high[split])
    return np.sort(np.concatenate(added))
