"""Tables of numbers as text or CSV, one matrix row a line."""

import re
from pathlib import Path

from parlyap.dense import Array
from parlyap.errors import InputError
from parlyap.io.reading import COMMENT, table
from parlyap.notices import Notices

_NUMBER = r"[-+]?(?:[\d.,]*\d[\d.,]*(?:[ed][-+]?\d+)?|nan|inf(?:inity)?)"
_HAS_NUMBER = re.compile(rf'(?im)^[ \t"]*[-+.]*\d|(?:^|[,;\t])[ "]*{_NUMBER}[ "]*(?:$|[,;\t])')


def parse_plain_text(path: Path, text: str, notices: Notices) -> Array:
    """Separated by blanks, commas or semicolons. With blanks or semicolons, 1,5 means 1.5."""
    text = re.sub(r"(?m)^[ \t,;]+$", "", COMMENT.sub("", text))
    top = re.match(r"\s*0[,;\t]1[,;\t\d]*\n(?=.*\.)", text)
    labels = re.findall(r"\d+", top[0]) if top else []
    numbered = top and labels == list(map(str, range(len(labels))))  # pandas's column names
    first = _HAS_NUMBER.search(text, top.end() if top and numbered else 0)
    start = text.rfind("\n", 0, first.start() + 1) + 1 if first else 0
    heading, text = text[:start], text[start:]
    if not first or "\0" in text or len(heading.split("\n\n")) > 50:
        raise InputError(
            f"{path} is in no format that parlyap knows: give a MATLAB (save -v7), Matrix Market, "
            "HDF5, PETSc binary or NumPy file, or a table of numbers"
        )
    if heading.strip():
        notices.add(f"{path}: the heading {heading.strip()[:40]!r} was passed over")
    text = re.sub(r'"([^",\n]*)"', r"\1", text)
    delimiter = None
    if ";" in text or re.search(r"\d[ \t]+[-+.\d]", text):
        delimiter = ";" if ";" in text else None
        if "," in text:
            _check_decimal_commas(path, text, notices)
            text = text.replace(",", ".").replace('"', "")
    elif "," in text:
        delimiter = ","
        _check_not_one_column(path, text, notices)
    if delimiter and not re.search(rf"(?m)[^{delimiter}\s][ \t]*$", text):
        text = re.sub(rf"(?m){delimiter}[ \t]*$", "", text)
        notices.add(f"{path}: every line ends in a separator; that empty column was passed over")
    return table(path, text, heading.count("\n") + 1, delimiter)


def _check_decimal_commas(path: Path, text: str, notices: Notices) -> None:
    if "." in text or re.search(r",(?!\d)", text):
        raise InputError(
            f"{path} mixes separators, so a comma could mean several things: use decimal points, "
            "one kind of separator and no thousands separators"
        )
    notices.add(f"{path}: commas are read as decimal commas")


def _check_not_one_column(path: Path, text: str, notices: Notices) -> None:
    """1,5 alone on each line could be one number or two."""
    if "." in text or re.search(r",.*,|,[-+ ]", text):
        return
    if re.search(r",(?:0\d|\d{4}|\d+[eE])", text):
        raise InputError(f"{path} seems to be one column with decimal commas: use decimal points")
    notices.add(f"{path} is read as two columns; if its commas are decimal commas, use points")
