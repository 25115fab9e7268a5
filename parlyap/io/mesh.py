"""Meshes, through meshio."""

import io
import re
import sys
from contextlib import redirect_stderr, redirect_stdout, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from parlyap.dense import NEGLIGIBLE, Array
from parlyap.errors import InputError
from parlyap.io.calculix_deck import whole_deck
from parlyap.io.reading import explaining_damage


@dataclass(frozen=True)
class Mesh:
    path: Path
    points: Array
    """Three coordinates in each row."""
    numbers: Array
    """Of the points: as a deck has them, and in other formats counted from 1."""
    cells: list[Any]
    """meshio's blocks. There are none if it does not know all of a deck's elements."""
    has_inner_nodes: bool = False
    """Whether CalculiX adds nodes to its elements, after the last one. Abaqus's are negative."""

    def places(self, n: int, labels: Array | None) -> tuple[Array, Array]:
        """The point and the degree of freedom of each unknown, by its label or else in turn.

        An unknown inside an element has the point −1.
        """
        count = len(self.points)
        if labels is None or len(labels) != n:
            if n not in (count, 2 * count, 3 * count, 6 * count):
                raise InputError(
                    f"{self.path} has {count} nodes, and the model's {n} unknowns are not 1, 2, 3 "
                    "or 6 for each: give the mesh of this model, or its map with --dof-map"
                )
            points, dofs = np.divmod(np.arange(n), n // count)
            return points, dofs + (n > count)
        nodes, dofs = labels.T
        is_inner = (nodes < 0) | (self.has_inner_nodes & (nodes > self.numbers.max()))
        if (missing := np.setdiff1d(nodes[~is_inner], self.numbers)).size:
            raise InputError(
                f"the model has unknowns at node {missing[0]}, which {self.path} lacks: give the "
                "mesh from which the matrices were exported"
            )
        order = np.argsort(self.numbers)
        points = order.take(np.searchsorted(self.numbers, nodes, sorter=order), mode="clip")
        return np.where(is_inner, -1, points), dofs

    def rigid_motions(self, n: int, labels: Array | None) -> Array:
        """Independent columns. Unknowns 1 to 6 move and turn, and each other kind is constant."""
        points, dofs = self.places(n, labels)
        axes = dofs[:, None] == np.arange(1, 7)
        arms = self.points[points] - self.points[points].mean(axis=0)
        turns = (np.cross(arms, 1.0 * axes[:, :3]) + axes[:, 3:]) / (abs(arms).max() or 1)
        others = dofs[:, None] == np.unique(dofs[~axes.any(axis=1)])
        motions = np.hstack([axes[:, :3], turns, others]) * (points >= 0)[:, None]
        _, sizes, Vt = np.linalg.svd(motions, full_matrices=False)
        return motions @ Vt[sizes > NEGLIGIBLE * sizes[0]].T


def read_mesh(path: Path) -> Mesh:
    try:
        import meshio
    except ImportError:
        raise InputError(f"--mesh needs meshio: {sys.executable} -m pip install meshio") from None
    said, deck = io.StringIO(), ""
    with explaining_damage(path, "a mesh"), redirect_stdout(said), redirect_stderr(said):
        path.stat()
        if path.suffix.lower() == ".inp":
            deck = whole_deck(path, path.parent).upper()
            mesh, numbers = _from_deck(meshio, path, deck)
        else:
            try:
                mesh = meshio.read(path)
            except SystemExit:  # meshio's way of refusing a file
                raise ValueError("meshio refuses it") from None
            numbers = np.arange(len(mesh.points)) + 1
        points = np.pad(mesh.points, ((0, 0), (0, 2)))[:, :3].astype(float)
    if not len(points) or not np.isfinite(points).all():
        raise InputError(f"{path} has no nodes, or coordinates that are no numbers: save it again")
    if len(np.unique(numbers)) < len(numbers):
        raise InputError(f"{path} has two nodes of one number: write it without parts")
    return Mesh(path, points, numbers, mesh.cells, "TYPE=C3D8I" in deck)


def _from_deck(meshio: Any, path: Path, text: str) -> tuple[Any, Array]:
    """meshio forgets the nodes' numbers, and all of several *NODE cards but the last.

    Nor does it know Fortran's exponents, or that a coordinate which is left out is 0.
    """
    lines = "".join(re.findall(r"(?m)^\*NODE(?:,.*)?$([^*]*)", text)).replace("D", "E").split()
    if not lines:
        raise InputError(f"{path} has no *NODE card: give the deck that holds the mesh")
    numbers = np.array([line.partition(",")[0] for line in lines], dtype=np.int64)
    rows = (",".join(word or "0" for word in f"{line},,,".split(",")[:4]) for line in lines)
    nodes = "\n".join(["", *rows, ""])
    elements = "\n".join(re.findall(r"(?m)^\*ELEMENT,[^*]*", text))
    with suppress(meshio.ReadError, KeyError):
        return meshio.abaqus.read(io.StringIO(f"*NODE{nodes}{elements}")), numbers
    return meshio.abaqus.read(io.StringIO(f"*NODE{nodes}")), numbers
