"""Products of a PETSc Mat with a tall block."""

import numpy as np

from parlyap.dense import Array
from parlyap.parallel.stack import COMPLEX_BUILD, PETSc

_ONE_PASS = 200_000  # entries; for a smaller matrix, setting up the block product costs more


def times(mat: PETSc.Mat, X: Array, entries: float, transposed: bool = False) -> Array:
    """Collective. A large matrix is read once for several columns."""
    if np.iscomplexobj(X):
        real, imaginary = np.hsplit(times(mat, np.hstack([X.real, X.imag]), entries, transposed), 2)
        return real + 1j * imaginary
    rows, columns = mat.getSizes()[:: -1 if transposed else 1]
    X = np.asfortranarray(X, dtype=PETSc.ScalarType)
    Y = np.empty((rows[0], X.shape[1]), PETSc.ScalarType, order="F")
    if X.shape[1] > 1 and entries > _ONE_PASS and not transposed:
        width = (PETSc.DECIDE, X.shape[1])
        x = PETSc.Mat().createDense((columns, width), array=X, comm=mat.comm)
        y = PETSc.Mat().createDense((rows, width), array=Y, comm=mat.comm)
        x.assemble()
        y.assemble()
        mat.matMult(x, y)
        y.destroy()
        x.destroy()
    else:
        x, y = mat.createVecs()[:: -1 if transposed else 1]
        for j in range(X.shape[1]):
            x.array[:] = X[:, j]
            (mat.multTranspose if transposed else mat.mult)(x, y)
            Y[:, j] = y.array_r
        x.destroy()
        y.destroy()
    return np.asfortranarray(Y.real) if COMPLEX_BUILD else Y
