"""parlyap as pyMOR's low-rank Lyapunov solver. Needs pyMOR 2026.1 or later."""

from typing import Any

from pymor.algorithms.to_matrix import to_matrix
from pymor.solvers.matrix_equations.interface import LyapunovSolverLR

from parlyap.api.solve import solve
from parlyap.errors import InputError
from parlyap.system import System

__all__ = ["LyapunovSolver"]


class LyapunovSolver(LyapunovSolverLR):
    """For ``MatrixEquationSolvers(lyapunov_lr=...)``. ``options`` go to ``parlyap.solve``.

    Under mpirun every rank of ``comm`` runs the same pyMOR script. They share each solve, and each
    gets the whole factor.
    """

    def __init__(self, tol: float = 1e-10, comm: Any = None, options: dict | None = None) -> None:
        super().__init__()
        self.tol, self.comm, self.options = tol, comm, options

    def _solve(self, equation: Any) -> Any:
        if not equation.cont_time:
            raise InputError("parlyap solves continuous-time equations only: use pyMOR's solver")
        A = to_matrix(equation.A, format="csr")
        E = None if equation.E is None else to_matrix(equation.E, format="csr")
        if equation.trans:
            A, E = A.T, None if E is None else E.T
        with System(A, equation.B.to_numpy(), E=E, comm=self.comm) as system:
            Z = solve(system, self.tol, **(self.options or {})).Z.gather()
        return equation.A.source.from_numpy(Z)
