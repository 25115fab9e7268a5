"""Quantities of the full system by which to judge a reduced model. All are collective."""

from typing import Any

import numpy as np

from parlyap.api.arguments import check_system
from parlyap.dense import Array
from parlyap.errors import ConvergenceError
from parlyap.lyapunov.adi import Adi
from parlyap.lyapunov.gramian import Settings, gramians
from parlyap.reduction.balanced import Balancing
from parlyap.reduction.response import checked_frequencies, full_response
from parlyap.shifts.plan import planned
from parlyap.system import System

__all__ = ["frequency_response", "h2_norm", "hankel_singular_values"]


def h2_norm(
    system: System, *, groups: int | str = "auto", max_memory: str | float | None = None
) -> float:
    """``‖C Z‖_F``, the H2 norm of ``C (sE − A)⁻¹ B``. D is left out: it would make it infinite."""
    check_system(system)
    system.outputs("the H2 norm")
    side = system.dual() if system.p < system.m else system
    settings = Settings(tol=1e-12, compress=False, may_go_dense=True)
    with planned(side, groups, max_memory, settings.target) as plan:
        if system.D.any():
            plan.notices.add("D is not zero, so the H2 norm is that of G − D")
        [gramian] = gramians(plan, [Adi(side, True, plan.solver.definite)], settings)
        norm = float(np.linalg.norm(gramian.Z.inner(side.outputs("the H2 norm"))))
    if gramian.objection:
        raise ConvergenceError(gramian.objection, norm)
    return norm


def hankel_singular_values(
    system: System, *, groups: int | str = "auto", max_memory: str | float | None = None
) -> Array:
    """From the largest down, as far as they stand out from the error of the Gramians."""
    check_system(system)
    system.outputs("the Hankel singular values")
    settings = Settings(may_go_dense=True)
    with planned(system, groups, max_memory, settings.target, width=system.m + system.p) as plan:
        balancing = Balancing(plan, settings)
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
