"""The motion of a small model from rest, for inputs that are linear between samples.

The input and its slope join the state, so that a step is one matrix exponential. It is composed of
those for steps of powers of two. No eigenvectors are needed, which free or convective models lack.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg as sla

from parlyap.dense import EPS, Array

_SHORT, _TERMS = 2.0**-6, 8  # up to this ‖A‖ h, so many terms of Taylor's series give all digits
_JITTER = 4 * EPS  # of a time, by which rounding can make two equal steps differ
_BLOCK_SPEEDUP = 8  # of a product with a matrix over those with its columns


@dataclass(frozen=True)
class Transient:
    """``z' = A z + B u``, whose states are ``X z + X0 u + X1 u'``, or else z itself."""

    A: Array
    B: Array
    sample_time: float | None = None
    """With this, z' is the state one sample later, and all times are those of samples."""
    readout: tuple[Array, Array, Array] | None = None

    def states(self, times: Array, inputs: Array) -> Array:
        """A row for each time. The first is zero, and u' is the slope just before a time."""
        slopes = np.diff(inputs, axis=0) / np.diff(times)[:, None]
        with np.errstate(all="ignore"):  # an unstable model may overflow, which the caller sees
            z = self._stepped(times, np.hstack([inputs[:-1], slopes]))
            if self.readout:
                z = np.hstack([z, inputs[1:], slopes]) @ np.hstack(self.readout).T
        return np.pad(z, ((1, 0), (0, 0)))

    def _stepped(self, times: Array, forcing: Array) -> Array:
        n, steps = len(self.A), np.diff(times)
        z = np.zeros((len(times), n))
        if not n:
            return z[1:]
        # A run of steps that differ only by the rounding of their times takes their mean.
        changes = abs(np.diff(steps)) > _JITTER * np.maximum(abs(times[:-2]), abs(times[2:]))
        ends = np.flatnonzero(np.concatenate([[True], changes, [True]]))
        lengths, flow = np.diff(times[ends]) / np.diff(ends), _Flow(self, steps.max())
        _, kinds = np.unique(lengths, return_inverse=True)
        is_frequent = np.bincount(kinds, np.diff(ends)) > flow.size / _BLOCK_SPEEDUP + 1
        matrices: dict[int, Array] = {}
        for first, stop, length, kind in zip(ends, ends[1:], lengths, kinds, strict=False):
            if is_frequent[kind]:
                if kind not in matrices:
                    matrices[kind] = flow(length, np.eye(flow.size))[:n]
                P, F = np.hsplit(matrices[kind], [n])
                z[first + 1 : stop + 1] = _recurrence(P, z[first], forcing[first:stop] @ F.T)
            else:
                for k in range(first, stop):
                    z[k + 1] = flow(length, np.concatenate([z[k], forcing[k]]))[:n]
        return z[1:]


def _recurrence(P: Array, z: Array, f: Array) -> Array:
    """The successive z ← P z + fₖ. A long run is cut into stretches that advance side by side."""
    count, n = f.shape
    width = math.isqrt(count) if count > n else 1
    f = np.pad(f, ((0, -count % width), (0, 0))).reshape(-1, width, n)
    for j in range(1, width):
        f[:, j] += f[:, j - 1] @ P.T
    starts, across = [z], np.linalg.matrix_power(P, width)
    for gained in f[:, -1]:
        starts.append(across @ starts[-1] + gained)
    f[:, -1], free = starts[1:], np.array(starts[:-1])
    for j in range(width - 1):
        free = free @ P.T
        f[:, j] += free
    return f.reshape(-1, n)[:count]


class _Flow:
    """Takes [z; u; u'] a step further.

    It holds exp(Z h) − I, since adding I would round a stiff model's slow poles away.
    """

    def __init__(self, model: Transient, longest: float) -> None:
        (n, m), dt = model.B.shape, model.sample_time
        self.size, self._is_discrete = n + 2 * m, bool(dt)
        self._Z = Z = np.zeros((self.size, self.size))
        Z[:n, : n + m] = np.hstack([model.A - bool(dt) * np.eye(n), model.B])
        Z[n : n + m, n + m :] = (dt or 1) * np.eye(m)
        if dt:
            self._unit, self._changes = dt, [Z]
        else:
            rate = float(np.linalg.norm(sla.matrix_balance(model.A, permute=False)[0], 1))
            self._unit = 2.0 ** math.floor(math.log2(_SHORT / max(rate, 1 / longest)))
            self._changes = [self._series(self._unit, np.eye(self.size))]
        for _ in range(1, int(longest / self._unit + 1).bit_length()):
            self._changes.append(2 * self._changes[-1] + self._changes[-1] @ self._changes[-1])

    def __call__(self, step: float, z: Array) -> Array:
        count = int(step / self._unit + self._is_discrete / 2)
        if not self._is_discrete:
            z = z + self._series(step % self._unit, z)
        for bit, change in enumerate(self._changes):
            if count >> bit & 1:
                z = z + change @ z
        return z

    def _series(self, step: float, z: Array) -> Array:
        change = 0 * z
        for k in range(_TERMS, 0, -1):
            change = self._Z @ (z + change) * (step / k)
        return change
