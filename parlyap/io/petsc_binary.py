"""PETSc's binary files, whichever build wrote them.

The file records neither its index width nor its scalar type. The first shows in how the class id
is padded, and the second is the one with which the objects fill the file exactly.
"""

from pathlib import Path

import numpy as np
import scipy.sparse as sp

from parlyap.dense import Array
from parlyap.errors import InputError
from parlyap.notices import Notices

_MAT, _VEC, _INDEX_SET = 1211216, 1211214, 1211218
_DENSE = -1


def index_type(data: bytes) -> str | None:
    """None if this is no PETSc file."""
    for size in (4, 8):
        if int.from_bytes(data[:size], "big") in (_MAT, _VEC):
            return f">i{size}"
    return None


def parse_petsc_binary(path: Path, data: bytes, notices: Notices) -> dict[str, Array]:
    """The matrices and vectors, named 0, 1, … in their order."""
    faults = []
    for scalar, remark in ((">f8", ""), (">c16", "complex"), (">f4", "single-precision")):
        try:
            objects = _Reader(data, scalar).objects()
        except ValueError as fault:
            faults.append(fault)
            continue
        if remark:
            notices.add(f"{path} is read as a {remark} PETSc file, since that fits its length")
        return {str(number): value for number, value in enumerate(objects)}
    raise InputError(
        f"{path} cannot be read as a PETSc binary file ({faults[0]}): it is truncated or damaged, "
        "so save or copy it again"
    )


class _Reader:
    def __init__(self, data: bytes, scalar: str) -> None:
        self._data, self._position = data, 0
        self._index, self._scalar = np.dtype(index_type(data)), np.dtype(scalar)

    def objects(self) -> list[Array]:
        found = []
        while self._position < len(self._data):
            kind, size = self._take(self._index, 2).tolist()
            if kind == _MAT:
                found.append(self._matrix(size, *self._take(self._index, 2).tolist()))
            elif kind == _VEC:
                found.append(self._values(size))
            elif kind == _INDEX_SET:
                self._take(self._index, size)
            else:
                raise ValueError("an object is followed by something unknown")
        return found

    def _matrix(self, rows: int, columns: int, entries: int) -> Array:
        if min(rows, columns) < 0:
            raise ValueError("a size is negative")
        if entries == _DENSE:
            return self._values(rows * columns).reshape(rows, columns)
        lengths, indices = self._take(self._index, rows), self._take(self._index, entries)
        if ((lengths < 0) | (lengths > entries)).any() or lengths.sum() != entries:
            raise ValueError(f"the row lengths do not add up to the {entries} entries declared")
        if ((indices < 0) | (indices >= columns)).any():
            raise ValueError(f"an entry lies outside the {columns} columns")
        indptr = np.concatenate([[0], np.cumsum(lengths)])
        return sp.csr_matrix((self._values(entries), indices, indptr), shape=(rows, columns))

    def _values(self, count: int) -> Array:
        values = self._take(self._scalar, count)
        if self._scalar.itemsize == 4 and count > 1:
            # Doubles cut off halfway fit too, but their low words are zero or of any size.
            high, low = abs(values[::2]), abs(values[1::2])
            if (high.any() and not low.any()) or not (
                (low == 0) | ((low > 1e-25) & (low < 1e25))
            ).all():
                raise ValueError("the values are no single-precision numbers")
        return values

    def _take(self, dtype: np.dtype, count: int) -> Array:
        if not 0 <= count * dtype.itemsize <= len(self._data) - self._position:
            raise ValueError(f"it declares {count} numbers where fewer are left")
        values = np.frombuffer(self._data, dtype, count, self._position)
        self._position += values.nbytes
        return values.astype(dtype.newbyteorder("="))
