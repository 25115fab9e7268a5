"""CG and BiCGStab for several right-hand sides at once, so that each product reads the matrix once.

The columns do not interact. Each has its own tolerance, and leaves when it has met it.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import get_blas_funcs

from parlyap.dense import EPS, Array
from parlyap.parallel.krylov import Operator
from parlyap.parallel.layout import Layout

Method = Callable[[Layout, Operator, Operator, list[Array]], Iterator[None]]
"""It improves the X and R that begin the list, and appends whatever else has a column for each."""


class InnerFailure(ArithmeticError):
    """The message says what went wrong."""


def iterate(
    method: Method,
    layout: Layout,
    Q: Operator,
    preconditioner: Operator,
    B: Array,
    rtols: Array,
    limit: float,
) -> tuple[Array, int]:
    """Collective. Q⁻¹ B, and the number of iterations."""
    solution, start = np.zeros_like(B, order="F"), layout.column_norms(B)
    active = np.flatnonzero(start > 0)
    state = [solution[:, active], np.asfortranarray(B[:, active])]
    steps, count = method(layout, Q, preconditioner, state), 0
    while active.size:
        with np.errstate(all="ignore"):  # a singular Q leaves no numbers, which is a failure
            next(steps)
            left = layout.column_norms(state[1]) / start[active]
        count += 1
        if not (left < 1 / EPS).all():
            raise InnerFailure("it diverges")
        if (done := left <= rtols[active]).any():
            solution[:, active[done]] = state[0][:, done]
            state[:] = [np.asfortranarray(array[:, ~done]) for array in state]
            active, left = active[~done], left[~done]
        if active.size and count >= limit:
            raise InnerFailure(f"{count} iterations leave a residual of {left.max():.0e}")
    return solution, count


def cg(layout: Layout, Q: Operator, precondition: Operator, state: list[Array]) -> Iterator[None]:
    """Nothing is conjugated, so it also takes a complex symmetric Q."""
    Z = precondition(state[1])
    state += [Z, _dots(layout, state[1], Z)]
    while True:
        X, R, P, rho = state
        QP = Q(P)
        curvature = _dots(layout, P, QP)
        if not (np.iscomplexobj(P) or (curvature * rho > 0).all()):
            raise InnerFailure("σE − A is not positive definite, so the model may be unstable")
        _add(X, rho / curvature, P)
        _add(R, -rho / curvature, QP)
        del QP
        yield
        X, R, P, rho = state
        Z = precondition(R)
        state[3] = _dots(layout, R, Z)
        _add(Z, state[3] / rho, P)
        state[2] = Z


def bicgstab(
    layout: Layout, Q: Operator, precondition: Operator, state: list[Array]
) -> Iterator[None]:
    """Preconditioned from the right, so that R is the true residual."""
    shadow = layout.random(1, seed=14)  # unlike the usual R, it cannot be a point that is soon left
    state += [state[1].copy(order="F"), layout.inner(shadow, state[1])]
    while True:
        X, R, P, rho = state
        Y = precondition(P)
        V = Q(Y)
        alpha = _ratio(rho, layout.inner(shadow, V))
        _add(X, alpha, Y)
        _add(R, -alpha, V)
        Y = precondition(R)
        T = Q(Y)
        omega = _ratio(_dots(layout, T.conj(), R), _dots(layout, T.conj(), T))
        _add(X, omega, Y)
        _add(R, -omega, T)
        state[3] = layout.inner(shadow, R)
        _add(P, -omega, V)
        P *= _ratio(state[3] * alpha, rho * omega)
        P += R
        yield


def _dots(layout: Layout, X: Array, Y: Array) -> Array:
    """A row."""
    return layout.sum(np.array([[x @ y for x, y in zip(X.T, Y.T, strict=True)]]))


def _add(X: Array, factors: Array, Y: Array) -> None:
    """X += Y diag(factors), without a temporary block."""
    if len(X):
        axpy = get_blas_funcs("axpy", (X,))
        for x, factor, y in zip(X.T, factors[0], Y.T, strict=True):
            axpy(y, x, a=factor)


def _ratio(top: Array, bottom: Array) -> Array:
    """0 where a column has been solved exactly."""
    return top / np.where(bottom == 0, np.inf, bottom)
