"""Generated test problems. Each rank builds only its rows."""

from collections.abc import Callable
from functools import partial
from typing import Any

from parlyap.errors import InputError
from parlyap.models.board import board
from parlyap.models.chains import fom, springs
from parlyap.models.finite_elements import convection_diffusion
from parlyap.models.solids import block3d, cantilever
from parlyap.models.stokes import stokes2d
from parlyap.parallel.sources import communicator

__all__ = ["generate"]

# Each model's builder, and the defaults of the parameters that it takes.
_MODELS: dict[str, tuple[Callable[..., Any], dict[str, float]]] = {
    "heat2d": (partial(convection_diffusion, dimension=2), {"size": 100}),
    "heat3d": (partial(convection_diffusion, dimension=3), {"size": 20}),
    "convdiff2d": (partial(convection_diffusion, dimension=2), {"size": 100, "velocity": 100}),
    "convdiff3d": (partial(convection_diffusion, dimension=3), {"size": 20, "velocity": 20}),
    "board": (board, {"size": 46}),
    "fom": (fom, {"size": 1000}),
    "springs": (springs, {"size": 10_000, "damping": 1}),
    "cantilever": (cantilever, {"size": 400}),
    "block3d": (block3d, {"size": 40}),
    "stokes2d": (stokes2d, {"size": 60}),
}


def generate(
    name: str,
    size: int | None = None,
    *,
    velocity: float | None = None,
    damping: float | None = None,
    comm: Any = None,
) -> Any:
    """Collective. One of heat2d, heat3d, convdiff2d, convdiff3d, board, fom, springs and stokes2d,
    which give a ``System``, or cantilever and block3d, which give a ``SecondOrderSystem``.

    ``size`` counts nodes or cells a side (interior nodes for heat and convdiff), fom's real
    eigenvalues, masses, or the elements along a structure.
    """
    if name not in _MODELS:
        raise InputError(f"there is no model {name!r}; choose one of {', '.join(_MODELS)}")
    build, defaults = _MODELS[name]
    given = {"size": size, "velocity": velocity, "damping": damping}
    given = {key: value for key, value in given.items() if value is not None}
    for key in given.keys() - defaults.keys():
        raise InputError(f"{name} has no {key}: leave that option out")
    if size is not None and size < 2:
        raise InputError(f"the size must be 2 or more, not {size}")
    return build(communicator(comm), **{**defaults, **given})
