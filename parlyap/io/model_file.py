"""parlyap's HDF5 model file: A and E in CSR form, B, C and D dense."""

from pathlib import Path
from typing import Any

import numpy as np

from parlyap.io.hdf5 import Tall, write_hdf5
from parlyap.parallel.layout import Layout
from parlyap.parallel.matrix import SparseMatrix
from parlyap.systems.first_order import System


def write_model(system: System, path: Path) -> None:
    """Collective."""
    datasets = {"B": Tall(system.layout, system.B), **_csr("A", system.A)}
    if system.has_E:
        datasets |= _csr("E", system.E)
    if system.Ct is not None:
        datasets |= {"C": Tall(system.layout, system.Ct, transposed=True), "D": system.D}
    write_hdf5(system.comm, path, "model", {}, datasets)


def _csr(name: str, matrix: SparseMatrix) -> dict[str, Any]:
    comm, rows = matrix.layout.comm, matrix.local()
    entries = Layout.from_local(comm, rows.nnz)
    indptr = rows.indptr[int(comm.rank > 0) :].astype(np.int64) + entries.start
    return {
        f"{name}/shape": np.array([matrix.layout.n] * 2),
        f"{name}/indptr": Tall(Layout.from_local(comm, len(indptr)), indptr),
        f"{name}/indices": Tall(entries, rows.indices.astype(np.int32, copy=False)),
        f"{name}/data": Tall(entries, rows.data),
    }
