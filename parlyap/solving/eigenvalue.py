"""Single eigenvalues of (A, E), each with its own uncertainty.

Rounding the entries moves λ by at most ε |y|ᵀ (|A| + |λ| |E|) |x| / |yᵀ E x| to first order, for
the eigenvectors x and y. That depends neither on units nor on the largest eigenvalue.
"""

from dataclasses import dataclass

import numpy as np

from parlyap.dense import EPS, NEGLIGIBLE, Array
from parlyap.shifted.accurate import solved
from parlyap.shifted.factorization import SingularShift
from parlyap.shifted.solver import ShiftedSolver
from parlyap.systems.state_space import StateSpace

_ROUNDINGS = 4  # that an entry has seen in its assembly and in a solve
_ROUNDS, _SOLVES_PER_ROUND = 7, 3  # factorisations, and inverse iterations on each
_CONVERGED = 500 * EPS  # of the residual, relative to its terms; pivot growth allows no less
_OFFSET, _OFFSET_GROWTH = 1e-11, 1e2  # keeps a shift off the eigenvalue, relative to its size
_CLEARLY = 3  # times the first-order error; an eigenvalue so far to the left needs no more digits
_SAFELY_REGULAR, _POINT_GROWTH = 1e-4, 30  # a solve then keeps four digits at least


@dataclass(frozen=True)
class Eigenvalue:
    value: complex
    uncertainty: float
    """Of its real part."""


def is_singular(system: StateSpace, solver: ShiftedSolver) -> bool:
    """Collective. Whether rounding the entries of A could change A⁻¹ by as much as it is."""
    return not sensitivity(system, solver, 0.0) < 1


def regular_point(system: StateSpace, solver: ShiftedSolver, radius: float) -> float:
    """Collective. About the smallest real shift at which A − σE is safely regular."""
    point = EPS * radius
    while not sensitivity(system, solver, point) < _SAFELY_REGULAR and point < radius:
        solver.keep_only([])
        point *= _POINT_GROWTH
    return point


def sensitivity(system: StateSpace, solver: ShiftedSolver, point: float) -> float:
    """The relative change of (A − point E)⁻¹ that rounding the entries of A could cause."""
    A, E, layout = system.A, system.E, system.layout
    sizes = (M.row_sizes() + (point and point * N.row_sizes()) for M, N in ((A, E), (A.T, E.T)))
    b, c = (layout.random(2, seed=7) * size[:, None] for size in sizes)
    try:
        x, y = solver.solve([complex(point)], [(b, A.transposed), (c, not A.transposed)])
    except SingularShift:
        return np.inf
    with np.errstate(all="ignore"):
        change = _ROUNDINGS * EPS * layout.inner(abs(y), A.magnitudes_times(abs(x)))
        return float(change.max() / abs(layout.inner(c, x)).max())


def eigenvalue_near(system: StateSpace, solver: ShiftedSolver, guess: complex) -> Eigenvalue:
    """Collective. By two-sided Rayleigh quotient iteration; infinitely uncertain if that fails."""
    A, E, layout = system.A, system.E, system.layout
    start = layout.random(1, seed=7) + 0j
    x, y = start * system.scales.right, start * system.scales.left
    value, offset, converged = guess, _OFFSET, False
    for _ in range(_ROUNDS):
        if value.imag < 0:
            value, x, y = value.conjugate(), x.conj(), y.conj()
        imaginary = value.imag if value.imag > NEGLIGIBLE * abs(value) else 0
        shift = complex(value.real + offset * abs(value), imaginary)
        try:
            for _ in range(_SOLVES_PER_ROUND):
                x = _normalized(system, solved(solver, shift, E @ x, A.transposed))
                y = _normalized(system, solved(solver, shift, E.T @ y, not A.transposed))
        except SingularShift:
            offset *= _OFFSET_GROWTH
            continue
        Ax, Ex = A @ x, E @ x
        with np.errstate(all="ignore"):
            y = y / layout.inner(y, Ex).item()
            previous, value = value, layout.redundantly(complex, layout.inner(y, Ax).item())
        if not np.isfinite(value):
            return Eigenvalue(previous, np.inf)
        terms = A.magnitudes_times(abs(x)) + abs(value) * E.magnitudes_times(abs(x))
        error, size = layout.inner(abs(y), np.hstack([abs(Ax - value * Ex), terms]))[0]
        if value.real < -_CLEARLY * (error + _CONVERGED * size):
            return Eigenvalue(value, error + _CONVERGED * size)
        if converged and error <= _CONVERGED * size:
            change = abs(value.real - previous.real)
            real = abs(value.imag) <= _CONVERGED * size
            uncertainty = change + _rounding_of_real_part(system, value, x, y)
            return Eigenvalue(complex(value.real) if real else value, uncertainty)
        converged = error <= _CONVERGED * size
    return Eigenvalue(value, np.inf)


def _normalized(system: StateSpace, x: Array) -> Array:
    """Of length 1, and as nearly real as a factor can make it."""
    x = x / (system.layout.max(abs(x)) or 1)
    return x * np.exp(-0.5j * np.angle(system.layout.inner(x, x).item()))


def _rounding_of_real_part(system: StateSpace, value: complex, x: Array, y: Array) -> float:
    """For yᵀ E x = 1. Rounding errors are real, so a structure's stiffness moves only Im λ."""
    total = abs(value)
    for M, z in ((system.A, x), (system.E, value * x)):
        products = M.magnitudes_times(np.hstack([abs(z.real), abs(z.imag)]))
        total += np.trace(system.layout.inner(np.hstack([abs(y.real), abs(y.imag)]), products))
    return float(_ROUNDINGS * EPS * total)
