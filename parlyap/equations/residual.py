"""‖R‖₂ / ‖B Bᵀ‖₂ for ``R = A P Eᵀ + E P Aᵀ + B Bᵀ``, from the factor and the matrices alone.

In a Riccati equation R also has the term −K Kᵀ, with the gain K = E P F.
"""

from typing import NamedTuple

import numpy as np

from parlyap.dense import EPS, Array
from parlyap.parallel.columns import Columns, combine
from parlyap.parallel.krylov import Operator
from parlyap.parallel.matrix import SparseMatrix
from parlyap.parallel.orthogonal import new_directions
from parlyap.shifted.updated import UpdatedMatrix
from parlyap.systems.state_space import StateSpace

_BLOCK = 3  # random vectors; all of them are most unlikely to miss the largest eigenvalue
_SETTLED = 1.01  # Lanczos ends when a step raises the estimate by less
_MAX_STEPS = 12
_CLOSE = 0.9  # of the tolerance; an estimate from below that is above it decides nothing
_NOISE = 30  # times ε ‖A‖ ‖E‖ ‖Z‖²: up to here an estimate may be its own rounding error
_ASYMMETRY = 10  # times the largest that shows; it is only a sample of the rounding errors


class Estimate(NamedTuple):
    value: float
    last_product: Array
    at_most: float
    """What the value might be without rounding errors."""


def exact_residual(system: StateSpace, Z: Columns, V: Array | None = None) -> float:
    """Collective. Of Z or of Z V, by TSQR of [A Z, E Z, B], at a cost of 8 n r²."""
    r = len(Z)
    Z.make_room()
    slices = zip(system.A.times_in_slices(Z), system.E.times_in_slices(Z), Z.slices(), strict=True)
    R = system.layout.r_factor_of_slices(
        np.concatenate([AZ.T, EZ.T, system.B[rows].T]).T for AZ, EZ, rows in slices
    )
    AZ, EZ = (M if V is None else M @ V for M in (R[:, :r], R[:, r : 2 * r]))
    cross = AZ @ EZ.T
    small = cross + cross.T + R[:, 2 * r :] @ R[:, 2 * r :].T
    if system.quadratic is not None:
        ZF = Z.inner(system.quadratic)
        K = EZ @ (ZF if V is None else V.T @ ZF)
        small -= K @ K.T
    return system.layout.redundantly(_norm, small) / (system.input_norm or 1)


def residual_operator(system: StateSpace, gramian: Operator) -> Operator:
    """X ↦ R X, where ``gramian`` multiplies by P."""
    A, E, rest = system.A, system.E, _low_rank_terms(system, gramian)

    def times(X: Array) -> Array:
        PEX, PAX = np.hsplit(gramian(np.concatenate([(E.T @ X).T, (A.T @ X).T]).T), 2)
        return A @ PEX + E @ PAX + rest(X)

    return times


def lanczos_residual(system: StateSpace, R: Operator, max_steps: int) -> Estimate:
    """Collective. A lower bound that block Lanczos drives up to the norm."""
    layout = system.layout
    basis, images = Columns(layout), Columns(layout)
    gram, estimate = np.zeros((0, 0)), 0.0
    W = layout.random(_BLOCK, seed=5)
    for _ in range(max_steps):
        X = basis.append(new_directions(basis, W))
        if not X.shape[1]:
            break
        W = images.append(R(X) / (system.input_norm or 1))
        gram = np.pad(gram, (0, W.shape[1]))
        gram[:, -W.shape[1] :] = images.inner(W)
        previous, estimate = estimate, system.layout.redundantly(_norm, gram) ** 0.5
        if estimate == np.inf or (estimate <= _SETTLED * previous and len(basis) > 2 * _BLOCK):
            break
    # R is symmetric, so this is rounding, and in the directions in which it could lower the norm.
    H = np.hstack([basis.inner(page) for page in images.pages()])
    return Estimate(estimate, W, estimate + _ASYMMETRY * layout.max(abs(H - H.T)))


def checked_residual(system: StateSpace, Z: Columns, tol: float) -> float:
    """Collective. The estimate, or the exact value where the estimate is too close to call."""
    R = residual_operator(system, lambda X: Z @ Z.inner(X))
    found = lanczos_residual(system, R, _MAX_STEPS)
    if found.at_most > _CLOSE * tol and found.value < _NOISE * normwise_floor(system, Z):
        if Z.is_large:  # no room for A Z and E Z
            return exact_residual(system, Z)
        found = lanczos_residual(system, _accurate_operator(system, Z), _MAX_STEPS)
    if found.at_most > _CLOSE * tol and found.value <= tol:
        return max(exact_residual(system, Z), found.value)
    return found.value


def is_safely_within(system: StateSpace, Z: Columns, V: Array, tol: float, has_room: bool) -> bool:
    """Collective. Whether Z V would pass the check, without forming it.

    Lanczos is faster than the exact value, but needs room for some sixty columns.
    """
    if not has_room:
        return exact_residual(system, Z, V) < _CLOSE * tol
    R = residual_operator(system, lambda X: Z @ (V @ (V.T @ Z.inner(X))))
    return lanczos_residual(system, R, _MAX_STEPS).at_most < _CLOSE * tol


def closed_loop(system: StateSpace, Z: Columns) -> SparseMatrix:
    """Collective. What takes the place of A when P changes a little."""
    if (F := system.quadratic) is None:
        return system.A
    return UpdatedMatrix(system.A, system.E @ (Z @ Z.inner(F)), F)


def normwise_floor(system: StateSpace, Z: Columns) -> float:
    """Collective. The residual that errors of relative size ε in the norm of Z may cause."""
    return EPS * (1 + system.operator_norm * Z.squared_norm() / (system.input_norm or 1))


def rowwise_floor(system: StateSpace, Z: Columns) -> float:
    """Collective. The same for errors of relative size ε in each row of Z, which may be less."""
    rows, norm = Z.row_norms(), system.layout.norm
    terms = norm(closed_loop(system, Z).magnitudes_times(rows)) * norm(
        system.E.magnitudes_times(rows)
    )
    return EPS * (1 + 2 * terms / (system.input_norm or 1))


def _low_rank_terms(system: StateSpace, gramian: Operator) -> Operator:
    B, inner = system.B, system.layout.inner
    if system.quadratic is None:
        return lambda X: combine(B, inner(B, X))
    K = system.E @ gramian(system.quadratic)
    return lambda X: combine(B, inner(B, X)) - combine(K, inner(K, X))


def _accurate_operator(system: StateSpace, Z: Columns) -> Operator:
    """Forms A Z and E Z first, so that they do not magnify the rounding errors of P X."""
    rest = _low_rank_terms(system, lambda X: Z @ Z.inner(X))
    AZ, EZ = Z.mapped(system.A.__matmul__), Z.mapped(system.E.__matmul__)
    return lambda X: AZ @ EZ.inner(X) + EZ @ AZ.inner(X) + rest(X)


def _norm(upper: Array) -> float:
    """Of a symmetric matrix, from its upper triangle."""
    if not np.isfinite(upper).all():
        return np.inf
    return float(abs(np.linalg.eigvalsh(upper, "U")).max())
