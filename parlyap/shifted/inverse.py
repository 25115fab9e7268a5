"""Products with E⁻¹, as cheaply as E allows. They find out on the way whether E is singular."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import numpy as np

from parlyap.dense import Array
from parlyap.dense.conditioning import ERROR_SAMPLES, doubts, equilibration, powers_of_two
from parlyap.errors import InputError
from parlyap.parallel.krylov import JacobiKrylov, Operator
from parlyap.parallel.matching import is_unmatched, matching
from parlyap.parallel.matrix import SparseMatrix
from parlyap.shifted.factorization import Factorization, SingularShift
from parlyap.shifted.pencil import Pencil

HEAVY_DIAGONAL = 0.01  # of its row, as in any mass matrix

_MASS_CONDITION = 1e6  # beyond this, convergence of the iteration proves nothing
_MASS_ITERATIONS = 150  # enough for a mass matrix, whose condition does not grow with the mesh
_INVERSE_TOLERANCE = 0.03  # enough for the size of the largest eigenvalue


class SingularMatrix(InputError):
    """Where nobody catches it, the matrix is an E that was taken to be regular."""

    def __init__(self, message: str = "") -> None:
        super().__init__(
            message
            or "E is so nearly singular that its constraints cannot be told from fast dynamics in "
            "double precision: write them as zero rows or columns of E, or eliminate them."
        )


@contextmanager
def rough_inverse(E: SparseMatrix) -> Iterator[Operator]:
    """Collective. By division, by iteration for a mass matrix, and by MUMPS otherwise."""
    layout, diagonal, sizes = E.layout, E.diagonal, E.row_sizes()
    if layout.count(sizes == 0):
        raise SingularMatrix
    with ExitStack() as stack:
        if layout.all(abs(diagonal) == sizes):
            yield lambda X: X / diagonal[:, None]
            return
        if layout.all(abs(diagonal) > HEAVY_DIAGONAL * sizes):
            krylov = JacobiKrylov(E, E.is_symmetric() and layout.all(diagonal > 0))
            stack.callback(krylov.destroy)
            if "mass" not in E.facts:
                # The probe has about 1/√n of its length outside the range of a singular E.
                probe = layout.random(1, seed=4) * sizes[:, None]
                x = krylov.solve(probe, rtol=1e-3 / layout.n**0.5, steps=_MASS_ITERATIONS)
                E.facts["mass"] = krylov.converged and layout.max(abs(x)) < _MASS_CONDITION
            if E.facts["mass"]:
                yield lambda X: krylov.solve(X, rtol=_INVERSE_TOLERANCE, steps=_MASS_ITERATIONS)
                return
        factor = stack.enter_context(factorized(E))
        yield lambda X: factor.solve(X, E.transposed)


class Inverse:
    """Of one matrix, by LU of diag(left) M diag(right). Collective throughout."""

    def __init__(self, M: SparseMatrix, left: Array, right: Array, resources: ExitStack) -> None:
        self._left, self._right, self._P = left, right, None
        with M.scaled(left, right) as scaled:
            rows = scaled.local()
            if is_unmatched(M) and (P := matching(M.layout, rows)):
                self._P, rows = resources.enter_context(P), P.times_rows_of(scaled)
        self._factor = Factorization(Pencil.of(M.layout, [rows]), False, False, doubtful=True)
        resources.callback(self._factor.destroy)
        self._factor.factorize(1.0)

    def solve(self, B: Array, transposed: bool) -> Array:
        if transposed:
            X = self._factor.solve(self._right * B, True)
            return self._left * (self._P.T @ X if self._P else X)
        B = self._left * B
        return self._right * self._factor.solve(self._P @ B if self._P else B, False)


@contextmanager
def factorized(E: SparseMatrix, terms: SparseMatrix | None = None) -> Iterator[Inverse]:
    """Collective. Of E as it is stored. Raises ``SingularMatrix``, whatever the units.

    Rounding has changed E's entries by ε times ``terms``, which by default is |E|.
    """
    layout, stored = E.layout, E.T if E.transposed else E
    if layout.count(stored.row_sizes() == 0):
        raise SingularMatrix
    with ExitStack() as resources:
        with stored.magnitudes() as sizes:
            left, right = map(powers_of_two, equilibration(sizes, np.ones((layout.n_local, 1))))
            try:
                inverse = Inverse(stored, left, right, resources)
            except SingularShift:
                raise SingularMatrix from None
            solve = partial(inverse.solve, transposed=False)
            probes = layout.random(ERROR_SAMPLES, seed=4)
            found = doubts(stored, solve, terms or sizes, right, probes)
            if not any(layout.all(doubt < 1) for doubt in found):
                raise SingularMatrix
        yield inverse
