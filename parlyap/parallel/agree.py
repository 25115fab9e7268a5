"""Keep the ranks in agreement about errors and about results that each computes for itself."""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from parlyap.parallel.stack import MPI

T = TypeVar("T")

_AGREED = "_raised_on_every_rank"


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Collective. An exception in the body on any rank is raised on all, the lowest rank's first.

    The body must not communicate over ``comm``.
    """
    error: Exception | None = None
    try:
        yield
    except Exception as caught:
        error = caught
    first = comm.allreduce(comm.size if error is None else comm.rank, op=MPI.MIN)
    if first == comm.size:
        return
    shared = comm.bcast(_sendable(error) if comm.rank == first else None, root=first)
    if comm.rank == first and type(shared) is type(error):
        shared = error  # keeps the traceback
    setattr(shared, _AGREED, True)
    raise shared


def is_agreed(error: BaseException) -> bool:
    """Whether ``together`` raised this, so that no rank is left waiting."""
    return hasattr(error, _AGREED)


def on_root(comm: MPI.Comm, function: Callable[..., T], *arguments: Any) -> T:
    """Collective. Call the function on rank 0 and give its value or exception to all."""
    with together(comm):
        value = function(*arguments) if comm.rank == 0 else None
    return comm.bcast(value)


def _sendable(error: Exception | None) -> Exception | None:
    try:
        copy = pickle.loads(pickle.dumps(error))
        if str(copy) == str(error):
            return copy
    except Exception:
        pass
    return RuntimeError(f"{type(error).__name__}: {error}")
