"""The channels of G, each from one input to one output, and what each one's error is held against.

A channel's *reach* is about the gain that it would have if its output sat where its input acts
most. It has the channel's units, so that peaks over reaches can be compared.
"""

import numpy as np

from parlyap.dense import PRINTED, TINY, Array

_ZERO_PORT = 1e-10  # of the strongest channel; a whole row or column below it is rounding


def channel_scales(peaks: Array, reach: Array) -> Array:
    """Its own peak, or that of its row or its column if it is negligible beside both."""
    shares = peaks / reach
    beside = np.minimum(shares.max(axis=1, keepdims=True), shares.max(axis=0, keepdims=True))
    beside = np.where(beside > _ZERO_PORT * shares.max(), beside, shares.max())
    return np.where(shares < PRINTED * beside, beside * reach, peaks) + TINY


def port_weights(scales: Array) -> tuple[Array, Array]:
    """A column for the outputs and a row for the inputs, whose product is nearest to 1 / scales."""
    logs = -np.log(scales)
    half = logs.mean() / 2
    outputs, inputs = (np.exp(logs.mean(axis=k, keepdims=True) - half) for k in (1, 0))
    return outputs, inputs


def worst_channel(shares: Array) -> tuple[float, tuple[int, int]]:
    """The largest entry, and its output and its input."""
    i, j = np.unravel_index(shares.argmax(), shares.shape)
    return float(shares[i, j]), (int(i), int(j))
