"""Heat in a circuit board with two copper planes, three chips, an air gap and a lid."""

from collections import defaultdict
from itertools import product

import numpy as np

from parlyap.dense import Array
from parlyap.errors import InputError
from parlyap.inputs.first_order import System
from parlyap.models.assembly import assembled, banded_rows, own_rows
from parlyap.parallel.stack import MPI

# The geometry is in millimetres, and the matrices are in SI units.
_MM = 1e-3
_SIDE = 40
_LEVELS = np.r_[
    0, 0.035, 0.4, 0.8, 1.2, 1.565, 1.6, 1.65, np.linspace(1.8, 3, 7), 3.3, 3.6, 3.9, 4.2, 4.6
]
_CHIPS = ((12, 12, 5), (31, 12, 3), (20, 30, 4))  # the centre, and half the side
_PROBE = 36  # both coordinates of a point on the underside
_FILM = 20  # W/m²K, on the underside and the lid
_SMALLEST_SIZE = 8  # whose elements are narrower than every chip


def board(comm: MPI.Comm, size: int) -> System:
    """Collective. Trilinear elements, with ``size`` nodes a side on each level, z fastest.

    The inputs are the chips' powers. The outputs are the mean temperatures where those arise,
    and the temperature at the probe.
    """
    if size < _SMALLEST_SIZE:
        raise InputError(f"the board's chips need a size of {_SMALLEST_SIZE} or more, not {size}")
    grid = np.array([size, size, len(_LEVELS)])
    layout, rows = own_rows(comm, size**2 * len(_LEVELS), 27)
    nodes, strides = np.array(np.unravel_index(rows, grid)).T, grid.prod() // np.cumprod(grid)
    width = _SIDE * _MM / (size - 1)
    A: dict[int, Array] = defaultdict(lambda: np.zeros(len(rows)))
    E: dict[int, Array] = defaultdict(lambda: np.zeros(len(rows)))
    B = np.zeros((len(rows), len(_CHIPS)))
    corners = np.array(list(product((0, 1), repeat=3)))
    for corner in corners:  # the element of which the row's node is this corner
        element = np.clip(nodes - corner, 0, grid - 2)
        exists = (element == nodes - corner).all(axis=1)
        x, y = (element[:, :2].T + 0.5) * _SIDE / (size - 1)
        low, high = _LEVELS[element[:, 2]], _LEVELS[element[:, 2] + 1]
        conductivity, capacity, heated = (exists * v for v in _materials(x, y, (low + high) / 2))
        film = exists * _FILM * np.isin(nodes[:, 2], (0, grid[2] - 1))
        height = (high - low) * _MM
        B += heated.T
        for step in corners - corner:
            # The integrals along each axis of a unit cube; those of the element are products.
            mass, stiffness = np.where(step, 1 / 6, 1 / 3), np.where(step, -1, 1)
            face = width**2 * mass[0] * mass[1]
            along = (stiffness[0] * mass[1] + mass[0] * stiffness[1]) * mass[2] * height
            conduction = conductivity * (along + face * stiffness[2] / height)
            A[int(step @ strides)] -= conduction + film * face * (step[2] == 0)
            E[int(step @ strides)] += capacity * face * mass[2] * height
    B /= layout.sum(B.sum(axis=0))
    nearest = round(_PROBE * (size - 1) / _SIDE)
    Ct = np.column_stack([B, (nodes == (nearest, nearest, 0)).all(axis=1)])
    A_rows, E_rows = banded_rows(layout, A), banded_rows(layout, E)
    del A, E  # the peak of the memory is yet to come
    return assembled(layout, A_rows, B, Ct, E_rows)


def _materials(x: Array, y: Array, z: Array) -> tuple[Array, Array, Array]:
    """At these points: the conductivity, the heat capacity, and whether each chip heats there."""
    chips = np.array([(abs(x - a) < half) & (abs(y - b) < half) for a, b, half in _CHIPS])
    # Where, W/mK and J/m³K. The first line that applies holds, and the rest is air.
    places, conductivities, capacities = zip(
        ((z < 0.035) | ((z > 1.565) & (z < 1.6) & (abs(x - 24) > 1)), 400, 3.45e6),  # copper
        (z < 1.6, 0.3, 2e6),  # laminate
        (z > 3.6, 200, 2.4e6),  # the lid
        (chips.any(axis=0) & (z < 1.65), 2, 2e6),  # adhesive
        (chips.any(axis=0) & (z < 2.4), 148, 1.66e6),  # silicon
        (chips[0], 3, 2e6),  # a pad between the first chip and the lid
        strict=True,
    )
    heated = chips & (z > 2.2) & (z < 2.4)
    return np.select(places, conductivities, 0.03), np.select(places, capacities, 1.2e3), heated
