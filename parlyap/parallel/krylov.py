"""Krylov methods of SLEPc and PETSc."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from parlyap.dense import Array
from parlyap.parallel.layout import Layout
from parlyap.parallel.matrix import SparseMatrix
from parlyap.parallel.stack import COMPLEX_BUILD, PETSc, SLEPc

_PREFIX = "parlyap_spectrum_"
_EIGEN_TOLERANCE = 1e-14  # the last digits take few steps, and a defective eigenvalue needs them
_SPARE_VECTORS, _RESTARTS = 20, 100  # more vectors cost memory, and save solves in a cluster
_INDEPENDENT = 1e-8  # squared; a smaller part of a complex basis is its error, and no direction

Operator = Callable[[Array], Array]


def ritz_values(layout: Layout, operator: Operator, steps: int, mean: float = 0) -> Array:
    """Collective. After some of SLEPc's Arnoldi steps, from random entries of this mean."""
    if layout.n <= steps + 2:
        whole = layout.gather(operator(np.eye(layout.n)[layout.owned]))
        return layout.redundantly(np.linalg.eigvals, whole) + 0j
    with _solved(
        layout,
        lambda X: operator(X.real),
        layout.random(1, seed=3) + mean,
        {"nev": 1, "ncv": steps},
        {"tol": 1e100, "max_it": 1},  # so that SLEPc returns them all, converged or not
    ) as eps:
        values = [eps.getEigenvalue(i) for i in range(eps.getConverged())]
        return np.array(layout.comm.bcast(values), dtype=complex)


def dominant_subspace(layout: Layout, operator: Operator, count: int, seed: int) -> Array:
    """Collective. An orthonormal, real basis for about so many of the largest eigenvalues.

    It has only those that converge, and may lack copies of a repeated one.
    """

    def by_parts(X: Array) -> Array:
        return operator(np.hstack([X.real, X.imag])) @ np.array([[1], [1j]])

    sizes = {"nev": count, "ncv": min(2 * count + _SPARE_VECTORS, layout.n)}
    limits = {"tol": _EIGEN_TOLERANCE, "max_it": _RESTARTS}
    start = layout.random(1, seed)
    with _solved(layout, by_parts if COMPLEX_BUILD else operator, start, sizes, limits) as eps:
        vectors = eps.getInvariantSubspace() if eps.getConverged() else []
        V = np.empty((layout.n_local, len(vectors)), PETSc.ScalarType)
        for j, vector in enumerate(vectors):
            V[:, j] = vector.array_r
            vector.destroy()
    if not (COMPLEX_BUILD and vectors):
        return V.real
    V = np.hstack([V.real, V.imag])
    squares, mix = layout.redundantly(np.linalg.eigh, layout.inner(V, V))
    return layout.orthonormalized(V @ mix[:, squares > _INDEPENDENT])


@contextmanager
def _solved(
    layout: Layout, operator: Operator, start: Array, sizes: dict, limits: dict
) -> Iterator[SLEPc.EPS]:
    """SLEPc's Krylov-Schur method, after its run."""
    failures: list[BaseException] = []

    class Shell:
        def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
            """SLEPc cannot be destroyed after an exception, so it ends its run on the identity."""
            try:
                y.array[:] = x.array_r if failures else operator(x.array_r[:, None])[:, 0]
            except BaseException as failure:
                failures.append(failure)
                y.array[:] = x.array_r

    with ExitStack() as stack:
        rows = (layout.n_local, layout.n)
        shell = PETSc.Mat().createPython((rows, rows), Shell(), comm=layout.comm)
        stack.callback(shell.destroy)
        shell.setUp()
        first = shell.createVecRight()
        stack.callback(first.destroy)
        first.array[:] = start[:, 0]
        eps = SLEPc.EPS().create(layout.comm)
        stack.callback(eps.destroy)
        eps.setOptionsPrefix(_PREFIX)
        eps.setOperators(shell)
        eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        eps.setDimensions(**sizes)
        eps.setTolerances(**limits)
        eps.setInitialSpace(first)
        eps.solve()
        if failures:
            raise failures[0]
        yield eps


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
