"""Watch a run from outside: report its progress, write checkpoints, and stop it."""

import time
from collections.abc import Callable

import numpy as np

from parlyap.equations.iteration import Iteration
from parlyap.io.checkpoint import Checkpoint
from parlyap.parallel.agree import together
from parlyap.parallel.clock import phase
from parlyap.solving.run import Run

Monitor = Callable[[int, float], object]


class Watcher:
    def __init__(
        self, monitor: Monitor | None, checkpoint: Checkpoint | None = None, interval: float = 0
    ) -> None:
        self._monitor, self._checkpoint, self._interval = monitor, checkpoint, interval
        self._due = 0.0

    def save(self, iteration: Iteration, durable: bool = False) -> None:
        """Collective."""
        if self._checkpoint:
            with phase("checkpoint"):
                self._checkpoint.save(iteration.steps, durable)

    def __call__(self, run: Run) -> bool:
        """Collective. Whether the monitor asks, on any rank, for the run to stop."""
        layout, stop = run.system.layout, False
        if not layout.all(self._monitor is None):  # a program may report from one rank only
            with together(layout.comm):
                answer = self._monitor(run.steps, run.residual) if self._monitor else None
                stop = answer is True or answer is np.True_
            stop = not layout.all(not stop)
        if self._checkpoint and (stop or layout.comm.bcast(time.monotonic() >= self._due)):
            self.save(run.iterations[0], durable=stop)
            self._due = time.monotonic() + self._interval
        return stop
