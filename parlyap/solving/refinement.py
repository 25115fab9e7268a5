"""Iterative refinement, for the few solves whose rounding errors would show in the residual."""

import numpy as np

from parlyap.dense import EPS, Array
from parlyap.dense.sylvester import width
from parlyap.shifted.accurate import by_shift, defect, solved
from parlyap.shifted.solver import ShiftedSolver
from parlyap.systems.state_space import StateSpace

_PIVOT_GROWTH = 100  # what MUMPS's threshold pivoting allows; Cholesky has none
_NOTICEABLE = 0.05  # of the target, since the errors of some tens of steps add up
_LOWEST_TARGET = 1e-14  # refinement in working precision gains nothing below it


def refine(
    system: StateSpace,
    solver: ShiftedSolver,
    sweep: list[complex],
    B: Array,
    X: Array,
    target: float,
) -> None:
    """Collective. Improve the solves X of a sweep in place.

    A solve x with the defect d adds about 4 Re σ ‖d‖ ‖E x‖ to ADI's true residual.
    """
    if system.quadratic is not None:
        # Only the columns for B⊥ are on its scale. The others are refined as much, relatively.
        target *= max(1, (system.layout.norm(B) / (system.layout.norm(B[:, : system.m]) or 1)) ** 2)
    A, E, norm = system.A, system.E, system.layout.norm
    allowed = _NOTICEABLE * max(target, _LOWEST_TARGET) * system.input_norm
    ends = B.shape[1] * np.cumsum([width(shift) for shift in sweep[:-1]], dtype=int)
    squares = np.split(system.layout.column_norms(X) ** 2, ends)
    for shift, block, square in zip(sweep, np.hsplit(X, ends), squares, strict=True):
        growth = 1 if solver.definite and A.is_symmetric() and not shift.imag else _PIVOT_GROWTH
        worst_case = 4 * shift.real * growth * EPS * system.operator_norm * square.sum()
        if system.layout.all(worst_case <= allowed):
            continue
        [x] = by_shift([shift], block)
        d = defect(A, E, shift, B, x)
        if 4 * shift.real * norm(d) * norm(E @ x) > allowed:
            correction = solved(solver, shift, d, A.transposed)
            block += np.hstack([correction.real, correction.imag]) if shift.imag else correction
