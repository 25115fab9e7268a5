"""The transfer function ``G(s) = C (sE − A)⁻¹ B + D`` on the imaginary axis."""

import numpy as np

from parlyap.dense import Array
from parlyap.dense.sylvester import width
from parlyap.errors import InputError
from parlyap.parallel.factorization import SingularShift
from parlyap.shifts.plan import Plan


def full_response(plan: Plan, frequencies: Array) -> Array:
    """Collective. Each group takes a frequency at a time, on one analysis."""
    system, solver = plan.system, plan.solver
    Ct = system.outputs("the frequency response")
    distinct, positions = np.unique(abs(frequencies), return_inverse=True)
    values = []
    for sweep in solver.sweeps([complex(0, omega) for omega in distinct], np.inf):
        solver.keep_only([])
        try:
            X = solver.solve(sweep, [(system.B, False)])[0]
        except SingularShift as failure:
            raise InputError(
                f"the system has a pole at the frequency {failure.shift.imag:g}: leave that one out"
            ) from None
        parts = iter(np.hsplit(system.layout.inner(Ct, X), sum(map(width, sweep))))
        values += [system.D - next(parts) - 1j * (next(parts) if s.imag else 0) for s in sweep]
    G = np.array(values)[positions]
    return np.where(frequencies[:, None, None] < 0, G.conj(), G)


def dense_response(A: Array, B: Array, C: Array, D: Array, frequencies: Array) -> Array:
    identity = np.eye(len(A))
    return np.array(
        [C @ np.linalg.solve(1j * omega * identity - A, B) + D for omega in frequencies]
    )


def checked_frequencies(frequencies: object) -> Array:
    try:
        values = np.ravel(np.asarray(frequencies)).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        values = np.zeros(0)
    if not values.size or not np.isfinite(values).all():
        raise InputError("frequencies must be finite real numbers ω in rad/s, for s = jω")
    return values
