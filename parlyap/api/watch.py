"""Watch a run from outside: report its progress, write checkpoints, and stop it."""

import time
from collections.abc import Callable

from parlyap.io.checkpoint import Checkpoint
from parlyap.lyapunov.run import Run
from parlyap.parallel.agree import together

Monitor = Callable[[int, float], object]


class Watcher:
    def __init__(
        self, monitor: Monitor | None, checkpoint: Checkpoint | None = None, interval: float = 0
    ) -> None:
        self._monitor, self._checkpoint, self._interval = monitor, checkpoint, interval
        self._due = 0.0

    def __call__(self, run: Run) -> bool:
        """Collective. Whether the monitor asks, on any rank, for the run to stop."""
        system = run.plan.system
        stop = False
        if self._monitor:
            with together(system.comm):
                stop = self._monitor(run.steps, run.residual) is True
            stop = not system.layout.all(not stop)
        if self._checkpoint and (stop or system.comm.bcast(time.monotonic() >= self._due)):
            with run.plan.clock("checkpoint"):
                self._checkpoint.save(durable=stop)
            self._due = time.monotonic() + self._interval
        return stop
