"""The H∞ norm. A small model from the Gramians locates the peak, and the full one measures it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from parlyap.dense import ESTIMATE_SLACK, PRINTED, Array
from parlyap.dense.response import accurate_poles, dense_response
from parlyap.notices import notify, show_progress
from parlyap.parallel.clock import phase
from parlyap.reduction.gramian_pair import GramianPair
from parlyap.reduction.measurement import search_grid
from parlyap.reduction.petrov_galerkin import graded, project
from parlyap.reduction.response import transfer_function
from parlyap.shifted.solver import ShiftedSolver
from parlyap.solving.stop import Stop

Response = Callable[[Array], Array]
"""G at frequencies in ascending order."""

_CONTENDING = 0.8  # of the highest point; the grid comes closer than this to the top of any peak
_POINTS, _ZOOMS = 9, 12  # each zoom narrows a peak's interval fourfold, in all to 1e-7 of it
_TIE = PRINTED / 10  # a peak must be higher than the ends by this, or it is the small model's error


def checked_peak(gramians: GramianPair, solver: ShiftedSolver) -> tuple[float, float]:
    """Collective. The largest gain and its frequency. If the check fails, the Gramians stop."""
    gramians.converge(lambda hankel: PRINTED * hankel.largest)  # which is below the norm
    system, statics, layout = gramians.system, gramians.statics, gramians.system.layout
    D = system.D + gramians.feedthrough
    show_progress("locating the peak gain")
    for poles, response in _small_models(gramians):
        expected, omega = layout.redundantly(_peak, poles, response, D)
        if gramians.stop:
            return expected, omega
        with phase("check"):
            G, doubt = _measured(gramians, solver, omega, _TIE * expected)
        gain = layout.redundantly(_gains, G[None] + system.D).item()
        gap = abs(gain - expected)
        if omega and not statics.point:  # a second witness, which costs nothing
            gap = max(gap, layout.max(abs(response(np.zeros(1)) + D - system.D - statics.gain)))
        if layout.all(gap <= ESTIMATE_SLACK * (PRINTED * gain + statics.rounding) + doubt):
            if gap + doubt > PRINTED * gain:
                notify(f"the H∞ norm may be wrong by up to {gap + doubt:.1e}")
            return gain, omega
    gramians.stop = Stop.REFUTED
    return gain, omega


def _small_models(gramians: GramianPair) -> Iterator[tuple[Array, Response]]:
    """Poles and response of a quick one, then of one that a defective pole does not spoil."""
    system, surrogate = gramians.system, replace(gramians.surrogate(), constant=0.0)
    yield surrogate.poles, surrogate.response
    if gramians.rank:
        model = graded(system.compensated(), project(system, *gramians.hankel.bases(gramians.rank)))
        at = partial(dense_response, model.A, model.B, model.C, 0 * system.D)
        yield system.layout.redundantly(accurate_poles, model.A), lambda omega: at(1j * omega)


def _measured(
    gramians: GramianPair, solver: ShiftedSolver, omega: float, harmless: float
) -> tuple[Array, float]:
    """The full model's G − D, and its uncertainty."""
    if omega == np.inf:
        return gramians.feedthrough, 0.0
    s, statics = 1j * omega if omega else complex(gramians.statics.point), gramians.statics
    if not omega and statics.rounding <= harmless:
        return statics.gain, statics.rounding
    if checked := gramians.surrogate().checked_gain:
        G, doubts = checked(s)
        if (doubt := float(np.linalg.norm(doubts))) <= harmless:
            return G, doubt
    [G], [doubt] = transfer_function(gramians.system, solver, [s], harmless)
    return G, doubt


def _peak(poles: Array, response: Response, D: Array) -> tuple[float, float]:
    def top(low: float, high: float) -> tuple[float, float]:
        for _ in range(_ZOOMS):
            points = np.linspace(low, high, _POINTS)
            gains = _gains(response(points) + D)
            best = int(gains.argmax())
            low, high = points[max(best - 1, 0)], points[min(best + 1, _POINTS - 1)]
        return float(gains[best]), float(points[best])

    grid = np.append(0, search_grid(poles))
    gains = _gains(response(grid) + D)
    ends = [(float(gains[0]), 0.0), (_gains(D[None]).item(), np.inf)]
    rising, falling = np.append(True, np.diff(gains) > 0), np.append(np.diff(gains) <= 0, True)
    maxima = np.flatnonzero(rising & falling & (gains >= _CONTENDING * gains.max()))
    # Two points to each side, since a repeated pole puts two of them almost in one place.
    spans = [grid[max(k - 2, 0) : k + 3] for k in maxima]
    highest = max(top(*pair) for span in spans for pair in pairwise(span))
    least = (1 - _TIE) * max(highest, *ends)[0]
    return next((end for end in ends if end[0] >= least), highest)


def _gains(G: Array) -> Array:
    return np.linalg.norm(G, 2, axis=(1, 2))
