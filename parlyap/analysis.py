"""Quantities of the full system by which to judge a reduced model. All are collective."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from parlyap.api.arguments import Model, check_system, checked_frequencies
from parlyap.api.words import about_gramians
from parlyap.dense import Array
from parlyap.dense.response import points_of
from parlyap.errors import ConvergenceError
from parlyap.notices import notify
from parlyap.reduction import balanced
from parlyap.reduction.gramian_pair import GramianPair
from parlyap.reduction.methods import gramian_pair, probed
from parlyap.reduction.response import full_response
from parlyap.shifted.solver import Limits
from parlyap.shifts.spectrum import Spectrum
from parlyap.solving.gramian import Settings
from parlyap.solving.preparation import prepared
from parlyap.systems.kinds import posed
from parlyap.systems.problem import Keep

__all__ = ["frequency_response", "h2_norm", "hankel_singular_values"]

T = TypeVar("T")

_H2_TOLERANCE = 1e-12  # of the residual, and about that of the norm


def h2_norm(
    system: Model,
    *,
    solver: str = "auto",
    groups: int | str = "auto",
    max_memory: str | float | None = None,
) -> float:
    """The H2 norm. In continuous time D is left out, since it would make the norm infinite."""
    limits = Limits(groups, max_memory, solver)
    with _gramians(system, "the H2 norm", Keep.H2_NORM, _H2_TOLERANCE, limits) as gramians:
        norm, D = gramians.h2_norm()[0], gramians.system.D + gramians.feedthrough
        if system.dt:
            norm = float(np.hypot(norm, np.linalg.norm(D)))
        elif D.any():
            notify("D is not zero, so the H2 norm is that of G − D")
        return _if_converged(norm, gramians)


def hankel_singular_values(
    system: Model,
    *,
    solver: str = "auto",
    groups: int | str = "auto",
    max_memory: str | float | None = None,
) -> Array:
    """From the largest down, as far as they stand out from the error of the Gramians."""
    job, limits = "the Hankel singular values", Limits(groups, max_memory, solver)
    with _gramians(system, job, Keep.HANKEL_VALUES, Settings.tol, limits) as gramians:
        return _if_converged(balanced.hankel_singular_values(gramians), gramians)


def frequency_response(
    system: Model,
    frequencies: Any,
    *,
    solver: str = "auto",
    groups: int | str = "auto",
    max_memory: str | float | None = None,
) -> Array:
    """``C (jωE − A)⁻¹ B + D`` for each ω in rad/s, with shape (frequencies, outputs, inputs).

    In discrete time, exp(jω dt) takes the place of jω.
    """
    check_system(system)
    frequencies, limits = checked_frequencies(frequencies), Limits(groups, max_memory, solver)
    with posed(system, Keep.PENCIL) as problem:
        problem.system.outputs("the frequency response")
        count, any_spectrum = len(frequencies), Spectrum(1, 10)
        with prepared(problem.system, limits, 0.5, None, count, any_spectrum) as (shifted, _):
            return full_response(problem.system, shifted, points_of(frequencies, system.dt))


@contextmanager
def _gramians(
    model: Model, job: str, keep: Keep, tol: float, limits: Limits
) -> Iterator[GramianPair]:
    check_system(model)
    with posed(model, keep, automatic=True) as problem:
        problem.system.outputs(job)
        with problem.system.balanced() as (system, _), probed(system, limits, tol) as probe:
            yield gramian_pair(system, *probe, Settings(tol, may_go_dense=True))


def _if_converged(value: T, gramians: GramianPair) -> T:
    if gramians.stop:
        raise ConvergenceError(about_gramians(gramians.stop), value)
    return value
