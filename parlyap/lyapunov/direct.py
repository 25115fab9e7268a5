"""The dense solver, for small systems whose Gramian turns out to have no low rank."""

import numpy as np

from parlyap.dense import Array
from parlyap.dense.lyapunov import semidefinite_factor, solve_lyapunov
from parlyap.lyapunov.stability import refuse_if_unstable
from parlyap.parallel.agree import redundantly
from parlyap.parallel.columns import Columns
from parlyap.shifts.plan import Plan
from parlyap.system import System

MAX_DENSE_ORDER = 2500


def dense_factor(plan: Plan, system: System) -> Columns:
    """Collective. Every rank solves the whole equation and keeps its rows."""
    A, E, B = system.A.dense(), system.E.dense(), system.layout.gather(system.B)
    rightmost = redundantly(system.comm, _rightmost_eigenvalue, A, E)
    if rightmost.real > -1e-10 * plan.high:
        refuse_if_unstable(plan, rightmost)
    Z = redundantly(
        system.comm, lambda: semidefinite_factor(solve_lyapunov(A, E, B, refinements=2))
    )
    return Columns(system.layout, Z[system.layout.owned])


def _rightmost_eigenvalue(A: Array, E: Array) -> complex:
    sizes = abs(E).max(axis=1, keepdims=True)
    values = np.linalg.eigvals(np.linalg.solve(E / sizes, A / sizes))
    return complex(values[values.real.argmax()])
