"""The time that MUMPS's analysis predicts.

The rates were fitted on one core of an AMD EPYC. Only their ratios matter, and nothing is timed at
run time, so the same input always gets the same plan.
"""

from dataclasses import dataclass, replace

from parlyap.parallel.layout import Layout
from parlyap.parallel.stack import COMPLEX_BUILD
from parlyap.shifted.factorization import Estimates
from parlyap.shifted.form import ShiftedForm

# Seconds in a factorisation: for a flop, an entry of the factor, a front and an entry of A.
_FLOP, _FACTOR_ENTRY, _FACTOR_FRONT, _MATRIX_ENTRY = 1 / 35e9, 7e-9, 1.5e-6, 20e-9
# Seconds in a solve: to stream an entry of the factor, to apply it to a column, to visit a front,
# and for all else that a step does with an entry of the right-hand side.
_STREAM, _APPLY, _SOLVE_FRONT, _SIDE_ENTRY = 0.7e-9, 0.1e-9, 0.6e-6, 90e-9
# Seconds that Python and MPI add to a call, whatever its size.
_FACTOR_CALL, _SOLVE_CALL = 5e-4, 4e-4
# On r ranks MUMPS is r to these powers times as fast.
_FACTOR_SCALING, _SOLVE_SCALING = 0.6, 0.3
# A step with a conjugate pair, in real steps. A real PETSc solves it as a system of order 2n.
_PAIR_STEP = 1.5 if COMPLEX_BUILD else 2.2
# The iterative solver: seconds for an entry in a product, for each of its columns, and for the
# call; the products of an average step; and how many more BiCGStab and a complex shift take.
_PRODUCT_ENTRY, _PRODUCT_COLUMN, _PRODUCT_CALL = 0.5e-9, 0.6e-9, 3e-4
_PRODUCTS, _BICGSTAB, _COMPLEX_ITERATION = 50, 1.6, 6
# Seconds of Galerkin's correction: for the cube of Z's columns, for an entry of Z, and for a call.
_CORRECTION_CUBE, _SKETCH_ENTRY, _CORRECTION_CALL = 2.25e-9, 3e-9, 1e-2
# Of a projection: for the cube of its small model's states, and for a column times an entry of V.
_PROJECTION_CUBE, _PROJECTION_ENTRY = 4e-9, 4e-10


@dataclass(frozen=True)
class Workload:
    """The sizes of a job."""

    layout: Layout
    """Of the states."""
    entries: int
    """Of A and E together."""
    columns: int
    """Of B and Cᵀ together."""
    width: int
    """The number of right-hand sides in a step."""
    distinct_shifts: int | None = None
    """Their number, if it is known beforehand."""


def pair_size(cholesky: bool) -> int:
    """Time and memory of factorising a conjugate pair, in real shifts.

    A pair always takes LU, which is twice Cholesky. A real system of order 2n is four of order n.
    """
    return (2 if cholesky else 1) * (1 if COMPLEX_BUILD else 4)


def correction_seconds(layout: Layout, columns: int) -> float:
    """Of Galerkin's correction for a Z with so many columns."""
    dense = _CORRECTION_CUBE * columns**3
    return dense + _SKETCH_ENTRY * layout.n * columns / layout.ranks + _CORRECTION_CALL


def projection_seconds(
    costs: "Costs", width: int, layout: Layout, degree: int, columns: int
) -> float:
    """On all ranks together, for so many columns. A step of the costs solves for ``width``."""
    dense = _PROJECTION_CUBE * (degree * columns) ** 3 * layout.ranks
    return columns * costs.solve / width + _PROJECTION_ENTRY * layout.n * columns**2 + dense


@dataclass(frozen=True)
class Costs:
    """Seconds for a group to factorise a real shift and to take one step with it; and a pair's."""

    factor: float
    solve: float
    pair_factor: float
    pair_solve: float

    @staticmethod
    def predict(
        work: Workload, matrix_entries: int, estimates: Estimates, cholesky: bool, ranks: int
    ) -> "Costs":
        """For a group of so many ranks. ``estimates.entries`` counts those of the factor."""
        factor = _FLOP * estimates.flops + _FACTOR_ENTRY * estimates.entries
        factor += _FACTOR_FRONT * estimates.fronts + _MATRIX_ENTRY * matrix_entries
        passes = 2 if cholesky else 1  # Cholesky stores one triangle and reads it twice
        solve = passes * estimates.entries * (_STREAM + _APPLY * work.width)
        solve += _SOLVE_FRONT * estimates.fronts + _SIDE_ENTRY * work.layout.n * work.width
        factor = factor / ranks**_FACTOR_SCALING + _FACTOR_CALL
        solve = solve / ranks**_SOLVE_SCALING + _SOLVE_CALL
        return Costs(factor, solve, pair_size(cholesky) * factor, _PAIR_STEP * solve)

    @staticmethod
    def of_iteration(work: Workload, form: ShiftedForm) -> "Costs":
        """Of the iterative solver, on all ranks."""
        product = form.entries * (_PRODUCT_ENTRY + _PRODUCT_COLUMN * work.width) / form.layout.ranks
        solve = _PRODUCTS * (1 if form.definite else _BICGSTAB) * (product + _PRODUCT_CALL)
        return Costs(product, solve, product, _COMPLEX_ITERATION * solve)

    @property
    def point(self) -> float:
        """Of the frequency response by a factorisation, with the solves that refine it."""
        return self.pair_factor + 3 * self.pair_solve

    def with_steps_dearer(self, factor: float) -> "Costs":
        return replace(self, solve=factor * self.solve, pair_solve=factor * self.pair_solve)
