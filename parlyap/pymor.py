"""parlyap as pyMOR's low-rank Lyapunov solver. Needs pyMOR 2026.1 or later."""

import atexit
from functools import cache
from typing import Any

from pymor.algorithms.to_matrix import to_matrix
from pymor.solvers.matrix_equations.interface import LyapunovSolverLR

from parlyap.api.gathered import gathered_factor
from parlyap.event_loop import parked_ranks

__all__ = ["LyapunovSolver"]


class LyapunovSolver(LyapunovSolverLR):
    """For ``MatrixEquationSolvers(lyapunov_lr=...)``. ``options`` go to ``parlyap.solve``.

    Under mpirun the ranks in pyMOR's event loop share each solve. Without that loop, every rank of
    ``comm`` runs the same script and gets the whole factor.
    """

    def __init__(self, tol: float = 1e-10, comm: Any = None, options: dict | None = None) -> None:
        super().__init__()
        self.tol, self.comm, self.options = tol, comm, options

    def _solve(self, equation: Any) -> Any:
        dt = None if equation.cont_time else 1.0
        A = to_matrix(equation.A, format="csr")
        E = None if equation.E is None else to_matrix(equation.E, format="csr")
        if equation.trans:
            A, E = A.T, None if E is None else E.T
        B, options = equation.B.to_numpy(), dict(self.options or {})
        if mpi := parked_ranks():
            Z = mpi.call(gathered_factor, A, B, E, dt, None, self.tol, options)
            _release_at_exit(mpi)
        else:
            Z = gathered_factor(A, B, E, dt, self.comm, self.tol, options)
        return equation.A.source.from_numpy(Z)


@cache
def _release_at_exit(mpi: Any) -> None:
    """Once, and ahead of PETSc's exit handler, which waits for all ranks."""
    atexit.register(lambda: mpi.finished or mpi.quit())
