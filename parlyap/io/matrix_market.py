"""Matrix Market files. SciPy's reader is not used: it accepts some that are damaged."""

import re
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from parlyap.dense import Array
from parlyap.errors import InputError
from parlyap.inputs.entries import MAX_STATES
from parlyap.io.reading import Pattern, mirrored, table

_NUMBERS_PER_VALUE = {
    "real": 1,
    "double": 1,
    "integer": 1,
    "unsigned-integer": 1,
    "complex": 2,
    "pattern": 0,
}
_MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_HEADER = re.compile(r"\s*(%.*)\n(?:[ \t]*(?:%.*)?\n)*(.*)\n?")


def is_matrix_market(text: str) -> bool:
    """Also if the first line is damaged, lest the rest pass for a plain table."""
    return bool(re.search(r"matrixmarket|matrix\s+(coordinate|array)", text[:200].lower()))


def parse_matrix_market(path: Path, text: str) -> Array | sp.coo_matrix:
    """Repeated entries are summed. A symmetric file may hold either triangle."""

    def fault(cause: str) -> InputError:
        return InputError(f"{path} {cause}: it is truncated or damaged, so save it again")

    header = _HEADER.match(text)
    words = header[1].lower().lstrip("% ").split() if header else []
    banner, kind, storage, field, symmetry = (words + [""] * 5)[:5]
    known = (
        field in _NUMBERS_PER_VALUE
        and symmetry in _MIRROR_SIGNS
        and (banner, kind) == ("matrixmarket", "matrix")
    )
    if not header or not known or storage not in ("coordinate", "array"):
        raise fault("lacks a first line like '%%MatrixMarket matrix coordinate real general'")
    sparse, sign, per_value = (
        storage == "coordinate",
        _MIRROR_SIGNS[symmetry],
        _NUMBERS_PER_VALUE[field],
    )
    sizes = header[2].split()
    if len(sizes) != 2 + sparse or not all(re.fullmatch(r"\+?[0-9]{1,30}", size) for size in sizes):
        raise fault(f"has {header[2][:40]!r} where its {2 + sparse} sizes should be")
    rows, columns, *declared = map(int, sizes)
    if max(rows, columns) > MAX_STATES:
        raise InputError(
            f"{path} declares a {rows}×{columns} matrix; 32-bit indices limit parlyap to "
            f"{MAX_STATES} rows, so check the file"
        )
    if (sign and rows != columns) or not (sparse or per_value):
        raise fault(f"declares a {rows}×{columns} {field} {symmetry} {storage}, which cannot be")
    count = declared[0] if sparse else rows * (rows + sign) // 2 if sign else rows * columns

    data = table(path, text[header.end() :], text.count("\n", 0, header.end()) + 1)
    per_line = 2 * sparse + per_value
    if data.size and data.shape[1] != per_line:
        raise fault(f"has {data.shape[1]} numbers a line, not {per_line}")
    if len(data) != count:
        raise fault(f"declares {count} entries but holds {len(data)}")
    data = data.reshape(count, per_line)
    values = data[:, 2 * sparse] if per_value else np.ones(count)
    if per_value == 2:
        values = values + 1j * data[:, -1]
    if not sparse and not sign:
        return values.reshape(columns, rows).T

    if sparse:
        places = data[:, :2]
        wrong = ~((places >= 1) & (places <= (rows, columns)) & (places == np.floor(places)))
        if wrong.any():
            i, j = places[wrong.any(axis=1)][0]
            raise fault(f"has an entry at ({i:g}, {j:g}), outside its {rows}×{columns} (from 1)")
        i, j = places.T.astype(np.int64) - 1
    else:
        j, i = np.triu_indices(rows, int(sign < 0))
    if (sign and (i < j).any() and (i > j).any()) or (sign < 0 and values[i == j].any()):
        raise InputError(
            f"{path} is declared {symmetry} but holds more than a triangle: declare it general"
        )
    matrix = sp.coo_matrix((values, (i, j)), shape=(rows, columns))
    matrix = mirrored(matrix, sign) if sign else matrix
    return matrix if per_value else Pattern(matrix)
