"""The seam between the kinds of model and the solvers."""

from typing import Any

from parlyap.dense import Array
from parlyap.parallel.layout import Block
from parlyap.parallel.sources import Source
from parlyap.systems.entries import dense_rows
from parlyap.systems.state_space import StateSpace


class Problem:
    """A model, posed as the ``system`` that the solvers take, and the way back from their answers.

    This class poses an ordinary model as it stands. Every method is collective.
    """

    def __init__(self, model: Any) -> None:
        self.system: StateSpace = model

    @staticmethod
    def fits(model: Any) -> bool:
        """Whether the model is of this kind."""
        return True

    def block(self, X: Array) -> Block:
        """Columns of the system's states, as the model numbers them."""
        return Block(self.system.layout, X)

    def columns(self, name: str, source: Source) -> Array:
        """The reverse of ``block``."""
        return dense_rows(name, source, self.system.layout, False)

    def destroy(self) -> None:
        """Free what was made for the system."""
