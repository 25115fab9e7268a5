"""Products with E⁻¹, as cheaply as E allows. They find out on the way whether E is singular."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from parlyap.dense import Array
from parlyap.errors import InputError
from parlyap.parallel.krylov import JacobiKrylov, Operator
from parlyap.parallel.matching import is_unmatched, matching
from parlyap.parallel.matrix import SparseMatrix
from parlyap.shifted.factorization import Factorization, SingularShift
from parlyap.shifted.pencil import Pencil

HEAVY_DIAGONAL = 0.01  # of its row, as in any mass matrix

_SINGULAR_CONDITION = 1e14  # divided by √n, since a random probe meets so much of a null vector
_MASS_CONDITION = 1e6  # beyond this, convergence of the iteration proves nothing
_ITERATIONS = 150  # enough for a mass matrix, whose condition does not grow with the mesh
_ROUGH = 0.03  # enough for the size of the largest eigenvalue


class SingularMatrix(InputError):
    """Where nobody catches it, the matrix is an E whose constraints were not recognised."""


@contextmanager
def rough_inverse(E: SparseMatrix) -> Iterator[Operator]:
    """Collective. By division, by iteration for a mass matrix, and by MUMPS otherwise."""
    layout, diagonal, sizes = E.layout, E.diagonal, E.row_sizes()
    if empty := layout.count(sizes == 0):
        raise unrecognised(f"{empty} of its rows are zero")
    with ExitStack() as stack:
        if layout.all(abs(diagonal) == sizes):
            yield lambda X: X / diagonal[:, None]
            return
        if layout.all(abs(diagonal) > HEAVY_DIAGONAL * sizes):
            krylov = JacobiKrylov(E, E.is_symmetric() and layout.all(diagonal > 0))
            stack.callback(krylov.destroy)
            # The probe has about 1/√n of its length outside the range of a singular E.
            probe = layout.random(1, seed=4) * sizes[:, None]
            x = krylov.solve(probe, rtol=1e-3 / layout.n**0.5, steps=_ITERATIONS)
            if krylov.converged and layout.max(abs(x)) < _MASS_CONDITION:
                yield lambda X: krylov.solve(X, rtol=_ROUGH, steps=_ITERATIONS)
                return
        factor = stack.enter_context(factorized(E))
        yield lambda X: factor.solve(X, E.transposed)


class Inverse:
    """Of one matrix, by LU. Collective throughout."""

    def __init__(self, M: SparseMatrix, resources: ExitStack) -> None:
        rows, self._P = M.local(), None
        if is_unmatched(M.layout, M.diagonal) and (P := matching(M.layout, rows)):
            self._P, rows = resources.enter_context(P), P.times_rows_of(M)
        self._factor = Factorization(Pencil.of(M.layout, [rows]), paired=False, cholesky=False)
        resources.callback(self._factor.destroy)
        self._factor.factorize(1.0)

    def solve(self, B: Array, transposed: bool) -> Array:
        if not self._P:
            return self._factor.solve(B, transposed)
        if transposed:
            return self._P.T @ self._factor.solve(B, True)
        return self._factor.solve(self._P @ B, False)


@contextmanager
def factorized(E: SparseMatrix) -> Iterator[Inverse]:
    """Collective. Of E as it is stored. Raises ``SingularMatrix``."""
    layout, stored = E.layout, E.T if E.transposed else E
    sizes = stored.row_sizes()[:, None]
    if not layout.all(sizes > 0):
        raise unrecognised("it has zero rows")
    with ExitStack() as resources:
        try:
            inverse = Inverse(stored, resources)
        except SingularShift:
            raise unrecognised("its factorisation meets a zero pivot") from None
        # Measured entry by entry, so that the scaling of rows and columns does not count.
        x = inverse.solve(layout.random(1, seed=4) * sizes, False)
        condition = layout.max(stored.magnitudes_times(abs(x)) / sizes)
        if not condition < _SINGULAR_CONDITION / layout.n**0.5:
            raise unrecognised(
                f"to working precision: its condition number exceeds {condition:.0e}"
            )
        yield inverse


def unrecognised(evidence: str) -> SingularMatrix:
    return SingularMatrix(
        f"E is singular ({evidence}), and the structure of its constraints is not recognised. "
        "Beyond 2,500 states parlyap finds constraints of index 1 and 2 that show as zero rows or "
        "columns of E: write the model so, or eliminate the algebraic variables."
    )
