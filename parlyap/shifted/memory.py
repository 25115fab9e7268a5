"""The memory that a job takes on one rank."""

from dataclasses import dataclass

import numpy as np

from parlyap.parallel.columns import LARGE_BYTES
from parlyap.parallel.resources import format_bytes
from parlyap.parallel.stack import COMPLEX_BUILD
from parlyap.shifted.costs import Workload
from parlyap.shifted.form import ShiftedForm

_SCALAR = 16 if COMPLEX_BUILD else 8
_INDEX = 4
_INTERPRETER_BYTES = 110 * 2**20  # Python with NumPy, SciPy and PETSc loaded
_PENCIL_BYTES = 32  # an entry of A and E on one pattern, and the copies made for a shift
# For each unknown, on every rank of a group: MUMPS's tree and permutations, and its scaling.
_INSTANCE_BYTES, _SCALING_BYTES = 32, 40
_ANALYSIS_BYTES = 16  # for each entry, on a group's first rank, which gathers the pattern
_WORK_COLUMNS = 16  # for Ritz values and the residual's check
_SOLVE_COPIES = 6  # of the right-hand side, on its way through PETSc and MUMPS
_COMPRESSED_SHARE = 0.7  # of Z's columns that compression keeps, at most
# By multigrid's smoother, or None without multigrid. Copies of the matrix are the sum of the terms,
# the coarse levels, interpolation, and for asm a rank's overlapping rows and their factor.
_COPIES = {None: 1, "jacobi": 2.3, "asm": 4, "sor": 4}
# With multigrid and without: diagonals, weights, and what PETSc keeps for each row of each matrix.
# Multigrid that has been freed leaves less room than its size, by about ten vectors.
_VECTORS = {True: 25, False: 35}
_RITZ_COLUMNS = {True: 26, False: 84}  # for a definite pencil and for any other
_KRYLOV_VECTORS = 10  # for each column of a block


@dataclass(frozen=True)
class Footprint:
    """Bytes on one rank."""

    fixed: float
    factorization: float
    column: float

    @staticmethod
    def predict(work: Workload, entries: int, factor_bytes: float, groups: int) -> "Footprint":
        """For a shifted matrix with so many entries, whose factor takes so many bytes."""
        layout = work.layout
        in_group = layout.ranks // groups
        column = 8 * float(np.diff(layout.offsets).max())
        matrices = work.entries * (_INDEX + _SCALAR) / layout.ranks
        pencil = _PENCIL_BYTES * entries / in_group
        # B⊥ and its two copies in a step, and each group's solves before and after recombining.
        blocks = column * (work.columns + (3 + 2 * groups) * work.width + _WORK_COLUMNS)
        blocks += _SOLVE_COPIES * _SCALAR * work.width * layout.n / in_group
        # PETSc holds the shifted matrix by rows, and MUMPS a row and a column index as well.
        one = (factor_bytes + (3 * _INDEX + _SCALAR) * entries) / in_group
        # What MUMPS does not share out. An analysis on one rank has counted it in already.
        unshared = 1 - 1 / in_group
        one += unshared * _INSTANCE_BYTES * layout.n
        pencil += unshared * max(_SCALING_BYTES * layout.n, _ANALYSIS_BYTES * entries)
        return Footprint(_INTERPRETER_BYTES + matrices + pencil + blocks, one, column)

    @staticmethod
    def of_iteration(
        work: Workload, form: ShiftedForm, block: int, smoother: str | None = "jacobi"
    ) -> "Footprint":
        """Of the iterative solver, which takes so many columns at once and has no factorisation."""
        layout = work.layout
        column = 8 * float(np.diff(layout.offsets).max())
        # Terms with unlike patterns are copied onto one. So are their transposes.
        sizes = [matrix.nnz for _, matrix in form.stored_terms()]
        copies = _COPIES[smoother] + (0 if len(set(sizes)) == 1 else max(len(sizes), 2))
        matrices = (work.entries + copies * form.entries) * (_INDEX + _SCALAR) / layout.ranks
        solving = 3 * work.width + _KRYLOV_VECTORS * min(work.width, block)
        ritz = _RITZ_COLUMNS[form.definite]
        blocks = work.columns + work.width + _VECTORS[bool(smoother)] + max(solving, ritz)
        return Footprint(_INTERPRETER_BYTES + matrices + column * blocks, 0, column)

    def total(self, factorizations: float, columns: float) -> float:
        return self.fixed + factorizations * self.factorization + columns * self.column

    def peak(self, factorizations: float, columns: float) -> float:
        """In the end the factorisations make way for the compressed Z."""
        at_the_end = self.total(0, columns) + _COMPRESSED_SHARE * min(
            columns * self.column, LARGE_BYTES
        )
        return max(self.total(factorizations, columns), at_the_end)


def memory_line(planned: float, allowed: float) -> str:
    return f"about {format_bytes(planned)} of memory on a rank, which has {format_bytes(allowed)}"
