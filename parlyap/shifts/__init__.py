"""Which shifts, and how many factorisations they are worth.

A schedule is an endless iterator of batches of shifts, which may look at the run in between.
"""

from collections.abc import Iterator
from typing import Protocol, TypeAlias

from parlyap.dense.modes import Modes

Schedule: TypeAlias = Iterator[list[complex]]


class Progress(Protocol):
    """What a schedule may know of the run that it feeds."""

    target: float

    @property
    def shifts(self) -> list[complex]: ...

    @property
    def residual(self) -> float: ...

    def modes(self) -> Modes: ...
