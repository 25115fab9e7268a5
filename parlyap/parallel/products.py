"""Products of a PETSc Mat with a tall block."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from parlyap.dense import Array
from parlyap.parallel.stack import COMPLEX_BUILD, MPI, PETSc

_ONE_PASS = 200_000  # entries; for a smaller matrix, setting up the block product costs more


@contextmanager
def as_mat(X: Array, n: int, comm: MPI.Comm) -> Iterator[PETSc.Mat]:
    """Collective. A dense Mat of n rows on the storage of a tall block."""
    mat = PETSc.Mat().createDense(((len(X), n), (PETSc.DECIDE, X.shape[1])), array=X, comm=comm)
    try:
        mat.assemble()
        yield mat
    finally:
        mat.destroy()


def times(mat: PETSc.Mat, X: Array, entries: float, transposed: bool = False) -> Array:
    """Collective. A large matrix is read once for several columns."""
    if np.iscomplexobj(X):
        real, imaginary = np.hsplit(times(mat, np.hstack([X.real, X.imag]), entries, transposed), 2)
        return real + 1j * imaginary
    rows, columns = mat.getSizes()[:: -1 if transposed else 1]
    X = np.asfortranarray(X, dtype=PETSc.ScalarType)
    Y = np.empty((rows[0], X.shape[1]), PETSc.ScalarType, order="F")
    if X.shape[1] > 1 and entries > _ONE_PASS and not transposed:
        with as_mat(X, columns[1], mat.comm) as x, as_mat(Y, rows[1], mat.comm) as y:
            mat.matMult(x, y)
    else:
        x, y = mat.createVecs()[:: -1 if transposed else 1]
        for j in range(X.shape[1]):
            x.array[:] = X[:, j]
            (mat.multTranspose if transposed else mat.mult)(x, y)
            Y[:, j] = y.array_r
        x.destroy()
        y.destroy()
    return np.asfortranarray(Y.real) if COMPLEX_BUILD else Y
