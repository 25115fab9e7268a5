"""Refuse a pencil once an eigenvalue on or beyond the imaginary axis has been confirmed.

Ritz values only raise the suspicion: those of a stable, non-normal pencil stray across the axis.
"""

import numpy as np

from parlyap.dense import EPS, Array
from parlyap.dense.modes import Modes
from parlyap.errors import InputError
from parlyap.parallel.factorization import SingularShift
from parlyap.shifts.plan import Plan

_ROUNDS, _ITERATIONS = 6, 3
_CONVERGED = 500 * EPS


def suspects(modes: Modes, radius: float) -> list[complex]:
    """The Ritz values that do not look stable, those with the most residual first."""
    values = modes.values[np.argsort(-modes.weights, kind="stable")]
    near = values.real > -1e-6 * abs(values) - 1e-11 * radius
    return [complex(value) for value in values[near & (values.imag >= 0)]]


def refuse_if_unstable(plan: Plan, guess: complex) -> None:
    """Collective. Find an eigenvalue near the guess by Rayleigh quotient iteration; judge it."""
    held = list(plan.solver.holder)
    with plan.clock("spectrum"):
        value, uncertainty = _eigenvalue_near(plan, guess)
    plan.solver.keep_only(held)
    if value.real >= -uncertainty:
        marginal = value.real <= max(uncertainty, EPS * plan.high)
        raise unstable(plan, complex(0, value.imag) if marginal else value, marginal)


def unstable(plan: Plan, value: complex, marginal: bool) -> InputError:
    """Collective. The refusal."""
    system = plan.system
    estimate = f"{value.real:.4g}" + (f" ± {abs(value.imag):.4g}j" if value.imag else "")
    cure = "Stabilise the model, or split off that part"
    if marginal:
        cure = "Add damping or boundary conditions, or shift A to A − εE"
    elif system.layout.all(system.A.diagonal * system.E.diagonal > 0):
        cure = "A looks like a stiffness matrix with the wrong sign: for E x' + K x = B u, A is −K"
    kind = "only marginally stable" if marginal else "unstable"
    return InputError(
        f"the system is {kind}: (A, E) has an eigenvalue near {estimate}, and the Gramian exists "
        f"only if all have a negative real part. {cure}."
    )


def _eigenvalue_near(plan: Plan, value: complex) -> tuple[complex, float]:
    """An eigenvalue and how far rounding could move it, or −∞ if none is found."""
    system, layout = plan.system, plan.system.layout
    weights = system.row_weights
    x: Array = layout.random(1, seed=7) + 0j
    offset = 1e-15 * plan.high
    for _ in range(_ROUNDS):
        is_complex = abs(value.imag) > 1e-12 * abs(value)
        if value.imag < 0:
            x = x.conj()
        shift = complex(value.real + 1e-11 * abs(value) + offset, abs(value.imag) * is_complex)
        offset *= 1e-3
        for _ in range(_ITERATIONS):
            b = system.E @ x
            try:
                X = plan.solver.solve([shift], [(np.hstack([b.real, b.imag]), False)])[0]
            except SingularShift:
                return shift, 1e-10 * abs(shift) + 1e4 * offset
            x = X @ np.array([[1], [1j], [1j], [-1]])[: X.shape[1]]
            x /= layout.max(abs(x))
        Ax, Ex = weights * (system.A @ x), weights * (system.E @ x)
        size = layout.column_norms(Ex)[0]
        value = layout.inner(Ex.conj(), Ax).item() / size**2
        scale = layout.column_norms(weights * system.A.magnitudes_times(abs(x)))[0] / size
        error = layout.column_norms(Ax - value * Ex)[0] / size
        value, scale, error = system.comm.bcast((value, scale + abs(value), error))
        if not np.isfinite(error):
            break
        if error <= _CONVERGED * scale:
            real = abs(value.imag) <= _CONVERGED * scale
            return complex(value.real) if real else value, 20 * EPS * scale + error
    return complex(-np.inf), 0.0
