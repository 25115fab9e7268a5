"""Checkpoints: a file that only grows, so that a kill can damage nothing but its last record.

After the signature come frames: length and CRC-32 of a JSON text, then the text. The first frame
identifies the problem. Each further one describes some steps and is followed by their columns,
a chunk for each rank that wrote them. docs/files.md has the details.
"""

import json
import struct
import uuid
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import IO, Any

import numpy as np

from parlyap.dense import Array
from parlyap.dense.step import Step
from parlyap.errors import InputError
from parlyap.io import FORMAT_VERSION
from parlyap.io.atomic import explaining_failure, rename, reserve, write_at
from parlyap.io.pages import Piece, replacing_together, write_pieces
from parlyap.io.reading import explaining_damage
from parlyap.notices import notify
from parlyap.parallel.agree import on_root, together
from parlyap.parallel.layout import Layout

SIGNATURE = b"parlyap checkpoint\n"

_FRAME = struct.Struct("<QI")
_ALIGNMENT = 4096  # of chunks and frames; part of the format
_SECTOR = 512  # the least that a disk writes, and so the least that a crash turns into zeros


class Checkpoint:
    """Saves and restores the steps of a job's iterations, its parts. Collective throughout."""

    def __init__(
        self, path: Path, layout: Layout, fingerprint: str, method: str, in_parts: bool
    ) -> None:
        """Unless the job is ``in_parts``, it has one iteration, and the file does not number it."""
        self.path, self._in_parts = path, in_parts
        self._layout, self._comm = layout, layout.comm
        self._identity = {"method": method, "n": layout.n, "model": fingerprint}
        self._version = 1 if method in ("adi", "rksm") else 2
        self._records: list[dict[str, Any]] = []
        self._saved: Counter[int] = Counter()
        self._end = 0
        if on_root(self._comm, method_of, path):
            header, self._records, self._end = on_root(self._comm, read_index, path)
            self._check_identity(header)
        elif remark := on_root(self._comm, _clear_away, path):
            notify(remark)

    def steps(self, part: int) -> Iterator[Step]:
        """Those in complete records, one at a time, so that their columns are never held twice."""
        for k, record in enumerate(self._records):
            parts = [step.get("part", 0) for step in record["steps"]]
            if part not in parts and record["end"] <= self._end:
                continue  # it has been checked for an earlier part
            with together(self._comm), explaining_damage(self.path, "a checkpoint"):
                columns = self._read_columns(record)
            if _checksum(self._layout, [columns]) != record["checksum"]:
                del self._records[k:]  # torn by a kill or a crash; it will be written over
                return
            self._end = max(self._end, record["end"])
            for step, owner in zip(record["steps"], parts, strict=True):
                block, columns = np.hsplit(columns, [step["columns"]])
                if owner == part:
                    self._saved[part] += 1
                    mix = np.array(step["mix"], dtype=float).reshape(step["mix_shape"])
                    yield Step(complex(*step["shift"]), block, mix, step["residual"])

    def save(self, parts: list[list[Step]], durable: bool) -> None:
        """Add the steps that are new. ``durable`` waits for the disk; the checksums need not."""
        new = [(k, step) for k, steps in enumerate(parts) for step in steps[self._saved[k] :]]
        if not new:
            return
        comm, blocks = self._comm, [step.block for _, step in new]
        record = {
            "rows": self._layout.offsets.tolist(),
            "checksum": _checksum(self._layout, blocks),
            "steps": [
                _described(step) | ({"part": k} if self._in_parts else {}) for k, step in new
            ],
        }
        header = SIGNATURE + _frame({"format_version": self._version, **self._identity})
        head = comm.bcast((b"" if self._end else header) + _frame(record))
        starts = _chunk_starts(self._end + len(head), record)
        with nullcontext(self.path) if self._end else replacing_together(comm, self.path) as target:
            on_root(comm, self._start_record, target, head, starts)
            pieces = _pieces(starts[comm.rank], blocks)
            write_pieces(comm, self.path, target, pieces, durable or not self._end)
        self._saved.update(k for k, _ in new)
        self._end = starts[-1]

    def remove(self) -> None:
        on_root(self._comm, self.path.resolve().unlink, True)

    def _start_record(self, target: Path, head: bytes, starts: list[int]) -> None:
        with explaining_failure(self.path), target.open("rb+" if self._end else "wb", 0) as file:
            file.truncate(self._end)
            write_at(file, self._end, head)
            file.truncate(starts[-1])
            reserve(file, starts[0], starts[-1] - starts[0])

    def _check_identity(self, header: dict[str, Any]) -> None:
        cure = "delete it, or give --checkpoint another name"
        if header["model"] != self._identity["model"]:
            raise InputError(
                f"the checkpoint {self.path} belongs to another model, other inputs or the other "
                f"Gramian: {cure}"
            )
        if any(header[key] != self._identity[key] for key in ("method", "n")):
            raise InputError(
                f"the checkpoint {self.path} is of {_job(header['method'])}: use that, {cure}"
            )

    def _read_columns(self, record: dict[str, Any]) -> Array:
        layout, rows = self._layout, record["rows"]
        columns = np.zeros((layout.n_local, _width(record)), dtype="<f8", order="F")
        with self.path.open("rb") as file:
            for start, first, last in zip(record["starts"], rows, rows[1:], strict=False):
                low, high = max(first, layout.start), min(last, layout.stop)
                for j in range(columns.shape[1] if low < high else 0):
                    file.seek(start + 8 * (j * (last - first) + low - first))
                    file.readinto(columns[low - layout.start : high - layout.start, j].data)
        return columns


def method_of(path: Path) -> str | None:
    """Of the checkpoint, if there is one that can be resumed. Any other file is refused."""
    if not path.exists():
        return None
    with explaining_damage(path, "a checkpoint"), path.open("rb") as file:
        has_header = _header(file, path.stat().st_size) is not None
        if not has_header and not _may_be_torn(path):
            raise InputError(f"{path} exists and is no checkpoint: give --checkpoint another name")
    return read_index(path)[0]["method"] if has_header else None


def read_index(path: Path) -> tuple[dict[str, Any], list[dict[str, Any]], int]:
    """The header, the records that the file is long enough for, and where the header ends."""
    with explaining_damage(path, "a checkpoint"), path.open("rb") as file:
        size = path.stat().st_size
        header = _header(file, size)
        if header is None:
            raise InputError(f"the checkpoint {path} has lost its header: run its job again")
        if header["format_version"] > FORMAT_VERSION:
            raise InputError(f"the checkpoint {path} is from a later parlyap: upgrade")
        header_end, records = file.tell(), []
        for record in _frames(file, size):
            starts = _chunk_starts(file.tell(), record)
            if starts[-1] > size:
                break
            records.append({**record, "starts": starts, "end": file.seek(starts[-1])})
        return header, records, header_end


def _header(file: IO[bytes], size: int) -> dict[str, Any] | None:
    return next(_frames(file, size), None) if file.read(len(SIGNATURE)) == SIGNATURE else None


def _may_be_torn(path: Path) -> bool:
    """Whether a crash, which cuts a file short or leaves zeros in it, explains a missing header."""
    with path.open("rb") as file:
        start = file.read(_SECTOR).rstrip(b"\0")
    if start:
        return SIGNATURE.startswith(start[: len(SIGNATURE)])
    return path.stat().st_size % _ALIGNMENT == 0 or _is_blank(path)


def _is_blank(path: Path) -> bool:
    with path.open("rb") as file:
        return not any(part.strip(b"\0") for part in iter(lambda: file.read(2**20), b""))


def _clear_away(path: Path) -> str | None:
    """Make room for a new checkpoint where a torn one may lie, and say so."""
    if not path.exists() or not path.stat().st_size:
        return None
    remark = f"{path} holds no readable checkpoint, as after a crash, so the run starts anew"
    with explaining_failure(path):
        if _is_blank(path):
            return remark
        # Without its header, nothing proves that the file was a checkpoint.
        old = path.resolve()
        kept = old.with_name(f"{old.name[:100]}.{uuid.uuid4().hex[:8]}.torn")
        rename(old, kept)
    return f"{remark}; the file is kept as {kept}"


def _job(method: str) -> str:
    return method if method.startswith("reduce") else f"--method {method}"


def _described(step: Step) -> dict[str, Any]:
    return {
        "shift": [step.shift.real, step.shift.imag],
        "residual": step.residual,
        "columns": step.block.shape[1],
        "mix": step.mix.ravel().tolist(),
        "mix_shape": step.mix.shape,
    }


def _frame(content: dict[str, Any]) -> bytes:
    text = json.dumps(content).encode()
    return _FRAME.pack(len(text), zlib.crc32(text)) + text


def _frames(file: IO[bytes], size: int) -> Iterator[dict[str, Any]]:
    while len(head := file.read(_FRAME.size)) == _FRAME.size:
        length, crc = _FRAME.unpack(head)
        if not 0 < length <= size - file.tell() or zlib.crc32(text := file.read(length)) != crc:
            return
        yield json.loads(text)


def _width(record: dict[str, Any]) -> int:
    return sum(step["columns"] for step in record["steps"])


def _chunk_starts(position: int, record: dict[str, Any]) -> list[int]:
    """Where each writer's chunk starts, and where the record ends."""
    sizes = np.array([position, *(8 * _width(record) * np.diff(record["rows"]))])
    return np.cumsum(-(-sizes // _ALIGNMENT) * _ALIGNMENT).tolist()


def _pieces(offset: int, blocks: list[Array]) -> Iterator[Piece]:
    for block in blocks:
        yield offset, np.ascontiguousarray(block.T, dtype="<f8").ravel().view(np.uint8)
        offset += block.nbytes


def _checksum(layout: Layout, blocks: list[Array]) -> int:
    """Collective. The sum of the values' bit patterns, which no layout changes."""
    local = sum(int(block.T.view(np.uint64).sum()) for block in map(np.asfortranarray, blocks))
    return layout.comm.allreduce(local) % 2**64
