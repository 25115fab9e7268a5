"""What ``solve`` and ``riccati`` share: checkpoints, the monitor, and making the result."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from parlyap.api.arguments import Model
from parlyap.api.result import Result
from parlyap.api.watch import Monitor, ReductionWatcher, Watcher
from parlyap.dense.sylvester import width, with_conjugates
from parlyap.equations.iteration import Iteration
from parlyap.io.atomic import check_writable
from parlyap.io.checkpoint import Checkpoint, method_of
from parlyap.notices import logger
from parlyap.parallel.agree import on_root
from parlyap.parallel.clock import Clock, phase
from parlyap.reduction.requested_shifts import ShiftRequest
from parlyap.shifted.solver import ShiftedSolver
from parlyap.shifts.spectrum import Spectrum
from parlyap.solving.gramian import Gramian, Settings, gramian
from parlyap.systems.problem import Problem
from parlyap.systems.state_space import StateSpace


class Supervision:
    """The user's monitor and checkpoint. Collective throughout."""

    def __init__(
        self, model: Model, monitor: Monitor | None, checkpoint: Any, interval: float
    ) -> None:
        self._monitor, self._interval = monitor, interval
        self._path = Path(checkpoint) if checkpoint else None
        self.saved_method: str | None = None
        if self._path:
            on_root(model.comm, check_writable, self._path, model.files)
            self.saved_method = on_root(model.comm, method_of, self._path)

    def watcher(self, iteration: Iteration, plain: StateSpace, resume: bool = True) -> Watcher:
        """For this iteration, which takes the checkpoint's steps first. ``plain`` identifies it."""
        if not self._path:
            return Watcher(self._monitor)
        with phase("checkpoint"):
            fingerprint = plain.fingerprint() + (" discrete" if plain.dt else "")
            checkpoint = Checkpoint(self._path, iteration.basis.layout, fingerprint, iteration.name)
            if resume:
                iteration.resume(checkpoint.steps())
        if steps := sum(width(step.shift) for step in iteration.steps):
            logger.info(
                f"resumed from {self._path} at step {steps}, residual {iteration.residual:.2e}"
            )
        return Watcher(self._monitor, checkpoint, self._interval)

    def reduction_watcher(self, plain: StateSpace, job: str) -> Watcher:
        """``job`` names the options that decide which iterations there are."""
        if not self._path:
            return Watcher(self._monitor)
        fingerprint = f"{plain.fingerprint()} {plain.dual().fingerprint()} {bool(plain.dt)}"
        open_for = partial(Checkpoint, self._path, fingerprint=fingerprint, method=job)
        return ReductionWatcher(self._monitor, open_for, self._interval)


@dataclass(frozen=True)
class Job:
    model: Model
    problem: Problem
    solver: ShiftedSolver
    spectrum: Spectrum
    request: ShiftRequest
    clock: Clock

    def run(self, iteration: Iteration, settings: Settings, watch: Watcher) -> Gramian:
        """Collective."""
        solver, spectrum = self.solver, self.spectrum
        settings = replace(
            settings,
            shifts=self.request.resolve(iteration.system, solver, spectrum, settings.target),
            max_steps=min(filter(None, (settings.max_steps, iteration.max_steps)), default=None),
            watch=watch,
            # RADI may have to go on after its check.
            before_release=(lambda: watch.save(iteration))
            if iteration.system.quadratic is None
            else None,
        )
        found = gramian(iteration, solver, spectrum, settings)
        watch.save(iteration)
        return found

    def result(
        self, iteration: Iteration, found: Gramian, asked: dict[str, Any], **fields: Any
    ) -> Result:
        """Collective. The factor and the iteration cannot be used afterwards."""
        used = [step.shift for step in iteration.steps]
        residuals = [step.residual for step in iteration.steps]
        if found.corrected_to is not None:
            residuals[-1] = found.corrected_to
        Z, timings = self.problem.block(found.Z.consumed()), self.clock.read(self.model.comm)
        ranks = {"ranks": self.model.comm.size, "groups": self.solver.groups}
        return Result(
            Z=Z,
            converged=not found.stop,
            residual=found.residual,
            method=found.method,
            factorizations=self.solver.factorizations,
            seconds=sum(timings.values()) - timings.get("checkpoint", 0),
            shifts=with_conjugates(used),
            residual_history=np.repeat(residuals, list(map(width, used))),
            timings=timings,
            _system=self.model,
            _request={**asked, "shift_strategy": self.request.strategy, **ranks},
            **{"obliqueness": None, "_adi": None, **fields},
        )
