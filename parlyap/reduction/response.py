"""The transfer function ``G(s) = C (sE − A)⁻¹ B + D`` of the full system."""

from collections.abc import Sequence

import numpy as np

from parlyap.dense import Array
from parlyap.errors import InputError
from parlyap.notices import show_progress
from parlyap.shifted.accurate import by_shift, defect, solved
from parlyap.shifted.factorization import SingularShift
from parlyap.shifted.solver import ShiftedSolver
from parlyap.systems.state_space import StateSpace

_STABLE_SOLVE = 1e-14  # a defect within this share of its terms leaves nothing to refine


def transfer_function(
    system: StateSpace, solver: ShiftedSolver, points: Sequence[complex]
) -> list[Array]:
    """Collective. G − D at distinct points. Each group takes one at a time, on one analysis."""
    A, E, B, layout = system.A, system.E, system.B, system.layout
    Ct = system.outputs("the frequency response")
    values: list[Array] = []
    for sweep in solver.sweeps(points, np.inf):
        done, count = len(values), len(points)
        show_progress("solving the full model", f"point {done + 1} of {count}", done / count)
        solver.keep_only(points[done:])
        try:
            [solutions] = solver.solve(sweep, [(B, A.transposed)])
        except SingularShift as failure:
            omega = np.angle(failure.shift) / system.dt if system.dt else failure.shift.imag
            raise InputError(
                f"the system has a pole at the frequency {omega:g}: leave that one out"
            ) from None
        for s, X in zip(sweep, by_shift(sweep, solutions), strict=True):
            if not solver.inexact:
                d, x = defect(A, E, s, B, X), abs(X).sum(axis=1, keepdims=True)
                terms = A.magnitudes_times(x) + abs(s) * E.magnitudes_times(x)
                if not layout.all(abs(d) <= _STABLE_SOLVE * terms):
                    X = X + solved(solver, s, d, A.transposed)
            values.append(-layout.inner(Ct, X))
    return values


def full_response(system: StateSpace, solver: ShiftedSolver, points: Array) -> Array:
    """Collective. G at any points."""
    distinct, positions = np.unique(points.real + 1j * abs(points.imag), return_inverse=True)
    values = transfer_function(system, solver, [complex(s) for s in distinct])
    G = np.array(values, dtype=complex)[positions] + system.D
    return np.where(points.imag[:, None, None] < 0, G.conj(), G)
