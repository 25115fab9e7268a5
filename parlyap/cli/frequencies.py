"""Frequencies as the command line gives them."""

import numpy as np

from parlyap.dense import Array
from parlyap.dense.sampling import GRID
from parlyap.errors import InputError


def listed(text: str) -> Array:
    """From a list, or from LOW:HIGH:COUNT on a logarithmic scale."""
    try:
        if ":" not in text:
            return np.array([float(word) for word in text.split(",")])
        low, high, count = text.split(":")
        with np.errstate(invalid="raise"):  # the ends differ in sign
            return np.geomspace(float(low), float(high), int(count))
    except (ValueError, FloatingPointError):
        raise InputError(
            f"cannot read the frequencies {text!r}: write 0,1,10 or 1e-3:1e3:50"
        ) from None


def grid_across(text: str) -> Array:
    """For a plot, which needs no count."""
    try:
        grid = listed(f"{text}:{GRID}" if text.count(":") == 1 else text)
    except InputError:
        grid = np.zeros(0)
    if len(grid) < 2 or not (np.isfinite(grid).all() and (np.diff(grid, prepend=0) > 0).all()):
        raise InputError(f"{text!r} is no rising range of positive frequencies: write 10:1e4")
    return grid
