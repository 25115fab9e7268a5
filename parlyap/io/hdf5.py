"""HDF5 files with distributed contents. Nothing here needs a parallel h5py."""

import io
import os
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse as sp

from parlyap.dense import Array
from parlyap.errors import InputError
from parlyap.io import FORMAT_VERSION
from parlyap.io.atomic import explaining_failure, replacing, write_at
from parlyap.io.reading import check_fits, explaining_damage
from parlyap.parallel.agree import together
from parlyap.parallel.layout import Layout
from parlyap.parallel.sources import Matrix, Source
from parlyap.parallel.stack import MPI
from parlyap.version import __version__

_OTHER_FORMATS = (".mat", ".npy", ".npz", ".mtx", ".csv", ".txt", ".json", ".png")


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
    """Collective. Rank 0 writes, and receives ``Tall`` datasets a slab at a time.

    HDF5 cannot close a file after a failed write, and may then crash. So it only lays the file
    out, in memory, and plain writes put the layout and the data on disk.
    """
    check_hdf5_name(path)
    stamp = {"kind": kind, "format_version": version, "parlyap_version": __version__}
    with ExitStack() as cleanup:
        with together(comm):
            if comm.rank == 0:
                file = cleanup.enter_context(cleanup.enter_context(replacing(path)).open("wb", 0))
                with explaining_failure(path):
                    offsets = _write_skeleton(file, {**stamp, **attributes}, datasets)
        for name, data in datasets.items():
            for first, slab in data.layout.slabs(data.local) if isinstance(data, Tall) else ():
                with together(comm), explaining_failure(path):
                    if comm.rank == 0:
                        _write_slab(file, offsets[name], data, first, slab)
        with together(comm):
            cleanup.close()


def check_hdf5_name(path: Path) -> None:
    if path.suffix.lower() in _OTHER_FORMATS:
        raise InputError(f"this output is HDF5, not {path.suffix}: end its name in .h5")


def read_attributes(path: Path) -> dict[str, Any]:
    """The root attributes. Refuses a file from a later parlyap."""
    with explaining_damage(path, "an HDF5 file"), h5py.File(path, "r") as file:
        attributes = {key: _plain(value) for key, value in file.attrs.items()}
    version = attributes.get("format_version")
    if "parlyap_version" in attributes and isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}, from a later parlyap: upgrade")
    return attributes


@dataclass(frozen=True)
class StoredMatrix:
    """A dense dataset, or a group with CSR arrays, of which each rank reads only its rows."""

    path: Path
    name: str
    shape: tuple[int, ...]

    def source(self) -> Source | None:
        rows, columns = (*self.shape, 1, 1)[:2]
        return Source((rows, columns), self._rows, len(self.shape) < 2) if rows * columns else None

    def whole(self) -> Any:
        with explaining_damage(self.path, "an HDF5 file"), h5py.File(self.path, "r") as file:
            item = file[self.name]
            if isinstance(item, h5py.Group):
                shape = self.shape[::-1] if _is_csc(item) else self.shape
                stored = _csr_rows(item, slice(0, shape[0]), shape)
                return stored.T if _is_csc(item) else stored
            check_fits(self.path, 8 * item.size)
            return item[()]

    def _rows(self, layout: Layout, transposed: bool) -> Matrix:
        with (
            together(layout.comm),
            explaining_damage(self.path, "an HDF5 file"),
            h5py.File(self.path, "r") as file,
        ):
            item = file[self.name]
            if isinstance(item, h5py.Group) and transposed == _is_csc(item):
                return _csr_rows(item, layout.owned, self.shape[:: -1 if transposed else 1])
            if isinstance(item, h5py.Group) or item.ndim < 2:
                whole = self.whole()
                whole = whole if sp.issparse(whole) else np.reshape(whole, (-1, 1))
                return sp.csr_matrix(whole.T if transposed else whole)[layout.owned]
            check_fits(self.path, 8 * layout.n_local * item.shape[not transposed])
            return item[:, layout.owned].T if transposed else item[layout.owned]


def read_hdf5(path: Path) -> dict[str, StoredMatrix]:
    """The matrices in the file, by their dotted paths; none is read yet."""
    read_attributes(path)
    found: dict[str, StoredMatrix] = {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Group) and {"data", "indices", "indptr"} <= set(item):
            shape = item["shape"][()] if "shape" in item else item.attrs["shape"]
            found[name] = StoredMatrix(path, name, (int(shape[0]), int(shape[1])))
        elif isinstance(item, h5py.Dataset) and name.rpartition("/")[0] not in found:
            if item.dtype.kind in "biufc" and item.shape is not None and item.ndim <= 2:
                found[name] = StoredMatrix(path, name, item.shape)

    with explaining_damage(path, "an HDF5 file"), h5py.File(path, "r") as file:
        file.visititems(visit)
    return {name.replace("/", "."): matrix for name, matrix in found.items()}


def _is_csc(group: h5py.Group) -> bool:
    """Each program that writes such groups has its own name for the attribute that tells."""
    return any(str(_plain(value)).lower().startswith("csc") for value in group.attrs.values())


def _csr_rows(group: h5py.Group, rows: slice, shape: tuple[int, ...]) -> sp.csr_matrix:
    if len(group["indptr"]) != shape[0] + 1:
        raise ValueError(f"{group.name}/indptr does not fit {shape[0]} rows")
    indptr = group["indptr"][rows.start : rows.stop + 1].astype(np.int64)
    if indptr[0] < 0 or (np.diff(indptr) < 0).any() or indptr[-1] > len(group["data"]):
        raise ValueError(f"{group.name}/indptr points outside the data")
    check_fits(Path(group.file.filename), 16 * int(indptr[-1] - indptr[0]))
    data, indices = (group[name][indptr[0] : indptr[-1]] for name in ("data", "indices"))
    if indices.dtype.kind not in "iu" or ((indices < 0) | (indices >= shape[1])).any():
        raise ValueError(f"{group.name}/indices lie outside the {shape[1]} columns")
    data = data.astype(np.result_type(data, float), copy=False)
    return sp.csr_matrix((data, indices, indptr - indptr[0]), shape=(len(indptr) - 1, shape[1]))


def _plain(value: Any) -> Any:
    value = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
    return value.decode(errors="replace") if isinstance(value, bytes) else value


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
    file: Any, attributes: Mapping[str, Any], datasets: Mapping[str, Any]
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
    file.truncate(journal.size)
    for offset, data in journal.writes:
        write_at(file, offset, data)
    return offsets


def _write_slab(file: Any, offset: int, data: Tall, first: int, slab: Array) -> None:
    if not data.transposed:
        write_at(file, offset + first * slab[:1].nbytes, slab)
        return
    for j, column in enumerate(slab.T):
        write_at(file, offset + (j * data.layout.n + first) * slab.itemsize, column.copy())
