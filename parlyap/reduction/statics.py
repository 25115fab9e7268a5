"""What one factorisation at s = 0 tells: the static gain, and how slow the slowest mode is.

A residual weighs a mode by its share of B, and the H2 norm by its speed. Both are blind to slow
modes, which count in full in the error bound.
"""

from dataclasses import dataclass

import numpy as np

from parlyap.dense import EPS, Array
from parlyap.parallel.clock import phase
from parlyap.shifted.accurate import defect
from parlyap.shifted.factorization import SingularShift
from parlyap.shifted.solver import ShiftedSolver
from parlyap.shifts.spectrum import Spectrum
from parlyap.solving.eigenvalue import is_singular
from parlyap.solving.stability import Stability
from parlyap.systems.state_space import StateSpace

_INVERSE_ITERATIONS = 3
_MARGIN = 1.2  # so few of them overestimate the smallest eigenvalue by up to this
_MAYBE_SINGULAR = 1e-12  # of the largest eigenvalue; also the point that then stands in for 0


@dataclass(frozen=True)
class Statics:
    point: float
    """0, unless A is singular. Inputs or outputs may miss its null space, and then G is finite."""
    X: Array
    """(A − point E)⁻¹ B."""
    Y: Array
    """(A − point E)⁻ᵀ Cᵀ."""
    gain: Array
    """G(point) − D."""
    rounding: float
    """By how much rounding the entries of A can change that."""
    spectrum: Spectrum
    """With its true lower end."""


def statics(system: StateSpace, solver: ShiftedSolver, spectrum: Spectrum) -> Statics:
    """Collective."""
    near_zero = _MAYBE_SINGULAR * spectrum.high
    with phase("check"):
        try:
            found = _at(0.0, system, solver, spectrum)
            if found.spectrum.low > near_zero or not is_singular(system, solver):
                return found
        except SingularShift:
            pass
        try:
            return _at(near_zero, system, solver, spectrum)
        except SingularShift as failure:
            raise Stability(system, solver, spectrum.high).refusal_at(failure.shift) from None


def _at(point: float, system: StateSpace, solver: ShiftedSolver, spectrum: Spectrum) -> Statics:
    A, E, B, Ct, layout = system.A, system.E, system.B, system.outputs("a reduction"), system.layout
    shift, flipped = complex(point), A.transposed
    # Inverse iteration rides along in the last column.
    z = layout.random(1, seed=8)
    X, Y = solver.solve([shift], [(np.hstack([B, E @ z]), flipped), (Ct, not flipped)])
    X, z = X[:, :-1], X[:, -1:]
    for _ in range(_INVERSE_ITERATIONS - 1):
        z = z / (layout.norm(z) or 1)
        [z] = solver.solve([shift], [(E @ z, flipped)])
    # Yᵀ times the defect does for the gain what a step of refinement would.
    gain = -layout.inner(Ct, X) - layout.inner(Y, defect(A, E, shift, B, X))
    x, y = (np.linalg.norm(M, axis=1, keepdims=True) for M in (X, Y))
    rounding = EPS * layout.inner(y, A.magnitudes_times(x)).item()
    growth = _MARGIN * layout.norm(z)
    if not np.isfinite(growth + rounding):
        raise SingularShift(shift)
    return Statics(point, X, Y, gain, rounding, spectrum.down_to(1 / growth))
