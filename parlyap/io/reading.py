"""What all readers share: limits, decoding, numbers, and the words for a damaged file."""

import codecs
import gzip
import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from parlyap.dense import Array
from parlyap.errors import InputError
from parlyap.notices import Notices
from parlyap.parallel.resources import format_bytes, process_memory

# A spreadsheet's #N/A or #DIV/0! stands for a number, and its row must not vanish.
COMMENT = re.compile(r"(?m)^[ \t]*(?!#N/?[AV]\b|#[A-Z/0]+[!?])[#%].*$")

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SPELLINGS = str.maketrans({"\N{MINUS SIGN}": "-", "\N{NO-BREAK SPACE}": " ", "\x1a": None})


class Pattern(sp.coo_matrix):
    """Ones, where a file gives the places of entries and no values."""


def mirrored(triangle: sp.coo_matrix, sign: int = 1) -> sp.coo_matrix:
    i, j, values = triangle.row, triangle.col, triangle.data
    off = i != j
    places = np.append(i, j[off]), np.append(j, i[off])
    return sp.coo_matrix((np.append(values, sign * values[off]), places), shape=triangle.shape)


@contextmanager
def explaining_damage(path: Path, expected: str) -> Iterator[None]:
    """Whatever a parser trips over, the cause is the file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(
            f"{path} declares more data than the memory of {format_bytes(process_memory())} holds: "
            "it is damaged, or must be converted on a larger machine"
        ) from None
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"cannot open {path} ({type(error).__name__}): check the path") from None
    except Exception as error:
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"{path} cannot be read as {expected} ({detail}): it is truncated or damaged, so save "
            "or copy it again"
        ) from None


def check_fits(path: Path, size: float) -> None:
    if size > process_memory():
        raise InputError(
            f"{path} declares {format_bytes(size)} of data, and the memory is "
            f"{format_bytes(process_memory())}: check the file, or use more nodes"
        )


def contents(path: Path) -> bytes:
    """The file's bytes, unpacked if it is gzipped."""
    check_fits(path, path.stat().st_size)
    data = path.read_bytes()
    if not data.startswith(b"\x1f\x8b"):
        return data
    unpacked = bytearray()
    with explaining_damage(path, "a gzip file"), gzip.open(io.BytesIO(data)) as file:
        while piece := file.read(1 << 26):
            unpacked += piece
            check_fits(path, 4 * len(unpacked))
    return bytes(unpacked)


def decoded(data: bytes) -> str:
    """Text with plain line ends. Only comments can tell legacy code pages apart."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    head = data[:64]
    for name, zeros in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if not encoding and zeros and not any(zeros) and head.count(0) == len(zeros):
            encoding = name
    try:
        text = data.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("latin-1")
    if not text.isascii() or text.endswith("\x1a"):
        text = text.translate(_SPELLINGS)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def text_of(path: Path, expected: str) -> str:
    with explaining_damage(path, expected):
        return decoded(contents(path))


def note_open_end(path: Path, text: str, notices: Notices) -> None:
    """A file cut inside its last number cannot be told from a whole one."""
    if text[-1:].isalnum() or text[-1:] == ".":
        notices.add(f"{path} does not end with a line break: check that it was not cut short")


def table(path: Path, text: str, first_line: int, delimiter: str | None = None) -> Array:
    """Rows of numbers, all equally long. Blank lines and comments are passed over."""
    text = re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", text) if "d" in text or "D" in text else text
    if "#" in text or "%" in text:  # whole lines only: 1.#INF and 5% are not 1 and 5
        text = COMMENT.sub("", text)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return np.loadtxt(io.StringIO(text), delimiter=delimiter, comments=None, ndmin=2)
    except ValueError:
        raise InputError(f"{path}, {_first_fault(text, first_line, delimiter)}") from None


def _first_fault(text: str, first_line: int, delimiter: str | None) -> str:
    expected = 0
    for number, line in enumerate(text.split("\n"), first_line):
        fields = line.split(delimiter) if line.strip() else []
        for field in fields:
            try:
                float(field.replace("_", "?").encode("ascii"))
            except ValueError:
                return (
                    f"line {number}: {field.strip()[:30]!r} is not a number; write it like -1.5e-3"
                )
        expected = expected or len(fields)
        if fields and len(fields) != expected:
            return (
                f"line {number}: {len(fields)} numbers where earlier lines have {expected}; the "
                "file is truncated or damaged, so save it again"
            )
    return "has characters that are no numbers: save it again as plain text"
