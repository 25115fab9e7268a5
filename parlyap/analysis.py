"""Quantities of the full system by which to judge a reduced model. All are collective."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from parlyap.api.arguments import check_system, checked_frequencies
from parlyap.api.words import about_gramians
from parlyap.dense import Array
from parlyap.errors import ConvergenceError
from parlyap.notices import notify
from parlyap.reduction import balanced
from parlyap.reduction.gramians import Gramians
from parlyap.reduction.methods import probed
from parlyap.reduction.response import full_response
from parlyap.shifted.solver import Limits
from parlyap.solving.gramian import Settings
from parlyap.solving.preparation import prepared
from parlyap.systems.first_order import System
from parlyap.systems.kinds import posed

__all__ = ["frequency_response", "h2_norm", "hankel_singular_values"]

T = TypeVar("T")

_H2_TOLERANCE = 1e-12  # of the residual, and about that of the norm


def h2_norm(
    system: System, *, groups: int | str = "auto", max_memory: str | float | None = None
) -> float:
    """``‖C Z‖_F``, the H2 norm of ``C (sE − A)⁻¹ B``. D is left out: it would make it infinite."""
    with _gramians(system, "the H2 norm", _H2_TOLERANCE, Limits(groups, max_memory)) as gramians:
        if gramians.system.D.any():
            notify("D is not zero, so the H2 norm is that of G − D")
        return _if_converged(gramians.h2_norm()[0], gramians)


def hankel_singular_values(
    system: System, *, groups: int | str = "auto", max_memory: str | float | None = None
) -> Array:
    """From the largest down, as far as they stand out from the error of the Gramians."""
    job, limits = "the Hankel singular values", Limits(groups, max_memory)
    with _gramians(system, job, Settings.tol, limits) as gramians:
        return _if_converged(balanced.hankel_singular_values(gramians), gramians)


def frequency_response(
    system: System,
    frequencies: Any,
    *,
    groups: int | str = "auto",
    max_memory: str | float | None = None,
) -> Array:
    """``C (jωE − A)⁻¹ B + D`` for each ω in rad/s, with shape (frequencies, outputs, inputs)."""
    check_system(system)
    frequencies, limits = checked_frequencies(frequencies), Limits(groups, max_memory)
    with posed(system) as problem:
        problem.system.outputs("the frequency response")
        with prepared(problem.system, limits, distinct_shifts=len(frequencies)) as (solver, _):
            return full_response(problem.system, solver, frequencies)


@contextmanager
def _gramians(model: System, job: str, tol: float, limits: Limits) -> Iterator[Gramians]:
    check_system(model)
    with posed(model) as problem:
        problem.system.outputs(job)
        with problem.system.balanced() as (system, _), probed(system, limits, tol) as probe:
            yield Gramians(system, *probe, Settings(tol, may_go_dense=True))


def _if_converged(value: T, gramians: Gramians) -> T:
    if gramians.stop:
        raise ConvergenceError(about_gramians(gramians.stop), value)
    return value
