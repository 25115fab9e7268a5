"""Move rows from one layout to other ranks."""

import numpy as np
import scipy.sparse as sp

from parlyap.dense import Array
from parlyap.parallel.layout import Layout, native


class Transfer:
    """Gives rank r the rows ``starts[r]`` to ``stops[r]``. The ranges may overlap."""

    def __init__(self, source: Layout, starts: Array, stops: Array) -> None:
        self._comm = source.comm
        start, stop = starts[source.comm.rank], stops[source.comm.rank]
        self._height = int(stop - start)
        # For each other rank, a range of local rows.
        self.sent = np.clip([starts, stops], source.start, source.stop) - source.start
        self.received = np.clip([source.offsets[:-1], source.offsets[1:]], start, stop) - start

    def __call__(self, rows: Array | sp.csr_matrix) -> Array | sp.csr_matrix:
        """Collective."""
        if self._comm.size == 1:
            return rows
        return self._sparse(rows) if sp.issparse(rows) else self._dense(rows)

    def exchange(self, source: Array, sent: Array, target: Array, received: Array) -> None:
        """Collective. Send ranges of one vector into ranges of another."""
        self._comm.Alltoallv(
            [native(source), ((sent[1] - sent[0]).tolist(), sent[0].tolist())],
            [native(target), ((received[1] - received[0]).tolist(), received[0].tolist())],
        )

    def _dense(self, X: Array) -> Array:
        X = np.asfortranarray(X)
        moved = np.empty((self._height, X.shape[1]), dtype=X.dtype, order="F")
        for j in range(X.shape[1]):
            self.exchange(X[:, j], self.sent, moved[:, j], self.received)
        return moved

    def _sparse(self, rows: sp.csr_matrix) -> sp.csr_matrix:
        lengths = self._dense(np.diff(rows.indptr).astype(np.int64)[:, None])
        indptr = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)
        indices = np.empty(indptr[-1], np.int64 if rows.shape[1] >= 2**31 else np.int32)
        values = np.empty(indptr[-1], rows.dtype)
        sent, received = rows.indptr[self.sent], indptr[self.received]
        self.exchange(np.ascontiguousarray(rows.indices, indices.dtype), sent, indices, received)
        self.exchange(np.ascontiguousarray(rows.data), sent, values, received)
        return sp.csr_matrix((values, indices, indptr), shape=(self._height, rows.shape[1]))


def transposed_rows(share: sp.coo_matrix, to: Layout) -> sp.csr_matrix:
    """Collective. This rank's rows of the transpose of a matrix whose entries lie anywhere."""
    order = np.argsort(share.col, kind="stable")
    bounds = np.searchsorted(share.col[order], to.offsets)
    starts = np.cumsum([0, *to.comm.alltoall(np.diff(bounds).tolist())])
    ranges = [(np.diff(ends).tolist(), ends[:-1].tolist()) for ends in (bounds, starts)]
    moved = []
    for part in (share.data, share.col.astype(np.int64), share.row.astype(np.int64)):
        moved.append(np.empty(starts[-1], part.dtype))
        to.comm.Alltoallv([native(part[order]), ranges[0]], [native(moved[-1]), ranges[1]])
    values, rows, columns = moved
    return sp.csr_matrix((values, (rows - to.start, columns)), (to.n_local, share.shape[0]))
