"""The slowest modes of a first-order model, and what all kinds of model share of that search."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import NamedTuple

import numpy as np

from parlyap.dense import EPS, ESTIMATE_SLACK, NEGLIGIBLE, Array
from parlyap.shifted.factorization import SingularShift
from parlyap.shifted.solver import Limits, ShiftedSolver
from parlyap.shifts.spectrum import inner_ritz_values, outer_ritz_values
from parlyap.solving.eigenvalue import sensitivity
from parlyap.solving.poles import SHIFT_SHARE, Poles, Search
from parlyap.solving.preparation import solver_for
from parlyap.systems.descriptor import constraints_of, has_singular_E
from parlyap.systems.scaling import Scales, logarithmic_fit, pencil_scales
from parlyap.systems.state_space import StateSpace
from parlyap.systems.subspaces import Constraints

_LOOK_STEPS = 16  # enough to see past the poles at the origin, of which Arnoldi finds one or two
_AT_ORIGIN = 1e-2  # of the shift; a Ritz value nearer than this may belong to one of those
_ENOUGH_DIGITS = 1e-5  # the sensitivity of the solves, beyond which the shift goes no lower
_OFF_ROUND = 0.7548776662  # keeps a shift off the round numbers that poles like to be


class ModeList(NamedTuple):
    """One entry for each mode, in any order."""

    poles: Array
    """In the s-plane, on or above the real axis."""
    frequencies: Array
    ratios: Array
    errors: Array
    """Relative."""
    amplitudes: Array
    """In the step response of each channel."""
    steady: Array
    """Each one's part of the steady state."""
    scales: Array
    """As for ``Poles``, like ``rest``."""
    rest: Array


def first_order_modes(system: StateSpace, count: int, limits: Limits, dt: float | None) -> ModeList:
    """Collective."""
    origin, is_constrained = float(bool(dt)), has_singular_E(system)
    if is_constrained:
        system = system.view(scales=pencil_scales(system.A, system.E))

    def reach(values: Array) -> Array:
        return np.expm1(abs(np.log(values))) if dt else abs(values)

    with system.equilibrated() as (even, _), counting_poles(even) as finite:
        finite(1)  # refuses a singular pencil
        with solver_for(even, limits, 1) as solver:
            shift = origin
            if not sensitivity(even, solver, origin) < 1:
                rate = (
                    0.0
                    if is_constrained
                    else abs(outer_ritz_values(even, _LOOK_STEPS) - origin).max()
                )
                rate = max(rate, logarithmic_fit(even.A, even.E)[1])
                shift += shift_beside(even, solver, origin, rate)
            ones = np.ones((even.layout.n_local, 1))
            poles = Search(even, solver, Scales(ones, ones), finite, shift, origin).poles(
                count, reach
            )
    return system.layout.redundantly(as_modes, poles, dt)


def as_modes(poles: Poles, dt: float | None = None) -> ModeList:
    """A conjugate pair is one mode. A pole at z = 0 is a delay, and none."""
    kept = (poles.values.imag >= 0) & (abs(poles.values) > NEGLIGIBLE if dt else True)
    values, errors, gains, scales = poles.chosen(kept)[:4]
    gains = np.where(values.imag > 0, 2, 1)[:, None, None] * gains
    rest = poles.rest + poles.gains[~kept & (poles.values.imag >= 0)].real.sum(axis=0)
    if dt:
        errors, values = errors / abs(values), np.log(values)
        is_undamped = abs(values.real) <= np.minimum(errors, values.imag / 2)
        values = np.where(is_undamped, 1j * values.imag, values) / dt
        errors = errors / dt
    sizes = np.where(values == 0, np.inf, abs(values))
    ratios = 0.0 - values.real / sizes
    return ModeList(
        values, abs(values), ratios, errors / sizes, abs(gains), gains.real, scales, rest
    )


@contextmanager
def counting_poles(system: StateSpace) -> Iterator[Callable[[int], int]]:
    """Collective. A function that gives the number of finite poles, or its argument if less.

    Rounding errors make infinite poles look merely fast, so they are told by their number.
    """
    layout = system.layout

    @cache
    def constraints() -> Constraints | None:
        if not has_singular_E(system):
            return None
        found = constraints_of(system)
        resources.callback(found.release)
        return found

    @cache
    def finite(most: int) -> int:
        most = min(most, system.n)
        if not (found := constraints()):
            return most
        # The trace of a projector is its rank, in any basis that holds its range.
        Q = layout.orthonormalized(found.inverse(system.E @ layout.random(most, seed=19), False))
        return round(np.trace(layout.inner(Q, found.inverse(system.E @ Q, False))))

    with ExitStack() as resources:
        yield finite


def shift_beside(system: StateSpace, solver: ShiftedSolver, origin: float, rate: float) -> float:
    """Collective. If the origin is a pole: a step from it that is short beside all other poles."""
    step = safe = _OFF_ROUND * SHIFT_SHARE * rate
    while step > EPS * rate and sensitivity(system, solver, origin + step) < _ENOUGH_DIGITS:
        safe = step
        try:
            sizes = abs(inner_ritz_values(system, solver, _LOOK_STEPS, origin + step + 0j) + step)
        except SingularShift:
            break
        slowest = sizes[sizes > _AT_ORIGIN * step].min(initial=np.inf)
        if system.layout.all(slowest > ESTIMATE_SLACK * step):
            break
        step = _OFF_ROUND * SHIFT_SHARE * system.layout.min(np.array([slowest, step]))
        solver.keep_only([])
    return safe
