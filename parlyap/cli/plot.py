"""``parlyap plot``: gathers what is to be drawn."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from parlyap.analysis import frequency_response
from parlyap.cli.console import Console
from parlyap.dense import Array
from parlyap.dense.response import dense_response, points_of
from parlyap.dense.structure import first_order_form
from parlyap.errors import InputError
from parlyap.io.atomic import check_writable
from parlyap.io.load import load
from parlyap.io.stored import read_stored
from parlyap.notices import logger
from parlyap.parallel.agree import on_root
from parlyap.parallel.stack import MPI

_FREQUENCIES, _RESONANCES = 100, 100
_BEYOND = 30  # the frequencies go this factor beyond the poles
_FORMATS = (".png", ".pdf", ".svg")


def plot_command(options: Namespace, console: Console) -> None:
    from parlyap.cli import figures  # only this command needs Matplotlib

    world, path, output = MPI.COMM_WORLD, Path(options.file), Path(options.output)
    if output.suffix.lower() not in _FORMATS:
        raise InputError(f"the figure's name must end in one of {', '.join(_FORMATS)}")
    on_root(world, check_writable, output, [path])
    attributes, arrays = on_root(world, read_stored, path)
    if not attributes:
        raise InputError(
            f"{path} is neither a result nor a reduced model: solve or reduce it first"
        )
    if attributes["kind"] == "result":
        on_root(world, figures.draw_result, output, attributes, arrays)
    else:
        matrices = first_order_form(arrays) if "K" in arrays else [arrays[name] for name in "ABCD"]
        A, B, C, D = matrices
        frequencies = on_root(world, _frequencies, A, attributes.get("dt"))
        reduced = dense_response(A, B, C, D, points_of(frequencies, attributes.get("dt")))
        full = _full_response(options, attributes, frequencies, reduced.shape)
        on_root(world, figures.draw_model, output, attributes, arrays, frequencies, reduced, full)
    console.summary({"figure": str(output)})


def _frequencies(A: Array, dt: float | None) -> Array:
    """Around the poles, and on the sharpest resonances, which a grid would miss."""
    poles = np.linalg.eigvals(A) + 0j
    if dt:
        poles = np.log(poles[poles != 0]) / dt
    sizes = abs(poles[poles != 0]) if poles.any() else np.ones(1)
    ringing = poles[poles.imag > 5 * abs(poles.real)]
    sharpest = ringing[np.argsort(abs(ringing.real / ringing.imag))][:_RESONANCES]
    high = np.pi / dt if dt else sizes.max() * _BEYOND
    low = min(sizes.min(), high) / _BEYOND
    return np.union1d(np.geomspace(low, high, _FREQUENCIES), sharpest.imag)


def _how_to_load(model: str | None, attributes: dict[str, Any]) -> dict[str, Any]:
    """A model that is named replaces the files, but not the forces, damping and sample time."""
    stored = json.loads(attributes.get("model_options", "{}"))
    if model:
        stored = {
            k: v for k, v in stored.items() if k in ("forces", "sensors", "rayleigh", "dof_map")
        }
    model = model or stored.get("model") or attributes.get("model") or None
    return {**stored, "model": model, "dt": attributes.get("dt", 0)}


def _full_response(
    options: Namespace, attributes: dict[str, Any], frequencies: Array, shape: tuple[int, ...]
) -> Array | None:
    try:
        with load(**_how_to_load(options.model, attributes)) as system:
            chosen = system.with_inputs(attributes.get("inputs"))
            if (chosen.p, chosen.m) != shape[1:]:
                raise InputError("the full model has other inputs or outputs: name the right one")
            logger.info(f"evaluating the full model at {len(frequencies)} frequencies")
            return frequency_response(
                chosen,
                frequencies,
                solver=options.solver,
                groups=options.groups,
                max_memory=options.max_memory,
            )
    except InputError:
        if options.model:
            raise
        logger.warning("the full model is not at hand, so no error is drawn: name it with --model")
        return None
