"""Read back the small parts of what parlyap wrote."""

from pathlib import Path
from typing import Any

import numpy as np

from parlyap.io.formats import is_plain_hdf5, read_variables
from parlyap.io.hdf5 import read_attributes, read_hdf5
from parlyap.notices import Notices

_ARRAYS = ("A", "B", "C", "D", "hsv", "shifts", "residual_history")
_FLAGS = ("converged", "stable", "h2_error_resolved")


def read_stored(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """The attributes and the arrays, but not Z, of a result or reduced model; else nothing."""
    if is_plain_hdf5(path):
        attributes = read_attributes(path)
        if attributes.get("kind") in ("result", "reduced model"):
            return attributes, {k: v.whole() for k, v in read_hdf5(path).items() if k in _ARRAYS}
    elif path.suffix.lower() == ".mat":
        variables = read_variables(path, Notices())
        if isinstance(kind := variables.get("kind"), str) and kind == "reduced model":
            arrays = {
                k: v if k.isupper() else v.ravel() for k, v in variables.items() if k in _ARRAYS
            }
            return {k: _attribute(k, v) for k, v in variables.items() if k not in arrays}, arrays
    return {}, {}


def _attribute(name: str, value: Any) -> Any:
    """MATLAB has only matrices."""
    if not isinstance(value, np.ndarray):
        return value
    if name == "inputs":
        return value.ravel().tolist()
    return bool(value.item()) if name in _FLAGS else value.item()
