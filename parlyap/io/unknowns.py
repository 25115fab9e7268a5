"""Maps from the rows of exported matrices to nodes, and forces and sensors named by either."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from parlyap.dense import Array
from parlyap.errors import InputError
from parlyap.io.matrix_market import is_matrix_market, parse_matrix_market
from parlyap.io.reading import contents, decoded, explaining_damage

# ANSYS's names, numbered as Abaqus and CalculiX number the same degrees of freedom.
_NUMBERS = {"UX": 1, "UY": 2, "UZ": 3, "ROTX": 4, "ROTY": 5, "ROTZ": 6, "WARP": 7, "PRES": 8}
_NUMBERS |= {"VOLT": 9, "TEMP": 11}
_OTHER = 99  # a degree of freedom that no force can name
_ANSYS_LINE = re.compile(r"(?m)^ *(\d+) +(\d+) +([A-Za-z]\w*) *$")
_CALCULIX_LINE = re.compile(r"(?m)^ *(\d+)\.(\d+) *$")
_PLACE = re.compile(r"(-?\d+)\.(\w+)")


def read_map(path: Path, n: int) -> Array:
    """A row (node, degree of freedom) for each of the n unknowns."""
    with explaining_damage(path, "a map of unknowns"):
        text = decoded(contents(path))
        lines = [line for line in text.split("\n") if line.strip()]
        if is_matrix_market(text):  # ANSYS's list of nodes, in the order of their equations
            nodes = np.ravel(parse_matrix_market(path, text)).astype(np.int64)
            per_node = max(n // len(nodes), 1)
            labels = np.c_[
                np.repeat(nodes, per_node), np.arange(len(nodes) * per_node) % per_node + 1
            ]
        elif len(found := _ANSYS_LINE.findall(text)) >= max(len(lines) - 1, 1):
            rows = np.array(
                [(row, node, _NUMBERS.get(dof.upper(), _OTHER)) for row, node, dof in found],
                dtype=np.int64,
            )
            labels = rows[:, 1:] if (rows[:, 0] == np.arange(len(rows)) + 1).all() else rows[:0]
        elif len(found := _CALCULIX_LINE.findall(text)) == len(lines) > 0:
            labels = np.array(found, dtype=np.int64)
        else:
            raise InputError(
                f"{path} is no map of unknowns, or a damaged one: give ANSYS's .mapping file or "
                "its list of nodes, or CalculiX's .dof file"
            )
    if len(labels) != n:
        raise InputError(
            f"{path} maps {len(labels)} unknowns, and the matrices have {n}: it is truncated, or "
            "belongs to another export"
        )
    return labels


def unit_columns(option: str, places: Any, n: int, labels: Array | None) -> sp.coo_matrix:
    """A column with a single 1 for each place: a row counted from 0, or NODE.DOF."""
    rows = [_row(option, word, n, labels) for word in words_of(places)]
    if not rows:
        raise InputError(f"{option} names no place: write it like 12,40 or 1002.UX")
    return sp.coo_matrix((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(n, len(rows)))


def words_of(places: Any) -> list[str]:
    if isinstance(places, str):
        return places.replace(",", " ").split()
    return [str(place) for place in (places if isinstance(places, Iterable) else [places])]


def _row(option: str, word: str, n: int, labels: Array | None) -> int:
    if re.fullmatch(r"[0-9]+", word) and int(word) < n:
        return int(word)
    if not (place := _PLACE.fullmatch(word)):
        raise InputError(
            f"{option} has {word!r}, which is neither a row from 0 to {n - 1} nor of the form "
            "NODE.DOF, such as 1002.UX or 17.2"
        )
    if labels is None:
        raise InputError(
            f"in {option}, {word} means node {place[1]} and direction {place[2]}: give the "
            "export's map with --dof-map, or name a row instead"
        )
    node, name = int(place[1]), place[2].upper()
    dof = int(name) if name.isdecimal() else _NUMBERS.get(name, 0)
    at_node = labels[:, 0] == node
    if rows := np.flatnonzero(at_node & (labels[:, 1] == dof)).tolist():
        return rows[0]
    if not at_node.any():
        raise InputError(
            f"{option} names node {node}, which the map does not have: it is fixed, or not part of "
            "the model"
        )
    names = {number: name for name, number in _NUMBERS.items()}
    free = ", ".join(f"{dof} ({names.get(dof, '?')})" for dof in labels[at_node, 1])
    raise InputError(
        f"{option} names {word}, but node {node} has only the degrees of freedom {free}"
    )
