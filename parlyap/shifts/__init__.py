"""Which shifts, and how many factorisations they are worth.

A schedule is an iterator of batches of shifts, which may look at the run in between.
"""

from collections.abc import Iterator
from typing import Protocol, TypeAlias

from parlyap.dense.modes import Modes
from parlyap.systems.state_space import StateSpace

Schedule: TypeAlias = Iterator[list[complex]]


class Progress(Protocol):
    """What a schedule may know of the run that it feeds."""

    @property
    def system(self) -> StateSpace: ...

    @property
    def shifts(self) -> list[complex]:
        """Those taken so far."""

    @property
    def residual(self) -> float: ...

    @property
    def target(self) -> float:
        """The residual at which the run ends."""

    def modes(self) -> Modes:
        """Collective. Where in the spectrum the residual lies."""
