"""Quantities of the full system by which to judge a reduced model. All are collective."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from parlyap.api.arguments import Model, check_system, checked_frequencies
from parlyap.api.modes import Modes, slowest_modes
from parlyap.api.response import responding
from parlyap.api.words import about_gramians
from parlyap.dense import Array
from parlyap.errors import ConvergenceError, NotProjectable
from parlyap.notices import notify
from parlyap.reduction import cross_check
from parlyap.reduction.gramian_pair import GramianPair
from parlyap.reduction.peak import checked_peak
from parlyap.shifted.solver import Limits, ShiftedSolver
from parlyap.solving.gramian import Settings
from parlyap.structures.routes import route_for
from parlyap.systems.kinds import posed
from parlyap.systems.problem import Keep

__all__ = ["frequency_response", "h2_norm", "hankel_singular_values", "hinf_norm", "modes"]

T = TypeVar("T")

_H2_TOLERANCE = 1e-12  # of the residual, and about that of the norm


class PeakGain(float):
    """A float that also tells where the gain is reached."""

    frequency: float
    """In rad/s. It is infinite if the gain only tends to its peak, which is then that of D."""


def h2_norm(
    system: Model,
    *,
    solver: str = "auto",
    groups: int | str = "auto",
    max_memory: str | float | None = None,
) -> float:
    """The H2 norm. In continuous time D is left out, since it would make the norm infinite."""

    def find(gramians: GramianPair, shifted: ShiftedSolver) -> float:
        norm = cross_check.checked_h2_norm(gramians, shifted)[0]
        D = gramians.system.D + gramians.feedthrough
        if system.dt:
            return float(np.hypot(norm, np.linalg.norm(D)))
        if D.any():
            notify("D is not zero, so the H2 norm is that of G − D")
        return norm

    limits = Limits(groups, max_memory, solver)
    return _from_gramians(find, system, "the H2 norm", Keep.H2_NORM, _H2_TOLERANCE, limits)


def hinf_norm(
    system: Model,
    *,
    solver: str = "auto",
    groups: int | str = "auto",
    max_memory: str | float | None = None,
) -> PeakGain:
    """The H∞ norm of a stable model, D included: a float, with its ``frequency`` in rad/s."""

    def find(gramians: GramianPair, shifted: ShiftedSolver) -> PeakGain:
        gain, omega = checked_peak(gramians, shifted)
        peak = PeakGain(gain)
        # The Gramians are those of the Cayley transform, whose jω is tanh(jΩ dt / 2).
        peak.frequency = float(2 * np.arctan(omega) / system.dt) if system.dt else omega
        return peak

    limits = Limits(groups, max_memory, solver)
    return _from_gramians(find, system, "the H∞ norm", Keep.HANKEL_VALUES, Settings.tol, limits)


def modes(
    system: Model,
    count: int,
    *,
    solver: str = "auto",
    groups: int | str = "auto",
    max_memory: str | float | None = None,
) -> Modes:
    """So many modes of the lowest natural frequencies, or all if the model has fewer."""
    check_system(system)
    return slowest_modes(system, count, Limits(groups, max_memory, solver))


def hankel_singular_values(
    system: Model,
    *,
    solver: str = "auto",
    groups: int | str = "auto",
    max_memory: str | float | None = None,
) -> Array:
    """From the largest down, as far as they stand out from the error of the Gramians."""
    job, limits = "the Hankel singular values", Limits(groups, max_memory, solver)
    find = cross_check.hankel_singular_values
    return _from_gramians(find, system, job, Keep.HANKEL_VALUES, Settings.tol, limits)


def frequency_response(
    system: Model,
    frequencies: Any,
    *,
    solver: str = "auto",
    groups: int | str = "auto",
    max_memory: str | float | None = None,
) -> Array:
    """``C (jωE − A)⁻¹ B + D`` for each ω in rad/s, with shape (frequencies, outputs, inputs).

    In discrete time, exp(jω dt) takes the place of jω. Many frequencies of a large model share a
    few factorisations, and each entry is then right to about 1e-9 of the largest at its frequency.
    """
    check_system(system)
    frequencies, limits = checked_frequencies(frequencies), Limits(groups, max_memory, solver)
    with responding(system, limits, len(frequencies)) as response:
        return response(frequencies)


def _from_gramians(
    find: Callable[[GramianPair, ShiftedSolver], T],
    model: Model,
    job: str,
    keep: Keep,
    tol: float,
    limits: Limits,
    automatic: bool = True,
) -> T:
    check_system(model)
    try:
        with posed(model, keep, automatic, any_basis=True) as problem:
            problem.system.outputs(job)
            route = route_for(problem)
            with (
                problem.system.equilibrated() as (even, _),
                route.probing(even, limits, tol) as probed,
            ):
                gramians = route.gramians(probed, Settings(tol, may_go_dense=True))
                value = find(gramians, probed.solver)
    except NotProjectable:
        return _from_gramians(find, model, job, keep, tol, limits, automatic=False)
    if gramians.stop:
        raise ConvergenceError(about_gramians(gramians.stop), value)
    return value
