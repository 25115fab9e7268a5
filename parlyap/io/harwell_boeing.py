"""Harwell-Boeing and Rutherford-Boeing files, as ANSYS's HBMAT and SuiteSparse write them.

SciPy's reader is not used: it knows no symmetric matrices.
"""

import re
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from parlyap.dense import Array
from parlyap.errors import InputError
from parlyap.inputs.entries import MAX_STATES
from parlyap.io.fortran import parse_formats
from parlyap.io.reading import Pattern, mirrored
from parlyap.notices import Notices

_TYPE_LINE = re.compile(r"(?i)\s*([RCPIQ])([SUHZR])([AE])((?:\s+\d+){3,4})\s*")
_MIRROR_SIGNS = {"S": 1, "H": 1, "Z": -1}


def is_harwell_boeing(text: str) -> bool:
    lines = text[:1000].split("\n")
    return len(lines) > 2 and bool(_TYPE_LINE.fullmatch(lines[2]))


def parse_harwell_boeing(path: Path, text: str, notices: Notices) -> sp.coo_matrix:
    """A symmetric file may hold either triangle."""

    def fault(cause: str) -> InputError:
        return InputError(f"{path} {cause}: it is truncated or damaged, so export it again")

    _, cards, type_line, format_line, body = [*text.split("\n", 4), "", ""][:5]
    header = _TYPE_LINE.fullmatch(type_line)
    assert header
    field, symmetry, storage = (letter.upper() for letter in header.groups()[:3])
    if storage == "E":
        raise InputError(f"{path} holds element matrices: export the assembled matrix instead")
    rows, columns, count = map(int, header[4].split()[:3])
    try:
        formats = parse_formats(format_line)
    except ValueError as error:
        raise fault(f"has a Fortran format that cannot be read, since {error}") from None
    per_value = {"P": 0, "Q": 0, "C": 2}.get(field, 1)
    if not re.fullmatch(r"(\s*\d+){4,5}\s*", cards) or len(cards.split()) < 4:
        raise fault("lacks the numbers of lines in its second line")
    if len(formats) < 2 + bool(per_value):
        raise fault("lacks Fortran formats such as (16I5) in its fourth line")
    if max(rows, columns) > MAX_STATES or (symmetry in _MIRROR_SIGNS and rows != columns):
        raise fault(f"declares a {rows}×{columns} matrix, which cannot be")
    _, *lengths, of_sides = [*map(int, cards.split()), 0][:5]
    lines = body.split("\n")[bool(of_sides) :]
    if of_sides:
        notices.add(f"{path} also holds a right-hand side, which the model does not use")
    ends = np.cumsum([0, *lengths])
    sections: list[Array] = []
    for k, expected in enumerate((columns + 1, count, per_value * count)):
        name, part = ("column pointers", "row indices", "values")[k], lines[ends[k] : ends[k + 1]]
        try:
            found, is_shifted = (
                formats[k].read(part, expected) if expected else (np.zeros(0), False)
            )
        except ValueError:
            raise fault(f"declares {expected} {name}, and does not hold them") from None
        if is_shifted:
            notices.add(f"{path}: the Fortran format sets the decimal point of its {name}")
        sections.append(found)
    starts, i, values = sections
    if (
        starts[0] != 1
        or starts[-1] != count + 1
        or (np.diff(starts) < 0).any()
        or (starts % 1).any()
    ):
        raise fault("has column pointers that do not count up to its number of entries")
    if not ((i >= 1) & (i <= rows) & (i % 1 == 0)).all():
        raise fault(f"has a row index outside 1 to {rows}")
    i, j = i.astype(np.int64) - 1, np.repeat(np.arange(columns), np.diff(starts).astype(np.int64))
    values = values[::2] + 1j * values[1::2] if per_value == 2 else values
    matrix = sp.coo_matrix((values if per_value else np.ones(count), (i, j)), shape=(rows, columns))
    if symmetry in _MIRROR_SIGNS:
        if (i < j).any() and (i > j).any():
            raise fault("is declared symmetric but holds more than a triangle")
        matrix = mirrored(matrix, _MIRROR_SIGNS[symmetry])
    return matrix if per_value else Pattern(matrix)
