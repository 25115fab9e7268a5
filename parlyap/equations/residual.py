"""The norm of an equation's relative residual R, from the factor and the matrices alone."""

from typing import NamedTuple

import numpy as np

from parlyap.dense import EPS, Array
from parlyap.dense.svd import symmetric_norm
from parlyap.equations.equation import Equation
from parlyap.parallel.columns import Columns, combine
from parlyap.parallel.compensated import CompensatedMatrix
from parlyap.parallel.krylov import Operator
from parlyap.parallel.matrix import SparseMatrix
from parlyap.parallel.orthogonal import new_directions

NEAR_FLOOR = 30
"""Times the floor of one rounding, a residual is rounding: solves and compression add several."""

_SMALL_FACTOR = 20_000  # of Z; twice the digits then take some milliseconds
_START_VECTORS = 3  # random vectors; all of them are most unlikely to miss the largest eigenvalue
_SETTLED = 1.01  # Lanczos ends when a step raises the estimate by less
_MAX_STEPS = 12
_UNDECIDED = 0.9  # of the tolerance; an estimate from below that is above it decides nothing
_ASYMMETRY = 10  # times the largest that shows; it is only a sample of the rounding errors


class Estimate(NamedTuple):
    value: float
    last_product: Array
    at_most: float
    """What the value might be without rounding errors."""


def exact_residual(equation: Equation, Z: Columns, V: Array | None = None) -> float:
    """Collective. Of Z or of Z V, by TSQR of [A Z, E Z, B], at a cost of 8 n r²."""
    system, r = equation.system, len(Z)
    Z.make_room()
    K = equation.gain(Z.outer if V is None else _outer(Z, V))
    slices = zip(*(M.times_in_slices(Z) for M in _pencil(equation, Z)), Z.slices(), strict=True)
    R = system.layout.r_factor_of_slices(
        np.concatenate([AZ.T, EZ.T, system.B[rows].T, K[rows].T]).T for AZ, EZ, rows in slices
    )
    AZ, EZ, B, K = np.hsplit(R, [r, 2 * r, 2 * r + system.m])
    cross = AZ @ EZ.T if V is None else (AZ @ V) @ (EZ @ V).T
    return (
        system.layout.redundantly(symmetric_norm, cross + cross.T + B @ B.T - K @ K.T)
        / equation.norm
    )


def residual_operator(equation: Equation, gramian: Operator) -> Operator:
    """X ↦ R X, where ``gramian`` multiplies by P."""
    A, E, rest = equation.system.A, equation.system.E, _low_rank_terms(equation, gramian)

    def times(X: Array) -> Array:
        PEX, PAX = np.hsplit(gramian(np.concatenate([(E.T @ X).T, (A.T @ X).T]).T), 2)
        return A @ PEX + E @ PAX + rest(X)

    return times


def lanczos_residual(equation: Equation, R: Operator, max_steps: int) -> Estimate:
    """Collective. A lower bound that block Lanczos drives up to the norm."""
    layout = equation.system.layout
    basis, images = Columns(layout), Columns(layout)
    gram, estimate = np.zeros((0, 0)), 0.0
    W = layout.random(_START_VECTORS, seed=5)
    for _ in range(max_steps):
        X = basis.append(new_directions(basis, W))
        if not X.shape[1]:
            break
        W = images.append(R(X) / equation.norm)
        gram = np.pad(gram, (0, W.shape[1]))
        gram[:, -W.shape[1] :] = images.inner(W)
        previous, estimate = (
            estimate,
            equation.system.layout.redundantly(symmetric_norm, gram) ** 0.5,
        )
        if estimate == np.inf or (
            estimate <= _SETTLED * previous and len(basis) > 2 * _START_VECTORS
        ):
            break
    # R is symmetric, so this is rounding, and in the directions in which it could lower the norm.
    H = np.hstack([basis.inner(page) for page in images.pages()])
    return Estimate(estimate, W, estimate + _ASYMMETRY * layout.max(abs(H - H.T)))


def checked_residual(equation: Equation, Z: Columns, tol: float) -> float:
    """Collective. The estimate, or the exact value where the estimate is too close to call."""
    R = residual_operator(equation, Z.outer)
    found = lanczos_residual(equation, R, _MAX_STEPS)
    if found.at_most > _UNDECIDED * tol and found.value < NEAR_FLOOR * normwise_floor(equation, Z):
        if Z.is_large:  # no room for A Z and E Z
            return exact_residual(equation, Z)
        found = lanczos_residual(equation, _accurate_operator(equation, Z), _MAX_STEPS)
    if found.at_most > _UNDECIDED * tol and found.value <= tol:
        return max(exact_residual(equation, Z), found.value)
    return found.value


def is_safely_within(equation: Equation, Z: Columns, V: Array, tol: float, has_room: bool) -> bool:
    """Collective. Whether Z V would pass the check, without forming it.

    Lanczos is faster than the exact value, but needs room for some sixty columns.
    """
    if not has_room:
        return exact_residual(equation, Z, V) < _UNDECIDED * tol
    R = residual_operator(equation, _outer(Z, V))
    return lanczos_residual(equation, R, _MAX_STEPS).at_most < _UNDECIDED * tol


def normwise_floor(equation: Equation, Z: Columns) -> float:
    """Collective. The residual that errors of relative size ε in the norm of Z may cause."""
    return EPS * (1 + equation.system.operator_norm * Z.squared_norm() / equation.norm)


def rowwise_floor(equation: Equation, Z: Columns) -> float:
    """Collective. The same for errors of relative size ε in each row of Z, which may be less."""
    rows, norm = Z.row_norms(), equation.system.layout.norm
    A, E = equation.closed_loop(Z.outer), equation.system.E
    terms = norm(A.magnitudes_times(rows)) * norm(E.magnitudes_times(rows))
    return EPS * (1 + 2 * terms / equation.norm)


def _pencil(equation: Equation, Z: Columns) -> list[SparseMatrix]:
    """A and E. In an ill-conditioned basis their products with Z cancel."""
    pencil = [equation.system.A, equation.system.E]
    is_cheap = Z.layout.n * len(Z) <= _SMALL_FACTOR
    return [CompensatedMatrix(M) if is_cheap else M for M in pencil]


def _outer(Z: Columns, V: Array) -> Operator:
    return lambda X: Z @ (V @ (V.T @ Z.inner(X)))


def _low_rank_terms(equation: Equation, gramian: Operator) -> Operator:
    B, K, inner = equation.system.B, equation.gain(gramian), equation.system.layout.inner
    if not K.shape[1]:
        return lambda X: combine(B, inner(B, X))
    return lambda X: combine(B, inner(B, X)) - combine(K, inner(K, X))


def _accurate_operator(equation: Equation, Z: Columns) -> Operator:
    """Forms A Z and E Z first, so that they do not magnify the rounding errors of P X."""
    rest = _low_rank_terms(equation, Z.outer)
    AZ, EZ = (Z.mapped(M.__matmul__) for M in _pencil(equation, Z))
    return lambda X: AZ @ EZ.inner(X) + EZ @ AZ.inner(X) + rest(X)
