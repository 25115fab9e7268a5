"""Where a projection must be accurate, and the real shifts that serve it there."""

import numpy as np

from parlyap.dense import Array
from parlyap.dense.sampling import frequency_grid
from parlyap.shifted.costs import Costs
from parlyap.shifts.spectrum import Spectrum

# The factor from one shift to the next. In a Q of first degree the wide one takes a third more
# solves for half the factorisations, which pays where each costs ten solves.
_CLOSE_SPACING, _WIDE_SPACING, _DEAR = 30.0, 900.0, 10


class Region:
    """Each shift serves the points that are about as far from the ``origin`` as it is."""

    def __init__(self, distances: Array, origin: float = 0.0) -> None:
        self.shifts, self.origin = origin + distances, origin
        self.center = float(self.shifts[len(distances) // 2])
        self._ends = np.sqrt(distances[:-1] * distances[1:])

    def nearest_shifts(self, points: Array) -> Array:
        """Their indices."""
        return np.searchsorted(self._ends, abs(points - self.origin))


class Axis(Region):
    """All frequencies. A real shift that is ``held`` serves the lowest."""

    def __init__(
        self, spectrum: Spectrum, degree: int, held: float | None, spacing: float = _CLOSE_SPACING
    ) -> None:
        low, top = spectrum.low, max(highest_shift(spectrum, degree), spectrum.low)
        self._distances = np.geomspace(low, top, 1 + _intervals(low, top, spacing))
        super().__init__(self._distances)
        self.shifts[0] = low if held is None else held

    def points(self, poles: Array) -> Array:
        """Those that stand for the region, for a model with these poles."""
        grid = frequency_grid(np.append(self._distances, poles))
        return 1j * np.union1d(grid, np.append(poles.imag[poles.imag > -poles.real], 0))


def around(points: Array, spacing: float, origin: float) -> Region:
    """For points of which none is the origin. Its shifts lie amid them."""
    low, high = (extreme(abs(points - origin)) for extreme in (np.min, np.max))
    count = max(_intervals(low, high, spacing), 1)
    return Region(np.geomspace(low, high, 2 * count + 1)[1::2], origin)


def spacing_for(costs: Costs, degree: int) -> float:
    """Of the shifts, for a Q(s) of this degree."""
    growth = _WIDE_SPACING * min(costs.factor / costs.solve / _DEAR, 1)
    return max(growth ** (1 / degree), _CLOSE_SPACING)


def highest_shift(spectrum: Spectrum, degree: int) -> float:
    """Of the axis. Resonances need one at the top, and real poles only within reach of it."""
    return spectrum.high if degree > 1 else spectrum.high / _CLOSE_SPACING**0.5


def _intervals(low: float, high: float, spacing: float) -> int:
    return int(np.ceil((np.log(high) - np.log(low)) / np.log(spacing)))
