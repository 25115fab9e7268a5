"""Products with E⁻¹, as cheaply as E allows. They find out on the way whether E is singular."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from parlyap.errors import InputError
from parlyap.parallel.krylov import JacobiKrylov, Operator
from parlyap.parallel.matrix import SparseMatrix
from parlyap.shifted.factorization import Factorization, SingularShift
from parlyap.shifted.pencil import Pencil

HEAVY_DIAGONAL = 0.01  # of its row, as in any mass matrix

_SINGULAR_CONDITION = 1e14  # divided by √n, since a random probe meets so much of a null vector
_MASS_CONDITION = 1e6  # beyond this, convergence of the iteration proves nothing
_ITERATIONS = 150  # enough for a mass matrix, whose condition does not grow with the mesh
_ROUGH = 0.03  # enough for the size of the largest eigenvalue


@contextmanager
def rough_inverse(E: SparseMatrix) -> Iterator[Operator]:
    """Collective. By division, by iteration for a mass matrix, and by MUMPS otherwise."""
    layout, diagonal, sizes = E.layout, E.diagonal, E.row_sizes()
    if empty := layout.count(sizes == 0):
        raise _singular(f"{empty} of its rows are zero")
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


@contextmanager
def factorized(E: SparseMatrix) -> Iterator[Factorization]:
    """Collective. The LU factorisation of E as it is stored."""
    layout, stored = E.layout, E.T if E.transposed else E
    factor = Factorization(Pencil.of(layout, [E.local()]), paired=False, cholesky=False)
    try:
        try:
            factor.factorize(1.0)
        except SingularShift:
            raise _singular("its factorisation meets a zero pivot") from None
        # Measured entry by entry, so that the scaling of rows and columns does not count.
        sizes = stored.row_sizes()[:, None]
        x = factor.solve(layout.random(1, seed=4) * sizes, False)
        condition = layout.max(stored.magnitudes_times(abs(x)) / sizes)
        if not condition < _SINGULAR_CONDITION / layout.n**0.5:
            raise _singular(f"to working precision: its condition number exceeds {condition:.0e}")
        yield factor
    finally:
        factor.destroy()


def _singular(evidence: str) -> InputError:
    return InputError(
        f"E is singular ({evidence}), so the model has algebraic constraints. parlyap needs an "
        "invertible E: eliminate the algebraic variables first."
    )
