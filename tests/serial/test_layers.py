"""Imports run one way, as docs/contributing.md lists the layers."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "parlyap"
STACK = {"mpi4py", "petsc4py", "slepc4py"}


def imports():
    """Pairs of a module's path within the package and a name that it imports."""
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{path} has a relative import"
                for alias in node.names:
                    parts = (getattr(node, "module", None), alias.name)
                    yield path.relative_to(PACKAGE), ".".join(filter(None, parts)).split(".")


def test_no_module_imports_from_a_later_layer():
    table = (ROOT / "docs/contributing.md").read_text().split("\n## ")[1]
    rows = [*re.findall(r"(?m)^\| (`.*?) \|", table), "`__init__`, `__main__`"]
    layer = {name: k for k, row in enumerate(rows) for name in re.findall(r"\w+", row)}
    upward = [
        (path, name)
        for path, name in imports()
        if name[0] == "parlyap" and layer[name[1]] > layer[Path(path.parts[0]).stem]
    ]
    assert not upward


def test_one_module_imports_the_stack():
    importers = {str(path) for path, name in imports() if name[0] in STACK}
    assert importers == {"parallel/stack.py"}
