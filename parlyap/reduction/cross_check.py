"""A check of the H2 norm and the Hankel values that does not rest on the Gramians' accuracy.

The Gramians only give the bases of a small model. Solves with the full model show whether that has
the same G, and its own Gramians, for which it is well conditioned, whether it has the same figures.
If it has the same G and other figures, its own are the right ones.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parlyap.dense import ESTIMATE_SLACK, PRINTED, TINY, Array
from parlyap.dense.doubling import doubled_factors
from parlyap.dense.response import Modal
from parlyap.dense.svd import svd
from parlyap.notices import notify, show_progress
from parlyap.parallel.clock import phase
from parlyap.reduction import Reduction
from parlyap.reduction.gramian_pair import GramianPair
from parlyap.reduction.measurement import affordable_points, errors_at
from parlyap.reduction.petrov_galerkin import graded, project
from parlyap.shifted.solver import ShiftedSolver
from parlyap.solving.stop import Stop

_HSV_GOAL = 5e-8  # of the largest, which makes the values themselves good to 1e-9 of it
_HSV_NOTICEABLE = 1e-8  # of the largest; larger errors get a notice


class _SmallModel(NamedTuple):
    is_careful: bool
    expected_norm: float
    """Its H2 norm as the large model's Gramians have it."""
    h2_norm: float
    hsv: Array
    points: Array
    errors: Array
    """Of its G at those points, none of which is left of the imaginary axis."""


def hankel_singular_values(gramians: GramianPair, solver: ShiftedSolver) -> Array:
    """Collective. As far as they stand out from their errors."""
    gramians.converge(lambda hankel: _HSV_GOAL * hankel.largest)
    remainder, hankel = gramians.remainder, gramians.hankel
    error = max(remainder.one_sided, remainder.two_sided, gramians.statics.rounding, hankel.noise)
    values, distance = checked_hankel_values(gramians, solver, error)
    error = max(error, 2 * distance)  # which is only a sample
    if error > _HSV_NOTICEABLE * hankel.largest and not gramians.stop:
        notify(f"the Hankel singular values may be wrong by up to {error:.1e}")
    resolved = int(np.count_nonzero(values > remainder.two_sided))
    return values[: min(gramians.rank, max(resolved, 1))]


def checked_hankel_values(
    gramians: GramianPair, solver: ShiftedSolver, error: float
) -> tuple[Array, float]:
    """Collective. Right to about this error, or else the Gramians are stopped.

    Also how far from them the check has found G.
    """
    hankel, agreed = gramians.hankel, gramians.system.layout.all
    allowed = max(PRINTED * hankel.largest, ESTIMATE_SLACK * error) + hankel.tails()[gramians.rank]
    for small in _small_models(gramians, solver):
        if agreed(small.errors <= allowed):
            gaps = abs(small.hsv - hankel.values[: len(small.hsv)])
            if agreed(gaps <= allowed):
                return hankel.values, float(small.errors.max() + gaps.max())
            if small.is_careful:
                return small.hsv, float(small.errors.max())
    return hankel.values, 0.0


def checked_h2_norm(gramians: GramianPair, solver: ShiftedSolver) -> tuple[float, float]:
    """Collective. The same for the norm. Also the relative error of its square."""
    (norm, missing), agreed = gramians.h2_norm(), gramians.system.layout.all
    for small in _small_models(gramians, solver):
        # No function is larger at s than its H2 norm over √(2 Re s).
        errors = small.errors / abs(gramians.system.to_gain(small.points))
        distances = errors * np.sqrt(2 * small.points.real)
        if agreed(distances <= small.h2_norm * ESTIMATE_SLACK * max(PRINTED, missing**0.5)):
            # A state that it lacks has the share 2 σ² |λ| of the square, so a fast one counts.
            lacking = gramians.hankel.values[gramians.rank :]
            most = 2 * gramians.statics.spectrum.high * (lacking @ lacking)
            rest = np.clip(norm**2 - small.expected_norm**2, 0, most)
            found = float(np.sqrt(small.h2_norm**2 + rest))
            if agreed((gap := abs(found - norm)) <= norm * max(PRINTED, ESTIMATE_SLACK * missing)):
                return norm, max(missing, 2 * gap / (norm + TINY))
            if small.is_careful:
                return found, max(missing, PRINTED)
    return norm, missing


def _small_models(gramians: GramianPair, solver: ShiftedSolver) -> Iterator[_SmallModel]:
    """A quick one, then one with fewer rounding errors. If neither is taken, the check fails."""
    if gramians.stop or not gramians.rank:
        return
    system, layout, made = gramians.system, gramians.system.layout, solver.factorizations
    show_progress("checking the figures")
    surrogate = gramians.surrogate()
    model = project(system, *gramians.hankel.bases(gramians.rank))
    expected = float(np.linalg.norm(model.C * gramians.hankel.values[: gramians.rank] ** 0.5))
    for is_careful in (False, True):
        with phase("check"):
            if is_careful:
                model = graded(system.compensated(), model)
            figures = layout.redundantly(_figures, model, affordable_points(system))
            if figures is None:
                continue
            whole, size = replace(model, D=gramians.feedthrough), PRINTED * gramians.hankel.largest
            errors = errors_at(system, solver, gramians.statics, whole, surrogate, figures[2], size)
            solver.factorizations = made
        yield _SmallModel(is_careful, expected, *figures[:2], *errors)
    gramians.stop = Stop.REFUTED


def _figures(model: Reduction, count: int) -> tuple[float, Array, list[complex]] | None:
    """Its H2 norm, its Hankel values, and the mirror images of its poles with the highest peaks."""
    if not (factors := doubled_factors(model.A, model.B, model.C)):
        return None
    (Z_c, Z_o), modal = factors, Modal.of(model.A, model.B, model.C)
    points = [complex(abs(pole.real), pole.imag) for pole in modal.by_peak()[:count]]
    return float(np.linalg.norm(model.C @ Z_c)), svd(Z_o.T @ Z_c)[1], points
