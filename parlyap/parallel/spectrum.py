"""Estimates of the two ends of the spectrum of E⁻¹A."""

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np
import scipy.sparse as sp

from parlyap.dense import Array
from parlyap.errors import InputError
from parlyap.parallel.factorization import Factorization, SingularShift
from parlyap.parallel.layout import Layout
from parlyap.parallel.matrix import SparseMatrix
from parlyap.parallel.pencil import Pencil
from parlyap.parallel.stack import PETSc, SLEPc

_PREFIX = "parlyap_spectrum_"
_SINGULAR_CONDITION = 1e15

Operator = Callable[[Array], Array]


def ritz_values(layout: Layout, operator: Operator, steps: int) -> Array:
    """Collective. The Ritz values after some of SLEPc's Arnoldi steps, converged or not."""
    if layout.n <= steps + 2:
        return np.linalg.eigvals(layout.gather(operator(np.eye(layout.n)[layout.owned]))) + 0j

    class Shell:
        def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
            y.array[:] = operator(x.array_r.real[:, None])[:, 0]

    with ExitStack() as stack:
        sizes = (layout.n_local, layout.n)
        shell = PETSc.Mat().createPython((sizes, sizes), Shell(), comm=layout.comm)
        stack.callback(shell.destroy)
        shell.setUp()
        start = shell.createVecRight()
        stack.callback(start.destroy)
        start.array[:] = layout.random(1, seed=3)[:, 0]
        eps = SLEPc.EPS().create(layout.comm)
        stack.callback(eps.destroy)
        eps.setOptionsPrefix(_PREFIX)
        eps.setOperators(shell)
        eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        eps.setDimensions(nev=1, ncv=steps)
        eps.setTolerances(tol=1e100, max_it=1)  # so that SLEPc returns them all
        eps.setInitialSpace(start)
        eps.solve()
        return np.array([eps.getEigenvalue(i) for i in range(eps.getConverged())], dtype=complex)


class JacobiKrylov:
    """A few steps of CG or GMRES: an approximate inverse that needs no factorisation."""

    def __init__(self, matrix: SparseMatrix, definite: bool) -> None:
        """Collective."""
        self._ksp = PETSc.KSP().create(matrix.layout.comm)
        self._ksp.setOptionsPrefix(_PREFIX)
        self._ksp.setOperators(matrix.mat)
        self._ksp.setType("cg" if definite else "gmres")
        pc = self._ksp.getPC()
        pc.setType("jacobi")
        pc.destroy()
        self._x, self._b = matrix.mat.createVecs()
        self.converged = False

    def solve(self, B: Array, rtol: float, steps: int) -> Array:
        """Collective."""
        self._ksp.setTolerances(rtol=rtol, atol=0.0, max_it=steps)
        X = np.empty(B.shape)
        for j in range(B.shape[1]):
            self._b.array[:] = B[:, j]
            self._ksp.solve(self._b, self._x)
            X[:, j] = self._x.array_r.real
        self.converged = self._ksp.getConvergedReason() > 0
        return X

    def destroy(self) -> None:
        """Collective."""
        for handle in (self._x, self._b, self._ksp):
            handle.destroy()


def outer_ritz_values(A: SparseMatrix, E: SparseMatrix, steps: int, symmetric: bool) -> Array:
    """Collective. Ritz values of E⁻¹A, which find the large eigenvalues. Refuses a singular E."""
    with ExitStack() as stack:
        invert_E = _inverse_of_E(E, symmetric, stack)
        return ritz_values(A.layout, lambda X: invert_E(A @ X), steps)


def smallest_magnitude(A: SparseMatrix, E: SparseMatrix, steps: int, definite: bool) -> float:
    """Collective. A rough min |λ|, mostly too large, from one inexact inverse iteration."""
    layout = A.layout
    krylov = JacobiKrylov(A, definite)
    b = E @ np.ones((layout.n_local, 1))
    x = krylov.solve(b, rtol=1e-2, steps=steps)
    krylov.destroy()
    with np.errstate(all="ignore"):
        if definite:
            # Unconverged, CG has bent x only in the mesh's first layers. The less it has turned
            # from the constant start, the thinner they are and the larger the Rayleigh quotient.
            energy, mass, overlap = layout.inner(x, np.hstack([A @ x, E @ x, b]))[0]
            sine_squared = abs(1 - overlap**2 / mass / layout.sum(b.sum(axis=0))[0])
            margin = 1 if krylov.converged else np.clip(0.3 / sine_squared, 8, 50)
            return float(abs(energy / mass) / margin)
        before, after = layout.column_norms(np.hstack([b, E @ x]) / E.row_sizes()[:, None])
        return float(before / after)


def _inverse_of_E(E: SparseMatrix, symmetric: bool, stack: ExitStack) -> Operator:
    """By division, by iteration for a mass matrix, and by MUMPS otherwise."""
    layout, diagonal, sizes = E.layout, E.diagonal, E.row_sizes()
    empty = layout.comm.allreduce(int(np.count_nonzero(sizes == 0)))
    if empty:
        raise _singular(f"{empty} of its rows are zero")
    if layout.all(abs(diagonal) == sizes):
        return lambda X: X / diagonal[:, None]
    probe = layout.random(1, seed=4) * sizes[:, None]
    if layout.all(abs(diagonal) > 0.01 * sizes):
        krylov = JacobiKrylov(E, symmetric and layout.all(diagonal > 0))
        stack.callback(krylov.destroy)
        # The probe has about 1/√n of its length outside the range of a singular E.
        x = krylov.solve(probe, rtol=1e-3 / layout.n**0.5, steps=150)
        if krylov.converged and layout.max(abs(x)) < 1e6:
            return lambda X: krylov.solve(X, rtol=0.03, steps=150)
    factor = Factorization(
        Pencil(layout, sp.csr_matrix(1j * E.local())), paired=False, cholesky=False
    )
    stack.callback(factor.destroy)
    try:
        factor.factorize(1.0, a_factor=0.0)
    except SingularShift:
        raise _singular("its factorisation meets a zero pivot") from None
    # Measured entry by entry, so that the scaling of rows and columns does not count.
    x = factor.solve(probe, False)
    condition = layout.max(E.magnitudes_times(abs(x)) / sizes[:, None])
    if not condition < _SINGULAR_CONDITION / 10 / layout.n**0.5:
        raise _singular(f"to working precision: its condition number exceeds {condition:.0e}")
    return lambda X: -factor.solve(X, False)


def _singular(evidence: str) -> InputError:
    return InputError(
        f"E is singular ({evidence}), so the model has algebraic constraints. parlyap needs an "
        "invertible E: eliminate the algebraic variables first."
    )
