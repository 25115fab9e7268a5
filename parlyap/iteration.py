"""What all iterations have in common: a recurrence that leaves its solves to its caller."""

from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np

from parlyap.dense import Array
from parlyap.dense.modes import NO_MODES, Modes
from parlyap.dense.step import Step
from parlyap.parallel.columns import Columns
from parlyap.shifted.solver import MAX_CANCELLATION, ShiftedSolver
from parlyap.shifts import Schedule
from parlyap.systems.state_space import StateSpace

_PROJECTION_TOLERANCE = 1e-12  # larger errors would spoil the Krylov space's structure


class Iteration(ABC):
    """Asks for solves with ``rhs`` and takes them in with ``advance``. Collective throughout."""

    name: str
    """In results and checkpoints."""
    is_projection: bool
    """A projection only spans its solves. So their errors do not matter to it, its rate is not
    known in advance, and its rounding errors are relative to all of Z, not to each row."""
    max_steps: int | None = None
    """A limit of its own."""
    max_cancellation = MAX_CANCELLATION
    """Among the shifts of a sweep, if it recombines their solves."""
    needs_stability = True

    def __init__(self, system: StateSpace) -> None:
        self.system = system
        self.basis = Columns(system.layout)
        self.steps: list[Step] = []
        self.residual = 1.0 if system.input_norm else 0.0
        """The iteration's own measure of ‖R‖₂ / ‖B Bᵀ‖₂."""
        self.exhausted = False
        """Whether further steps would add nothing."""
        self.at_floor = False
        """Whether the residual has stalled at the level of its own rounding errors."""

    @property
    def columns(self) -> int:
        """How many tall columns it holds in memory."""
        return len(self.basis)

    def schedule(self, solver: ShiftedSolver) -> Schedule | None:
        """Its shifts, if it chooses them itself."""
        return None

    def refine(  # noqa: B027
        self, solver: ShiftedSolver, sweep: list[complex], B: Array, X: Array, target: float
    ) -> None:
        """Improve the exact solves X of a sweep in place, if their rounding errors would show."""

    def inner_tolerances(self, B: Array, target: float) -> Array:
        """The relative residuals that an iterative solver may leave in the columns of ``rhs``."""
        return np.full(B.shape[1], _PROJECTION_TOLERANCE)

    @abstractmethod
    def rhs(self, target: float) -> Array:
        """The right-hand side of the next sweep."""

    @abstractmethod
    def advance(self, sweep: list[complex], X: Array, target: float) -> None:
        """Take the steps of a sweep, given its solves; those past the target may be left out."""

    @abstractmethod
    def resume(self, steps: Iterable[Step]) -> None:
        """Take the steps of an earlier run again, without solving."""

    def factor(self) -> Columns:
        """Z with P ≈ Z Zᵀ. Compression may use up its memory."""
        return self.basis

    def modes(self) -> Modes:
        """Where in the spectrum the residual lies, if that is known."""
        return NO_MODES
