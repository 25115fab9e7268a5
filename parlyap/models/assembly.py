"""Hand each rank's generated rows to ``System``."""

import numpy as np
import scipy.sparse as sp

from parlyap.dense import Array
from parlyap.inputs.entries import check_size
from parlyap.inputs.first_order import System
from parlyap.parallel.layout import Layout
from parlyap.parallel.sources import Matrix, Source
from parlyap.parallel.stack import MPI


def own_rows(comm: MPI.Comm, n: int, entries_per_row: int) -> tuple[Layout, Array]:
    """Collective. The layout and this rank's row numbers, if the model fits the memory."""
    check_size(comm, n, 8 * entries_per_row)
    layout = Layout.even(comm, n)
    return layout, np.arange(layout.start, layout.stop)


def banded_rows(layout: Layout, bands: dict[int, Array]) -> sp.csr_matrix:
    """Local row i has ``bands[k][i]`` at k columns right of the diagonal; zeros are left out."""
    values = np.stack(list(bands.values()), axis=1)
    kept = values != 0
    values = values[kept]
    columns = np.add.outer(np.arange(layout.start, layout.stop), list(bands))[kept]
    starts = np.r_[0, np.cumsum(kept.sum(axis=1))]
    rows = sp.csr_matrix((values, columns, starts), shape=(layout.n_local, layout.n))
    rows.sort_indices()
    return rows


def rows_as_source(layout: Layout, rows: Matrix, shape: tuple[int, int]) -> Source:
    """For a matrix of this shape, from this rank's rows of it or of its transpose."""
    return Source(shape, lambda *_: rows, layout=layout)


def assembled(layout: Layout, A: Matrix, B: Array, Ct: Array, E: Matrix | None = None) -> System:
    """Collective. From each rank's rows."""
    n = layout.n
    return System(
        rows_as_source(layout, A, (n, n)),
        rows_as_source(layout, B, (n, B.shape[1])),
        rows_as_source(layout, Ct, (Ct.shape[1], n)),
        E=None if E is None else rows_as_source(layout, E, (n, n)),
        comm=layout.comm,
    )
