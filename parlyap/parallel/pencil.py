"""A and E on one sparsity pattern, from which σE − A is formed for any shift."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from parlyap.dense import Array
from parlyap.parallel.layout import Layout
from parlyap.parallel.matrix import create_mat
from parlyap.parallel.stack import COMPLEX_BUILD, PETSc, has_package

_BLOCK = 8


@dataclass(frozen=True)
class Pencil:
    """``rows`` are this rank's of A + iE, in the order ``order`` if there is one.

    On a real PETSc a complex shift gives a real system of order 2n, the two parts interleaved.
    """

    layout: Layout
    rows: sp.csr_matrix
    order: Array | None = None
    position: Array | None = None
    """The inverse of ``order``."""

    @property
    def block(self) -> int:
        return 1 if self.order is None else _BLOCK

    def blocked(self) -> "Pencil":
        """Renumbered so that MUMPS may eliminate eight unknowns at a time. For one rank only.

        In one and two dimensions most of MUMPS's fronts have a single pivot, and its solves spend
        their time on going from one to the next. Neighbours in an elimination order make good
        blocks: there is more fill, but there are several times fewer fronts.
        """
        n, rows = self.layout.n, self.rows
        pattern = create_mat(self.layout, rows.indptr, rows.indices, np.ones(rows.nnz))
        index_sets = pattern.getOrdering("amd" if has_package("suitesparse") else "nd")
        order = index_sets[0].getIndices().copy()
        for handle in (pattern, *index_sets):
            handle.destroy()
        position = np.empty_like(order)
        position[order] = np.arange(n)
        rows, extra = rows[order], np.arange(-n % _BLOCK, dtype=order.dtype)
        csr = (
            np.append(rows.data, np.full(len(extra), -1 + 1j)),  # uncoupled, to fill the last block
            np.append(position[rows.indices], n + extra),
            np.append(rows.indptr, rows.nnz + 1 + extra),
        )
        size = n + len(extra)
        rows = sp.csr_matrix(csr, shape=(size, size))
        rows.sort_indices()
        layout = Layout.even(self.layout.comm, size)
        return Pencil(layout, rows, order.astype(np.intp), position.astype(np.intp))

    def layout_for(self, paired: bool) -> Layout:
        return Layout(self.layout.comm, self.layout.offsets * parts(paired))

    def shifted(
        self, shift: complex, a_factor: float, paired: bool, reuse: PETSc.Mat | None = None
    ) -> PETSc.Mat:
        """Collective. ``shift E − a_factor A``."""
        rows, layout = self.rows, self.layout_for(paired)
        values = rows.data.view(float).reshape(-1, 2) @ [-a_factor, shift.real]
        if parts(paired) == 2:
            imaginary = shift.imag * rows.data.imag
            blocks = np.stack([values, -imaginary, imaginary, values], axis=1).reshape(-1, 2, 2)
            shape = (layout.n_local, layout.n)
            rows = sp.bsr_matrix((blocks, rows.indices, rows.indptr), shape=shape).tocsr()
            values = rows.data
        elif paired:
            values = values + 1j * shift.imag * rows.data.imag
        return create_mat(layout, rows.indptr, rows.indices, values, reuse)

    def right_hand_side(self, B: Array, paired: bool) -> Array:
        """−B, as the shifted matrix numbers its rows."""
        stride = parts(paired)
        rhs = np.zeros((stride * self.layout.n_local, B.shape[1]), PETSc.ScalarType, order="F")
        B = B if self.order is None else B.T.take(self.order, 1, mode="clip").T
        np.negative(B, out=rhs[: stride * len(B) : stride])
        return rhs

    def solution(self, X: Array, paired: bool, transposed: bool) -> Array:
        """In the caller's numbering; for a pair, the real parts and then the imaginary parts."""
        if parts(paired) == 2:  # transposing the real form also conjugates
            X = np.concatenate([X[::2].T, -X[1::2].T if transposed else X[1::2].T]).T
        else:
            X = np.concatenate([X.real.T, X.imag.T]).T if paired else X.real
        return np.asfortranarray(
            X if self.position is None else X.T.take(self.position, 1, mode="clip").T
        )


def parts(paired: bool) -> int:
    """How many of PETSc's scalars an unknown takes."""
    return 2 if paired and not COMPLEX_BUILD else 1
