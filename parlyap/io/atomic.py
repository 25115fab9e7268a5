"""Outputs are written aside and renamed, so a failure leaves the earlier file whole."""

import ctypes
import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from parlyap.errors import InputError, SolverError


def check_writable(path: Path, inputs: Iterable[str | Path] = ()) -> None:
    """Refuse an output that could not be written, or that is one of the inputs."""
    if any(_same_file(path, Path(other)) for other in inputs):
        raise InputError(f"{path} is also read or written for another purpose: choose another name")
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"the output {path} is a folder or device: give a file name")
        if path.exists() and not os.access(path, os.W_OK):
            raise InputError(f"the output {path} is read-only: choose another name")
        probe = _aside(path)
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(
            f"cannot write {path} ({error.strerror}): choose a folder that exists and is writable"
        ) from None


def _aside(path: Path) -> Path:
    """A fresh name on the same file system as what ``path`` points to."""
    target = path.resolve()
    return target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:8]}.part")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A file to write, which takes the place of ``path`` if all goes well."""
    check_writable(path)
    temporary = _aside(path)
    try:
        with explaining_failure(path):
            yield temporary
            rename(temporary, path.resolve())
    finally:
        with suppress(OSError):
            temporary.unlink()


def rename(old: Path, new: Path) -> None:
    """So that after a crash the new name has the whole file, or else what it had before."""
    _sync(old, os.O_RDWR)
    old.replace(new)
    with suppress(OSError):  # the file is in place, and not every folder can be read or synced
        _sync(new.parent, os.O_RDONLY)


def _sync(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def explaining_failure(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise SolverError(
            f"could not write {path} ({cause}); what was there before is unharmed. Free some "
            "space, or write elsewhere."
        ) from None


def _same_file(one: Path, other: Path) -> bool:
    try:
        return one.samefile(other)
    except OSError:
        return os.path.realpath(one) == os.path.realpath(other)


def reserve(file: IO[bytes], offset: int, size: int) -> None:
    """Speeds up writing where it is supported. os.posix_fallocate would write zeros elsewhere."""
    with suppress(AttributeError):
        ctypes.CDLL(None).fallocate(file.fileno(), 0, ctypes.c_int64(offset), ctypes.c_int64(size))


def write_at(file: IO[bytes], offset: int, data: Any) -> None:
    """Write all of a contiguous buffer."""
    left = memoryview(data).cast("B")
    while len(left):
        written = os.pwrite(file.fileno(), left, offset)
        left, offset = left[written:], offset + written
