"""Quantities of the full system by which to judge a reduced model. All are collective."""

from typing import Any

from parlyap.api.arguments import check_system
from parlyap.dense import Array
from parlyap.errors import ConvergenceError
from parlyap.lyapunov.gramian import Settings
from parlyap.notices import logger
from parlyap.reduction.balanced import Balancing
from parlyap.reduction.response import checked_frequencies, full_response
from parlyap.reduction.scaling import equilibrated
from parlyap.shifts.plan import planned
from parlyap.system import System

__all__ = ["frequency_response", "h2_norm", "hankel_singular_values"]


def h2_norm(
    system: System, *, groups: int | str = "auto", max_memory: str | float | None = None
) -> float:
    """``‖C Z‖_F``, the H2 norm of ``C (sE − A)⁻¹ B``. D is left out: it would make it infinite."""
    balancing = _balancing(system, "the H2 norm", 1e-12, groups, max_memory)
    if system.D.any():
        logger.warning("D is not zero, so the H2 norm is that of G − D")
    if balancing.obstacle:
        raise ConvergenceError(balancing.obstacle, balancing.h2_norm)
    return balancing.h2_norm


def hankel_singular_values(
    system: System, *, groups: int | str = "auto", max_memory: str | float | None = None
) -> Array:
    """From the largest down, as far as they stand out from the error of the Gramians."""
    balancing = _balancing(system, "the Hankel singular values", 1e-10, groups, max_memory)
    if balancing.obstacle:
        raise ConvergenceError(balancing.obstacle, balancing.hsv)
    return balancing.hsv[: balancing.rank]


def frequency_response(
    system: System,
    frequencies: Any,
    *,
    groups: int | str = "auto",
    max_memory: str | float | None = None,
) -> Array:
    """``C (jωE − A)⁻¹ B + D`` for each ω in rad/s, with shape (frequencies, outputs, inputs)."""
    check_system(system)
    system.outputs("the frequency response")
    frequencies = checked_frequencies(frequencies)
    with planned(system, groups, max_memory, distinct_shifts=len(frequencies)) as plan:
        return full_response(plan, frequencies)


def _balancing(
    system: System, job: str, tol: float, groups: int | str, max_memory: str | float | None
) -> Balancing:
    check_system(system)
    system.outputs(job)
    settings, width = Settings(tol, may_go_dense=True), system.m + system.p
    with (
        equilibrated(system) as (scaled, _),
        planned(scaled, groups, max_memory, settings.target, width=width) as plan,
    ):
        return Balancing(plan, settings)
