"""A system from files."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from parlyap.errors import InputError
from parlyap.io.formats import read_variables
from parlyap.io.hdf5 import StoredMatrix
from parlyap.io.naming import files_of, letters_of, listing, single_matrix, split_selector
from parlyap.notices import Notices
from parlyap.parallel.agree import together
from parlyap.parallel.sources import Source, communicator, source_on_root
from parlyap.systems.first_order import System

FileName = str | os.PathLike[str]


def load(
    model: FileName | None = None,
    *,
    A: FileName | None = None,
    B: FileName | None = None,
    C: FileName | None = None,
    D: FileName | None = None,
    E: FileName | None = None,
    comm: Any = None,
) -> System:
    """Read a system from one file, a folder, or the stem of ``name.A``, ``name.B``, ….

    A to E name files for single matrices, and take precedence. ``file.mat:name`` picks a variable
    or a struct. Each rank reads its own rows of an HDF5 file; rank 0 reads any other format.

    Collective. Raises ``InputError`` on every rank if the files hold no usable model.
    """
    comm = communicator(comm)
    singles = {letter: name for letter, name in zip("ABCDE", (A, B, C, D, E), strict=True) if name}
    reader, matrices = _Reader(), {}
    with together(comm):
        if comm.rank == 0:
            matrices = reader.matrices(model, singles)
    stored = {
        k: value if isinstance(value, StoredMatrix) else None for k, value in matrices.items()
    }
    stored, notices, files = comm.bcast((stored, reader.notices, list(map(str, reader.files))))
    sources: dict[str, Source | None] = {
        letter: handle.source() if handle else source_on_root(letter, matrices.get(letter), comm)
        for letter, handle in stored.items()
    }
    system = System(**{"A": None, "B": None, **sources}, comm=comm)
    system.notices[:0] = notices
    system.files = files
    system.origin = os.path.abspath(model) if model and not singles else ""
    return system


def _is_nonzero(value: Any) -> bool:
    return isinstance(value, np.ndarray) and bool(value.any())


class _Reader:
    def __init__(self) -> None:
        self.notices = Notices()
        self.files: dict[Path, dict[str, Any]] = {}

    def matrices(self, model: FileName | None, singles: dict[str, FileName]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        seen: dict[str, Any] = {}
        if model is not None:
            path, selector = split_selector(os.fspath(model))
            files = files_of(path)
            if whole := files.get("") or (
                path if path.is_file() and self._is_model(path) else None
            ):
                seen = self._variables(whole)
                found = letters_of(whole, seen, selector, self.notices)
                if list(seen) == [""] and "B" in singles:
                    found = {"A": seen[""]}
            else:
                seen = dict.fromkeys(file.name for file in files.values())
                found = {k: self._single(k, file) for k, file in files.items() if k not in singles}
                if path.is_dir() and set(path.glob("*.mat")) - set(files.values()):
                    self.notices.add(f"of the files in {path}, the model is {listing(seen)}")
        found |= {letter: self._single(letter, name) for letter, name in singles.items()}
        self._check(found, os.fspath(model or "the model"), seen)
        return {letter: found[letter] for letter in "ABCDE" if letter in found}

    def _check(self, found: dict[str, Any], model: str, seen: dict[str, Any]) -> None:
        shapes = {letter: getattr(value, "shape", None) for letter, value in found.items()}
        if (
            shapes.get("M")
            and shapes["M"] == shapes.get("K")
            and shapes.get("A") in (None, shapes["M"])
            and not ("A" in found and "E" in found)
        ):
            raise InputError(
                f"{model} has M and K like a second-order model M x'' + D x' + K x = B u. Write it "
                "in first-order form: E = [I 0; 0 M], A = [0 I; −K −D], B = [0; B]. If it is "
                "M x' + K x = B u, save E = M and A = −K."
            )
        for letter in "AB":
            if letter not in found:
                hint = "; of a MATLAB ss object, save the matrices from dssdata" * ("None" in seen)
                hint += "; this is a result, and the MODEL comes first" * ("Z" in seen)
                hint += "; from Octave, save with -v7" * ("A.value" in " ".join(seen))
                raise InputError(
                    f"{model} has no {letter} (found: {listing(seen or found)}): add it, or name "
                    f"its file with -{letter}{hint}"
                )
        for letter in "ABCDE":
            if letter in found and shapes[letter] is None:
                raise InputError(f"{letter} in {model} is not a numeric matrix: save it as one")
        if 0 in (shapes.get("E") or (0,)) and "M" in found:
            self._take_mass(found, model)
        if any(name.rpartition(".")[2] == "Ts" and _is_nonzero(v) for name, v in seen.items()):
            self.notices.add(f"{model} has a sample time Ts, but is taken as continuous in time")
        A = found["A"]
        if sp.issparse(A) and max(A.shape) > max(A.nnz, 10**6):
            raise InputError(
                f"A declares {A.shape[0]}×{A.shape[1]} but holds only {A.nnz} entries, so it is "
                "singular and cannot be stable: check the sizes in the file"
            )

    def _take_mass(self, found: dict[str, Any], model: str) -> None:
        shape, square = getattr(found["M"], "shape", None), found["A"].shape
        if shape == square:
            found["E"] = found["M"]
            self.notices.add("the model has no E, so its mass matrix M is used as E")
        elif shape and shape in (square[:1], (*square[:1], 1), (1, *square[:1])):
            raise InputError(
                f"{model} has no E but a vector M: if that is a lumped mass, save E = diag(M), "
                "and otherwise leave M out"
            )
        else:
            self.notices.add(f"M in {model} has not the shape of A, so E is the identity")

    def _is_model(self, path: Path) -> bool:
        """A file named like a member of a set, which holds a whole model all the same."""
        return path.suffix in (".mat", ".h5", ".npz") and {"A", "B"} <= set(
            letters_of(path, self._variables(path))
        )

    def _single(self, letter: str, name: FileName) -> Any:
        path, selector = split_selector(os.fspath(name))
        return single_matrix(path, self._variables(path), letter, selector)

    def _variables(self, path: Path) -> dict[str, Any]:
        if path not in self.files:
            self.files[path] = read_variables(path, self.notices)
        return self.files[path]
