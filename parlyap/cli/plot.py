"""``parlyap plot``: gathers what is to be drawn."""

import json
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from parlyap.api.frequencies import grid_across
from parlyap.api.response import responding
from parlyap.cli.console import Console
from parlyap.dense import Array
from parlyap.dense.response import dense_response, points_of
from parlyap.dense.sampling import first_frequencies, sampled
from parlyap.dense.structure import first_order_form
from parlyap.errors import InputError
from parlyap.io.atomic import check_writable
from parlyap.io.load import load
from parlyap.io.stored import read_stored
from parlyap.notices import counted, logger
from parlyap.parallel.agree import on_root
from parlyap.parallel.stack import MPI
from parlyap.shifted.solver import Limits

# Peaks that get a point, peaks that get four more, rounds of halving, and new points in each. A
# point of the full model may take a factorisation.
_REDUCED, _FULL = (1000, 1000, 12, 500), (100, 15, 3, 25)
_UNSEEN = 1e-3  # a relative error that no curve shows
_DEPTH = 1e-5  # of the error's curve; below that, the full model's is not drawn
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
        if options.channel or options.frequencies:
            option = "--channel" if options.channel else "--frequencies"
            raise InputError(f"{option} is for a reduced model, and {path} is a result")
        on_root(world, figures.draw_result, output, attributes, arrays)
    else:
        matrices = first_order_form(arrays) if "K" in arrays else [arrays[name] for name in "ABCD"]
        A, B, C, D = matrices
        entry, dt = _entry(options.channel, D.shape), attributes.get("dt")

        B, C, D = B[:, entry[1]], C[entry[0]], D[entry]
        poles = on_root(world, np.linalg.eigvals, A) + 0j
        grid = None if options.frequencies is None else grid_across(options.frequencies).omega

        def at(points: Array) -> Array:
            return dense_response(A, B, C, D, points)

        def reduced(frequencies: Array) -> Array:
            return at(points_of(frequencies, dt))

        first = on_root(world, first_frequencies, poles, dt, *_FULL[:2], grid)
        curves = {}
        if full := _full_response(options, attributes, first, matrices[3].shape, at):
            frequencies, G = full
            error = G - reduced(frequencies)
            curves["error"] = frequencies, error
            shown = _sizes(G) >= _DEPTH * _sizes(error)
            curves["full"] = frequencies[shown], G[shown]
        first = first_frequencies(poles, dt, *_REDUCED[:2], grid)
        curves["reduced"] = on_root(world, sampled, reduced, first, *_REDUCED[2:])
        on_root(world, figures.draw_model, output, attributes, arrays, curves, options.channel)
    console.summary({"figure": str(output)})


def _entry(channel: list[int] | None, shape: tuple[int, ...]) -> tuple[slice, slice]:
    """The outputs and the inputs that are drawn."""
    if channel is None:
        return slice(None), slice(None)
    if len(channel) != 2 or not all(0 <= k < size for k, size in zip(channel, shape, strict=True)):
        raise InputError(
            f"--channel takes OUTPUT,INPUT, counted from 0. This model has "
            f"{counted(shape[0], 'output')} and {counted(shape[1], 'input')}, so its last channel "
            f"is {shape[0] - 1},{shape[1] - 1}"
        )
    return slice(channel[0], channel[0] + 1), slice(channel[1], channel[1] + 1)


def _sizes(G: Array) -> Array:
    return abs(G).max(axis=(1, 2))


def _how_to_load(model: str | None, attributes: dict[str, Any]) -> dict[str, Any]:
    """A model that is named replaces the files, but not the forces, damping and sample time."""
    stored = json.loads(attributes.get("model_options", "{}"))
    if model:
        stored = {
            k: v
            for k, v in stored.items()
            if k in ("forces", "sensors", "rayleigh", "modal_damping", "dof_map")
        }
    model = model or stored.get("model") or attributes.get("model") or None
    return {**stored, "model": model, "dt": attributes.get("dt", 0)}


def _full_response(
    options: Namespace,
    attributes: dict[str, Any],
    frequencies: Array,
    shape: tuple[int, ...],
    reduced_at: Callable[[Array], Array],
) -> tuple[Array, Array] | None:
    def harmless(points: Array, G: Array) -> Array:
        error = _sizes(G - reduced_at(points))
        return _UNSEEN * np.clip(_sizes(G), _DEPTH * error, error)

    limits = Limits(options.groups, options.max_memory, options.solver)
    try:
        with load(**_how_to_load(options.model, attributes)) as system:
            chosen = system.with_inputs(attributes.get("inputs"))
            if (chosen.p, chosen.m) != shape:
                raise InputError("the full model has other inputs or outputs: name the right one")
            logger.info(f"evaluating the full model at {len(frequencies)} frequencies or more")
            entry = _entry(options.channel, shape)
            with responding(chosen, limits, len(frequencies), entry, harmless) as response:
                return sampled(response, frequencies, *_FULL[2:])
    except InputError:
        if options.model:
            raise
        logger.warning("the full model is not at hand, so no error is drawn: name it with --model")
        return None
