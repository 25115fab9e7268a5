"""``parlyap info``."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from parlyap.cli.console import Console
from parlyap.io.checkpoint import SIGNATURE, read_index
from parlyap.io.formats import read_variables
from parlyap.io.load import load
from parlyap.io.naming import files_of, letters_of
from parlyap.io.reading import explaining_damage
from parlyap.io.stored import read_stored
from parlyap.notices import Notices
from parlyap.parallel.agree import on_root
from parlyap.parallel.stack import MPI
from parlyap.systems.first_order import System


def info_command(options: Namespace, console: Console) -> None:
    facts = on_root(MPI.COMM_WORLD, _unless_model, Path(options.file))
    if facts is None:
        with load(options.file) as system:
            facts = described(system)
    console.summary(facts)


def described(system: System) -> dict[str, Any]:
    """Collective."""
    facts = {"kind": "model", "states": system.n, "inputs": system.m, "outputs": system.p}
    for name, matrix in (("A", system.A), ("E", system.E)):
        symmetry = "symmetric" if matrix.is_symmetric() else "nonsymmetric"
        facts[name] = f"{matrix.nnz} entries, {symmetry}"
    return facts | ({} if system.has_E else {"E": "identity"})


def _unless_model(path: Path) -> dict[str, Any] | None:
    if not path.is_file() or "" not in files_of(path):
        return None
    with explaining_damage(path, "a file"), path.open("rb") as file:
        if file.read(len(SIGNATURE)) == SIGNATURE:
            return _checkpoint(path)
    attributes, _ = read_stored(path)
    if attributes:
        first = [name for name in ("kind", "converged", "residual", "rank") if name in attributes]
        return {name: attributes[name] for name in [*first, *attributes]}
    variables = read_variables(path, Notices())
    shapes = {name: getattr(v, "shape", None) for name, v in letters_of(path, variables).items()}
    if shapes.get("A") and shapes.get("B"):
        return None
    matrices = [
        f"{name} {'×'.join(map(str, value.shape))}".strip()
        for name, value in variables.items()
        if hasattr(value, "shape")
    ]
    return {"kind": "matrices, but no model with A and B", "matrices": matrices}


def _checkpoint(path: Path) -> dict[str, Any]:
    header, records, _ = read_index(path)
    steps = [step for record in records for step in record["steps"]]
    return {
        "kind": "checkpoint",
        "format_version": header["format_version"],
        "method": header["method"],
        "states": header["n"],
        "steps": sum(1 + bool(step["shift"][1]) for step in steps),
        "residual": steps[-1]["residual"] if steps else 1.0,
    }
