"""What ADI and RKSM have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from parlyap.dense import Array
from parlyap.dense.modes import Modes
from parlyap.parallel.columns import Columns
from parlyap.system import System


@dataclass
class Step:
    """What one real shift or one pair added. The steps are all the state an iteration has."""

    shift: complex
    block: Array
    """This rank's rows of the new columns."""
    mix: Array
    """ADI: the combinations of inputs that were solved for. RKSM: picks the next continuation."""
    residual: float


class Iteration(ABC):
    """Asks for solves with ``rhs`` and takes them in with ``advance``. Collective throughout."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.basis = Columns(system.layout)
        self.steps: list[Step] = []
        self.residual = 1.0 if system.input_norm else 0.0
        """The iteration's own measure of ‖R‖₂ / ‖B Bᵀ‖₂."""
        self.exhausted = False
        """Whether further steps would add only rounding errors."""

    @property
    def columns(self) -> int:
        """How many tall columns it holds in memory."""
        return len(self.basis)

    @abstractmethod
    def rhs(self, target: float) -> Array:
        """The right-hand side of the next sweep."""

    @abstractmethod
    def advance(self, sweep: list[complex], X: Array, target: float) -> None:
        """Take the steps of a sweep, given its solves; those past the target may be left out."""

    @abstractmethod
    def restore(self, step: Step) -> None:
        """Take a step of an earlier run again, without solving."""

    @abstractmethod
    def factor(self) -> Columns:
        """Z with P ≈ Z Zᵀ."""

    @abstractmethod
    def modes(self) -> Modes:
        """Where in the spectrum the residual lies."""

    def resumed(self) -> None:  # noqa: B027
        """Called after the last ``restore``."""
