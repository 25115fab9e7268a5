"""Where the time of a run goes. It is reported, and never used to decide anything."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from parlyap.parallel.stack import MPI


class Clock:
    """Adds up seconds by phase; time in a nested phase counts for the inner one alone."""

    def __init__(self) -> None:
        self._seconds: dict[str, float] = defaultdict(float)
        self._phase = "other"
        self._since = time.perf_counter()

    def switch(self, phase: str) -> str:
        """Returns the phase that ends."""
        now, previous = time.perf_counter(), self._phase
        self._seconds[previous] += now - self._since
        self._phase, self._since = phase, now
        return previous

    def read(self, comm: MPI.Comm) -> dict[str, float]:
        """Collective. Seconds by phase so far, averaged over the ranks."""
        self.switch(self._phase)
        readings = comm.allgather(dict(self._seconds))
        names = sorted({name for reading in readings for name in reading})
        return {name: sum(r.get(name, 0) for r in readings) / comm.size for name in names}


_running: ContextVar[Clock | None] = ContextVar("clock", default=None)


@contextmanager
def timing() -> Iterator[Clock]:
    """The clock on which ``phase`` counts during the block."""
    clock = Clock()
    token = _running.set(clock)
    try:
        yield clock
    finally:
        _running.reset(token)


@contextmanager
def phase(name: str) -> Iterator[None]:
    """Count the block's time under this name, for the job that is running."""
    clock = _running.get() or Clock()
    outer = clock.switch(name)
    try:
        yield
    finally:
        clock.switch(outer)
