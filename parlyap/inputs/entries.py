"""Checks of the matrices that a user hands over: their sizes and shapes."""

from typing import Any

from parlyap.errors import InputError
from parlyap.notices import Notices
from parlyap.parallel.resources import format_bytes, memory_per_rank
from parlyap.parallel.sources import Source

MAX_STATES = 2**31 - 1  # MUMPS's row indices have 32 bits in every PETSc build


def check_size(comm: Any, n: int, numbers_per_state: int) -> None:
    """Collective. Refuse a model too large for the indices or the memory, before it is built."""
    if n > MAX_STATES:
        raise InputError(f"the model has {n} states; 32-bit indices limit parlyap to {MAX_STATES}")
    needed = 8 * n * numbers_per_state / comm.size
    if needed > (available := memory_per_rank(comm, None)):
        raise InputError(
            f"this model of {n} states takes at least {format_bytes(needed)} a rank, and the "
            f"memory is {format_bytes(available)}: check its sizes, or use more nodes"
        )


def required(name: str, source: Source | None, least: str = "A and B") -> Source:
    if source is None:
        raise InputError(f"{name} is empty or missing; a model needs at least {least}")
    return source


def needs_transposing(
    name: str, source: Source, n: int, axis: int, notices: Notices, square: str = "A"
) -> bool:
    """Whether the n states run along the other axis than they should."""
    if source.shape[axis] == n:
        return False
    if source.shape[1 - axis] != n:
        raise InputError(
            f"{name} is {shape_text(source)}, but {square} is {n}×{n}: {name} must have {n} "
            f"{('rows', 'columns')[axis]}"
        )
    if not source.is_vector:
        notices.add(f"{name} is {shape_text(source)}, so its transpose is used")
    return True


def shape_text(source: Source) -> str:
    return "×".join(map(str, source.shape))
