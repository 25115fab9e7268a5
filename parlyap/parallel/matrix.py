"""A square sparse matrix as a distributed PETSc Mat."""

import copy
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from parlyap.dense import EPS, Array
from parlyap.parallel.columns import Columns, combine
from parlyap.parallel.layout import Layout
from parlyap.parallel.products import times
from parlyap.parallel.stack import OPTIONS_PREFIX, PETSc
from parlyap.parallel.transfer import transposed_rows

_SYMMETRY_TOLERANCE = 2e-14
_CONSERVING = 1e-3  # of its magnitudes; a row with a smaller sum is one of diffusion


def create_mat(
    layout: Layout, indptr: Array, indices: Array, values: Array, reuse: PETSc.Mat | None = None
) -> PETSc.Mat:
    """Collective. An AIJ matrix from this rank's rows in CSR form; ``reuse`` has their pattern."""
    csr = (
        indptr.astype(PETSc.IntType, copy=False),
        indices.astype(PETSc.IntType, copy=False),
        values.astype(PETSc.ScalarType, copy=False),
    )
    if reuse:
        reuse.setValuesCSR(*csr)
        reuse.assemble()
        return reuse
    sizes = (len(indptr) - 1, PETSc.DETERMINE), (layout.n_local, layout.n)
    mat = PETSc.Mat().createAIJ(sizes, csr=csr, comm=layout.comm)
    mat.setOptionsPrefix(OPTIONS_PREFIX)
    return mat


def row_sums(rows: sp.csr_matrix) -> Array:
    """SciPy's own sum multiplies by a vector as long as a whole row."""
    sums, filled = np.zeros(rows.shape[0]), np.diff(rows.indptr) > 0
    sums[filled] = np.add.reduceat(rows.data, rows.indptr[:-1][filled])
    return sums


class SparseMatrix:
    """Multiplies tall blocks with ``@``."""

    def __init__(self, layout: Layout, local: sp.csr_matrix) -> None:
        """Collective."""
        self.layout = layout
        self.shape, self.transposed = (layout.n, layout.n), False
        self.mat = create_mat(layout, local.indptr, local.indices, local.data)
        self.nnz = int(layout.comm.allreduce(local.nnz))
        self.diagonal = local.diagonal(layout.start) if layout.n_local else np.zeros(0)
        self._row_sums = row_sums(abs(local))
        self.facts: dict[str, bool] = {}  # shared with the views
        self._magnitudes: list[SparseMatrix] = []
        self.near_null: Array | None = None
        """For multigrid: vectors that it nearly annihilates, and the unknowns of a node."""
        self.block = 1

    def local(self) -> sp.csr_matrix:
        """A copy of this rank's rows, untransposed."""
        indptr, indices, values = self.mat.getValuesCSR()
        csr = (np.ascontiguousarray(values.real), indices, indptr)
        return sp.csr_matrix(csr, shape=(self.layout.n_local, self.layout.n))

    def rows(self) -> sp.csr_matrix:
        """Collective. The same of the matrix that this stands for, transposed or not."""
        if not self.transposed:
            return self.local()
        part, layout = self.local().tocoo(), self.layout
        share = sp.coo_matrix((part.data, (part.row + layout.start, part.col)), (layout.n,) * 2)
        return transposed_rows(share, layout)

    @property
    def T(self) -> "SparseMatrix":
        """A view of the transpose."""
        view = copy.copy(self)
        view.transposed = not self.transposed
        return view

    def __matmul__(self, X: Array) -> Array:
        """Collective."""
        return times(self.mat, X, self.nnz, self.transposed)

    def times_in_slices(self, Z: Columns) -> Iterator[Array]:
        """Collective. The rows of self Z, for each of Z's slices in turn."""
        layout, slices = self.layout, Z.slices()
        if len(slices) == 1:
            yield self @ Z.local()
            return
        rows = self.rows()
        Z.make_room()
        for part in (rows[chosen] for chosen in slices):
            mat = create_mat(layout, part.indptr, part.indices, part.data)
            products = [times(mat, page, self.nnz).T for page in Z.pages()]
            mat.destroy()
            yield np.concatenate(products).T

    def projected(self, W: Columns, V: Columns) -> Array:
        """Collective. Wᵀ self V."""
        return np.hstack([np.zeros((len(W), 0)), *(W.inner(self @ page) for page in V.pages())])

    def row_sizes(self) -> Array:
        """Collective. The sum of magnitudes in each row."""
        if not self.transposed:
            return self._row_sums
        with self.magnitudes() as magnitudes:
            return (magnitudes @ np.ones((self.layout.n_local, 1)))[:, 0]

    def magnitudes_times(self, X: Array) -> Array:
        """Collective. |self| X. The copy that this takes is kept until ``forget``."""
        if not self._magnitudes:
            self._magnitudes.append((self.T if self.transposed else self).magnitudes())
        return (self._magnitudes[0].T if self.transposed else self._magnitudes[0]) @ X

    def rounding(self, X: Array, weights: Array) -> Array:
        """Collective. Sums, with these weights, of what the columns of self X may be wrong by."""
        return EPS * self.magnitudes_times(combine(abs(X), weights))

    def forget(self) -> None:
        """Collective."""
        while self._magnitudes:
            self._magnitudes.pop().destroy()

    def magnitudes(self) -> "SparseMatrix":
        """Collective. |self|, which the caller destroys."""
        magnitudes = SparseMatrix(self.layout, abs(self.local()))
        return magnitudes.T if self.transposed else magnitudes

    def scaled(self, left: Array, right: Array) -> "SparseMatrix":
        """Collective. diag(left) self diag(right) for two columns, which the caller destroys."""
        if self.transposed:
            return self.T.scaled(right, left).T
        x, y = self.mat.createVecs()
        y.array[:], x.array[:] = left[:, 0], right[:, 0]
        copied = copy.copy(self)
        copied.mat = self.mat.duplicate(copy=True)
        copied.mat.diagonalScale(y, x)
        rows = copied.local()
        for handle in (copied.mat, x, y):
            handle.destroy()
        scaled = SparseMatrix(self.layout, rows)
        slow, ones = self.near_null, np.ones_like(right)
        if slow is None:  # multigrid would take the constants of the new units
            conserving = abs(self @ ones)[:, 0] <= _CONSERVING * self._row_sums
            slow = ones if 2 * self.layout.count(conserving) > self.layout.n else None
        scaled.near_null = None if slow is None else slow / np.where(right == 0, 1, right)
        scaled.block = self.block
        return scaled

    def times_rows_of(self, other: "SparseMatrix") -> sp.csr_matrix:
        """Collective. This rank's rows of the product of the two, as they are stored."""
        product = copy.copy(self)
        product.mat = self.mat.matMult(other.mat)
        rows = product.local()
        product.mat.destroy()
        return rows

    def is_symmetric(self) -> bool:
        """Collective. Symmetric up to rounding, judged row by row on random vectors."""
        if "symmetric" not in self.facts:
            X = self.layout.random(2, seed=2)
            skew = abs(self @ X - self.T @ X).max(axis=1)
            self.facts["symmetric"] = self.layout.all(skew <= _SYMMETRY_TOLERANCE * self._row_sums)
        return self.facts["symmetric"]

    def dense(self) -> Array:
        """Collective. The whole matrix on every rank; for small ones only."""
        whole = self.layout.gather(self.local().toarray())
        return whole.T if self.transposed else whole

    def destroy(self) -> None:
        """Collective."""
        self.forget()
        self.mat.destroy()

    def __enter__(self) -> "SparseMatrix":
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()
