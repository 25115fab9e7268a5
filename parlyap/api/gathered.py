"""A solve that another program's event loop can send to its ranks."""

from typing import Any


def gathered_factor(
    A: Any, B: Any, E: Any, dt: float | None, comm: Any, tol: float, options: dict
) -> Any:
    """Collective. The whole Z, on every rank."""
    # Starting PETSc is collective too, so it waits until all ranks are here.
    from parlyap.api.solve import solve
    from parlyap.systems.first_order import System

    with System(A, B, E=E, comm=comm, dt=dt) as system:
        return solve(system, tol, **options).Z.gather()


def gathered_riccati_factor(
    matrices: dict, R: Any, dual: bool, comm: Any, tol: float, options: dict
) -> Any:
    """Collective. The whole Z, on every rank."""
    from parlyap.api.riccati import riccati
    from parlyap.systems.first_order import System

    with System(**matrices, comm=comm) as system:
        return riccati(system, tol, R=R, dual=dual, **options).Z.gather()
