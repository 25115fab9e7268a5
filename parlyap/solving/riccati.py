"""From RADI to a feedback that is known to stabilise, or to the reason why none does."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from parlyap.dense import TINY, Array
from parlyap.equations.radi import PROBES, Radi
from parlyap.equations.riccati import Riccati
from parlyap.errors import InputError
from parlyap.parallel.clock import phase
from parlyap.shifted.solver import ShiftedSolver
from parlyap.shifted.updated import UpdatedSolver
from parlyap.shifts.spectrum import Spectrum
from parlyap.solving.gramian import Gramian, Settings, gramian
from parlyap.solving.run import EVERY_STEP, sweep_together
from parlyap.solving.stability import NotStable, eigenvalue_text
from parlyap.solving.stop import Stop
from parlyap.solving.unstable import UnstablePart, probes_vanish

_MARKOV_TERMS = 8  # enough for a chain of so many integrators
_FAST_LOOP = 0.9  # of the upper end; with such a crossover, A's spectrum says little
_HIDDEN = 1e-10  # an input or output with a smaller share in a mode has only rounding errors in it
_FAINT_MODES = 8  # one attempt for each unstable mode that the residual shows too faintly
_DETUNING, _AMPLIFICATIONS = 1e-3, 4  # each step so near the mode raises its share a thousandfold
_NEAR_ZERO = 1e-4  # of the lower end of the spectrum: the shift for a mode at 0
_SPLIT = 1e-2  # of the matrix's norm; rounding splits a defective eigenvalue, but keeps its mean
_ON_THE_AXIS = 1e-6  # of the unstable part's norm; a double eigenvalue is split by 1e-8 of it


@dataclass(frozen=True)
class Feedback:
    solution: Gramian
    K: Array
    """This rank's rows of E X F."""
    stable: bool | None
    """Of the closed loop. None if the search for unstable poles found none, but gave up."""
    unstable_pole: complex | None = None


def closed_loop_spectrum(equation: Riccati, spectrum: Spectrum) -> Spectrum:
    """Collective. Feedback moves poles out to where the loop's gain falls to 1.

    Far out, that gain is the largest of the terms ‖Fᵀ (E⁻¹A)ᵏ E⁻¹ B‖ / |s|ᵏ⁺¹.
    """
    system = equation.system
    layout, crossover, logarithm = system.layout, 0.0, 0.0
    b = system.B @ np.random.default_rng(0).standard_normal((system.m, 1))
    with phase("spectrum"), system.inverse_of_E() as invert:
        for power in range(1, _MARKOV_TERMS + 1):
            x = invert(b)
            if not (size := layout.norm(x)):
                break
            x, logarithm = x / size, logarithm + np.log(size)
            seen = np.linalg.norm(layout.inner(equation.F, x))
            crossover = max(crossover, np.exp(logarithm / power) * seen ** (1 / power))
            b = system.A @ x
    crossover = layout.max(np.array([crossover]))
    if crossover < spectrum.high * _FAST_LOOP:
        return replace(spectrum, of_closed_loop=True)
    high = max(spectrum.high, crossover)
    return Spectrum(high, high, of_closed_loop=True).with_low(high)  # the first steps show more


def stabilizing_feedback(
    equation: Riccati, radi: Radi, solver: ShiftedSolver, spectrum: Spectrum, settings: Settings
) -> Feedback:
    """Collective. Raises ``InputError`` if no K stabilises."""
    system, layout, pole = radi.system, radi.system.layout, None
    for _ in range(_FAINT_MODES):
        found = gramian(equation, radi, solver, spectrum, settings)
        A = equation.closed_loop(found.Z.outer)
        K = A.K
        if found.stop in (Stop.DIVERGENCE, Stop.STAGNATION) or not found.residual < 1:
            if found.stop is not Stop.INTERRUPTED:
                _refuse_hidden_modes(equation, solver, spectrum)
            return Feedback(found, K, None)
        if found.stop not in (None, Stop.ROUNDING, Stop.INACCURATE):
            return Feedback(found, K, None)
        closed = system.in_same_units(A=A)
        try:
            with phase("closed loop"):
                wrapped = cast(ShiftedSolver, UpdatedSolver(solver, A))
                return Feedback(
                    found, K, probes_vanish(closed, wrapped, spectrum, radi.probes) or None
                )
        except NotStable as unstable:
            if pole is None:
                _refuse_hidden_modes(equation, solver, spectrum)
            pole = unstable.value
        real = (1 + _DETUNING) * pole.real + _DETUNING**2 * abs(pole) or _NEAR_ZERO * spectrum.low
        for _ in range(_AMPLIFICATIONS if system.input_norm else 0):
            sweep_together(solver, [radi], [complex(real, abs(pole.imag))], EVERY_STEP, 0)
        radi.probes = system.proper(layout.random(PROBES, seed=11))
    return Feedback(replace(found, stop=Stop.UNSTABLE_LOOP), K, False, pole)


def _refuse_hidden_modes(equation: Riccati, solver: ShiftedSolver, spectrum: Spectrum) -> None:
    """Hautus's test on the unstable part of the open loop."""
    system = equation.system
    part = UnstablePart(system, solver, spectrum)
    part.search()
    if not part.V.shape[1]:
        return
    layout, scales = system.layout, system.scales
    A = layout.inner(part.W, system.A @ part.V)

    def hidden(A: Array, basis: Array, ports: Array, units: Array) -> complex | None:
        R = layout.r_factor(basis / units)
        norms = layout.column_norms(ports * units) + TINY
        return layout.redundantly(
            _hidden_eigenvalue, A, R, layout.inner(ports, basis) / norms[:, None]
        )

    is_control = system.A.transposed
    if (value := hidden(A, part.V, equation.F, scales.right)) is not None:
        cause = "is not stabilisable: no input" if is_control else "is not detectable: no output"
        verb, cure = ("reaches", "an actuator") if is_control else ("sees", "a sensor")
        raise InputError(
            f"there is no stabilising solution, since the system {cause} {verb} its "
            f"{_kind(value)} mode at {eigenvalue_text(value)}. Add {cure} for that mode."
        )
    if (value := hidden(A.T, part.W, system.B, scales.left)) is not None:
        cause, weight = (
            ("C does not see", "output") if is_control else ("B does not reach", "input")
        )
        raise InputError(
            f"{cause} the {_kind(value)} mode at {eigenvalue_text(value)}, so the system is not "
            f"{'detectable' if is_control else 'stabilisable'} and the cheapest feedback leaves "
            f"that mode as it is. Add an {weight} for it, and give that a weight in Q."
        )


def _hidden_eigenvalue(A: Array, R: Array, C: Array) -> complex | None:
    """Of A, with an eigenvector that C does not see. The columns of V R⁻¹ are orthonormal."""
    R_inverse = np.linalg.inv(R)
    A, C, size = R @ A @ R_inverse, C @ R_inverse, np.linalg.norm(A) or 1
    values = np.linalg.eigvals(A) + 0j
    together = abs(values[:, None] - values) <= _SPLIT * size
    for value in np.append(together @ values / together.sum(axis=1), values):
        stacked = np.vstack([(A - value * np.eye(len(A))) / size, C])
        if value.real > -_ON_THE_AXIS * size and np.linalg.svd(stacked)[1][-1] < _HIDDEN:
            on_axis = abs(value.real) < _ON_THE_AXIS * size
            return complex(0 if on_axis else value.real, value.imag)
    return None


def _kind(value: complex) -> str:
    return "unstable" if value.real else "marginal"
