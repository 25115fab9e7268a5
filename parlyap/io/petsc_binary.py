"""PETSc's binary files, whichever build wrote them.

The file records neither its index width nor its scalar type. The first shows in how the class id
is padded, and the second is the one with which an object ends where the next begins.
"""

from pathlib import Path

import numpy as np
import scipy.sparse as sp

from parlyap.dense import Array
from parlyap.io.reading import explaining_damage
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
    reader = _Reader(data)
    with explaining_damage(path, "a PETSc binary file"):
        objects = reader.objects()
    if any(value.dtype == np.float32 for value in objects):
        notices.add(f"{path} is read in single precision, since that fits its length")
    return {str(number): value for number, value in enumerate(objects)}


class _Reader:
    def __init__(self, data: bytes) -> None:
        self._data, self._position = data, 0
        self._index = np.dtype(index_type(data))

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
        for scalar in map(np.dtype, (">f8", ">c16", ">f4")):
            end = self._position + count * scalar.itemsize
            following = int.from_bytes(self._data[end : end + self._index.itemsize], "big")
            if end == len(self._data) or following in (_MAT, _VEC, _INDEX_SET):
                values = self._take(scalar, count)
                if scalar.itemsize > 4 or not _are_halves_of_doubles(values):
                    return values
        raise ValueError(f"the {count} values that it declares do not fit its length")

    def _take(self, dtype: np.dtype, count: int) -> Array:
        if not 0 <= count * dtype.itemsize <= len(self._data) - self._position:
            raise ValueError(f"it declares {count} numbers where fewer are left")
        values = np.frombuffer(self._data, dtype, count, self._position)
        self._position += values.nbytes
        return values.astype(dtype.newbyteorder("="))


def _are_halves_of_doubles(values: Array) -> bool:
    """Doubles cut off halfway have the length of singles; their low words are zero or wild."""
    high, low = abs(values[::2]), abs(values[1::2])
    tame = (low == 0) | ((low > 1e-25) & (low < 1e25))
    return bool(low.size and (not tame.all() or (high.any() and not low.any())))
