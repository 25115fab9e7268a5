"""Iterative refinement, for the few solves whose rounding errors would show in the residual."""

import numpy as np

from parlyap.dense import EPS, Array, kron
from parlyap.dense.sylvester import width
from parlyap.parallel.shifted import ShiftedSolver
from parlyap.system import System

_PIVOT_GROWTH = 100  # what MUMPS's threshold pivoting allows; Cholesky has none
_NOTICEABLE = 0.05


def refine(
    solver: ShiftedSolver, system: System, sweep: list[complex], B: Array, X: Array, target: float
) -> None:
    """Collective. Improve the solves X of a sweep in place.

    A solve x with the defect d adds about 4 Re σ ‖d‖ ‖E x‖ to ADI's true residual.
    """
    layout, k = system.layout, B.shape[1]
    allowed = _NOTICEABLE * max(target, 1e-14) * system.input_norm
    sizes = system.comm.bcast(layout.column_norms(X))
    start = 0
    for shift in sweep:
        columns = slice(start, start := start + width(shift) * k)
        exposure = 4 * shift.real * system.operator_norm * np.sum(sizes[columns] ** 2)
        growth = 1 if solver.definite and not shift.imag else _PIVOT_GROWTH
        if growth * EPS * exposure <= allowed:
            continue
        # Multiplies real and imaginary parts, side by side, by σ.
        sigma = np.array([[shift.real, shift.imag], [-shift.imag, shift.real]])
        EX = system.E @ X[:, columns]
        defect: Array = (
            EX @ kron(sigma[: width(shift), : width(shift)], np.eye(k)) - system.A @ X[:, columns]
        )
        defect[:, :k] += B
        error = 4 * shift.real * layout.column_norms(defect) @ layout.column_norms(EX)
        if system.comm.bcast(error > allowed):
            [Y] = solver.solve([shift], [(defect, system.A.transposed)])
            if shift.imag:
                Y = Y[:, : 2 * k] + np.hstack([-Y[:, 3 * k :], Y[:, 2 * k : 3 * k]])
            X[:, columns] += Y
