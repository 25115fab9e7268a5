"""Write HDF5 files with distributed contents. Nothing here needs a parallel h5py."""

import io
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from parlyap.dense import Array
from parlyap.io.atomic import explaining_failure, write_at
from parlyap.io.output_names import check_output_name
from parlyap.io.pages import Piece, replacing_together, write_alone, write_pieces
from parlyap.parallel.agree import on_root
from parlyap.parallel.layout import Layout
from parlyap.parallel.stack import MPI
from parlyap.version import __version__

_SLAB_BYTES = 32 * 2**20  # rows are put into the file's order so many at a time


@dataclass(frozen=True)
class Tall:
    """A dataset of which each rank holds some rows; with ``transposed``, some columns."""

    layout: Layout
    local: Array
    transposed: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.layout.n, *self.local.shape[1:])[:: -1 if self.transposed else 1]


def write_hdf5(
    comm: MPI.Comm,
    path: Path,
    kind: str,
    attributes: Mapping[str, Any],
    datasets: Mapping[str, Any],
    version: int,
) -> None:
    """Collective. Each rank writes its rows of the ``Tall`` datasets, if all can see the file.

    HDF5 cannot close a file after a failed write, and may then crash. So it only lays the file
    out, in memory, and plain writes put the layout and the data on disk.
    """
    check_output_name(path)
    stamp = {"kind": kind, "format_version": version, "parlyap_version": __version__}
    with replacing_together(comm, path) as target:
        offsets = on_root(comm, _write_skeleton, path, target, {**stamp, **attributes}, datasets)
        talls = [(offset, datasets[name]) for name, offset in offsets.items()]
        if comm.allreduce(_can_write(target), op=MPI.LAND):
            write_pieces(comm, path, target, _own_pieces(talls), durable=True)
            return
        for offset, data in talls:
            for first, slab in data.layout.slabs(data.local):
                on_root(comm, write_alone, path, target, _pieces(offset, data, first, slab))


class _Journal(io.RawIOBase):
    """A file that only remembers what was written where."""

    def __init__(self) -> None:
        self.writes: list[tuple[int, bytes]] = []
        self.size = self._position = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def write(self, data: Any) -> int:
        self.writes.append((self._position, bytes(data)))
        self._position += len(self.writes[-1][1])
        self.size = max(self.size, self._position)
        return len(self.writes[-1][1])

    def readinto(self, buffer: Any) -> int:
        view, start = memoryview(buffer), self._position
        view[:] = bytes(len(view))
        for offset, data in self.writes:
            low, high = max(offset, start), min(offset + len(data), start + len(view))
            if low < high:
                view[low - start : high - start] = data[low - offset : high - offset]
        self._position += len(view)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size


def _write_skeleton(
    path: Path, target: Path, attributes: Mapping[str, Any], datasets: Mapping[str, Any]
) -> dict[str, int]:
    """Everything but the tall datasets' values, whose offsets are returned."""
    journal, offsets = _Journal(), {}
    with h5py.File(journal, "w") as skeleton:
        skeleton.attrs.update(
            {key: value for key, value in attributes.items() if value is not None}
        )
        for name, data in datasets.items():
            if isinstance(data, Tall):
                options = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                options.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                options.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
                dataset = skeleton.create_dataset(name, data.shape, data.local.dtype, dcpl=options)
                offsets[name] = dataset.id.get_offset() if dataset.size else 0
            elif data is not None:
                skeleton[name] = data
    with explaining_failure(path), target.open("wb", 0) as file:
        file.truncate(journal.size)
        for offset, data in journal.writes:
            write_at(file, offset, data)
    return offsets


def _can_write(target: Path) -> bool:
    return os.access(target, os.W_OK)


def _own_pieces(talls: list[tuple[int, Tall]]) -> Iterator[Piece]:
    for offset, data in talls:
        height = max(_SLAB_BYTES // max(data.local[:1].nbytes, 1), 1)
        for first in range(0, len(data.local), height):
            slab = data.local[first : first + height]
            yield from _pieces(offset, data, data.layout.start + first, slab)


def _pieces(offset: int, data: Tall, first: int, slab: Array) -> Iterator[Piece]:
    """The bytes of some rows from the ``first`` on, and where they go in the file."""
    if not data.transposed:
        yield offset + first * slab[:1].nbytes, slab.ravel().view(np.uint8)
        return
    for j, column in enumerate(slab.T):
        yield offset + (j * data.layout.n + first) * slab.itemsize, column.ravel().view(np.uint8)
