"""Which file or variable is which matrix, by its name."""

import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from parlyap.errors import InputError
from parlyap.notices import Notices

_ENDINGS = r"(?:\.(?:mtx|mm|npy|npz|txt|csv|tsv|dat|bin|petsc|mat|h5|rb|hb|rsa|rua))?(?:\.gz)?"
_MEMBER = re.compile(rf"(?:(.*)[._-])?([A-EGMK]){_ENDINGS}", re.IGNORECASE)
_BARE_A = re.compile(r"(.+)\.mtx(?:\.gz)?")
# How CalculiX and Abaqus end the names of their exports.
_EXPORTS = {
    "K": re.compile(r"(.*?)(?:\.sti|_?STIF\d+\.mtx)"),
    "M": re.compile(r"(.*?)(?:\.mas|_?MASS\d+\.mtx)"),
    "damping": re.compile(r"(.*?)_?DMPV\d+\.mtx"),
    "map": re.compile(r"(.*)\.dof"),
}
_WHOLE_MODELS = (".mat", ".h5", ".hdf5", ".npz")


def split_selector(name: str | Path) -> tuple[Path, str]:
    """``file.mat:variable`` as its two parts."""
    path, _, selector = str(name).rpartition(":")
    if Path(name).exists() or not Path(path).is_file():
        return Path(name), ""
    return Path(path), selector


def files_of(model: Path) -> dict[str, Path]:
    """The files of a folder, a stem, or the set that one file belongs to, by their letters.

    A file that holds a whole model has the letter ``""``.
    """
    folder = model if model.is_dir() else model.parent
    sets = _sets(folder)
    stems = [stem for stem, members in sets.items() if {"A", "K"} & set(members)]
    if model.is_dir():
        wholes = [path for path in sorted(folder.iterdir()) if path.suffix.lower() in _WHOLE_MODELS]
        if not stems and len(wholes) == 1:
            return {"": wholes[0]}
        if len(stems) != 1:
            found = ", ".join(stems or [path.name for path in wholes][:12]) or "none"
            raise InputError(
                f"the folder {model} must hold one model, such as A.mtx and B.mtx (found: "
                f"{found}): name the file or the stem that is meant"
            )
    elif model.is_file():
        stems = [stem for stem in stems if any(model in paths for paths in sets[stem].values())]
        if not stems or len(sets[stems[0]]) == 1:
            return {"": model}
    elif (stem := model.name.rstrip("._-")) in sets:
        stems = [stem]
    else:
        raise InputError(f"there is no file {model}, nor a set like {model}.A: check the path")
    for letter, paths in sets[stems[0]].items():
        if len(paths) > 1:
            raise InputError(f"{paths[0]} and {paths[1]} could both be {letter}: move one away")
    return {letter: paths[0] for letter, paths in sets[stems[0]].items()}


def letters_of(
    path: Path, variables: Mapping[str, Any], selector: str = "", notices: Notices | None = None
) -> dict[str, Any]:
    """The variables of the one model in a file, or in its struct ``selector``.

    A saved workspace holds other things with such names, so each doubtful choice gets a notice.
    """
    notices = Notices() if notices is None else notices
    named = {
        name: name.rpartition(".")[2].rstrip("_")
        for name in variables
        if name.startswith(selector and selector + ".")
    }
    holders = {_struct(name) for name, leaf in named.items() if leaf in ("A", "a")}
    holders = holders or {_struct(name) for name, leaf in named.items() if leaf == "K"}
    home = min(holders, key=lambda struct: struct.count("."), default="")
    if rivals := sorted(s for s in holders if s != home and s.count(".") == home.count(".")):
        raise InputError(
            f"{path} holds several models ({home[:-1]}, {rivals[0][:-1]}): choose one, as in "
            f"{path}:{home[:-1]}"
        )
    foreign = tuple(holders - {home})
    chosen = {}
    for letter in (*"ABCDEMK", "Cv", "damping"):
        names = [
            n
            for n, leaf in named.items()
            if leaf.upper() == letter.upper() and not n.startswith(foreign)
        ]
        # Inside A's own struct, then upper case, then near the top.
        names.sort(
            key=lambda name: (not name.startswith(home), named[name] != letter, name.count("."))
        )
        if names:
            chosen[letter] = names[0]
    if {"A", "B"} <= set(chosen):
        for letter in sorted(set(chosen) & set("CDE")):
            if doubt := _doubt(letter, chosen, variables):
                stray = doubt == "stray"
                notices.add(f"{chosen[letter]} in {path} is {'not ' * stray}used as {letter}")
                if stray:
                    del chosen[letter]
    return {letter: variables[name] for letter, name in chosen.items()}


def _doubt(letter: str, chosen: dict[str, str], variables: Mapping[str, Any]) -> str:
    """Whether a variable is "stray", or just "odd" in its place or case; empty if neither."""
    name, A, B = chosen[letter], chosen["A"], chosen["B"]
    switch = variables.get(_struct(name) + "haveE")  # M-M.E.S.S.'s
    if letter == "E" and isinstance(switch, np.ndarray) and not switch.any():
        return "stray"
    elsewhere = _struct(name) not in (_struct(A), _struct(B), _struct(A) + "aux.")
    lower = [other.rstrip("_")[-1].islower() for other in (name, A, B)]
    if not elsewhere and lower[0] in lower[1:]:
        return ""
    shape, square = (getattr(variables[other], "shape", ()) for other in (name, A))
    fits = {"C": set(shape) & set(square), "D": not elsewhere, "E": shape == square}[letter]
    return "odd" if fits else "stray"


def single_matrix(path: Path, variables: Mapping[str, Any], letter: str, selector: str) -> Any:
    """The matrix in a file that was named for one letter."""
    matrices = {name: value for name, value in variables.items() if hasattr(value, "shape")}
    if selector:
        candidates = [matrices.get(selector)]
    else:
        only = next(iter(matrices.values())) if len(matrices) == 1 else None
        candidates = [only, matrices.get("0"), letters_of(path, matrices).get(letter)]
    for candidate in candidates:
        if candidate is not None:
            return candidate
    raise InputError(
        f"{path} has no matrix {selector or letter} (found: {listing(variables)}): choose one, as "
        f"in {'-' if len(letter) == 1 else '--'}{letter} {path}:NAME"
    )


def listing(variables: Mapping[str, Any]) -> str:
    names = [name or "one unnamed matrix" for name in variables]
    return ", ".join(names[:30]) + ", …" * (len(names) > 30) or "nothing"


def _struct(name: str) -> str:
    return name[: name.rfind(".") + 1]


def _sets(folder: Path) -> dict[str, dict[str, list[Path]]]:
    sets: dict[str, dict[str, list[Path]]] = defaultdict(lambda: defaultdict(list))
    try:
        paths = [path for path in sorted(folder.iterdir()) if not path.name.startswith(".")]
    except OSError:
        return {}
    for path in paths:
        if (match := _MEMBER.fullmatch(path.name)) and path.suffix != ".m" and path.is_file():
            sets[match[1] or ""][match[2].upper()].append(path)
        for role, pattern in _EXPORTS.items():
            if (match := pattern.fullmatch(path.name)) and path.is_file():
                sets[match[1]][role].append(path)
    for path in paths:  # SuiteSparse's name.mtx beside name_B.mtx
        match = _BARE_A.fullmatch(path.name)
        if match and match[1] in sets and not {"A", "K"} & set(sets[match[1]]):
            sets[match[1]]["A"].append(path)
    return sets
