"""What a reduction asks of the two Gramians, however they are found."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from parlyap.dense import PRINTED
from parlyap.errors import InputError
from parlyap.reduction import Reduction
from parlyap.reduction.hankel import Hankel
from parlyap.reduction.remainder import Remainder
from parlyap.reduction.statics import Statics
from parlyap.reduction.surrogate import Band, Surrogate
from parlyap.reduction.truncation import truncation
from parlyap.solving.stop import Stop
from parlyap.systems.state_space import StateSpace

ABOVE_NOISE = 10
"""A value must be so far above the rounding errors to count."""
LEAST_BOUND = 1e-10
"""Of the largest Hankel value; below it, estimates of rounding are too rough."""
ONE_SIDED_SHARE, TWO_SIDED_SHARE = 1 / 50, 1 / 1000
"""Of the goal. Each remainder then adds about 0.3% to the bound, which is all that the choice of
shifts, and with it the number of ranks, can change of it."""

_LEAST_VISIBLE = 1e-13  # of the largest Hankel value; below it the product is rounding
TYPICAL_ROUNDING = 0.1  # of the worst case
_USABLE_SHARE = 1 / 30  # of the goal; the bound counts the remainder thrice, and grows by a tenth


class GramianPair(ABC):
    """Collective throughout."""

    def __init__(self, system: StateSpace, statics: Statics) -> None:
        self.system, self.statics = system, statics
        self.remainder = Remainder()
        self.feedthrough = np.zeros_like(system.D)
        """The part of G at infinity that the system's D does not hold."""
        self.stop: Stop | None = None
        """Why they are not accurate enough, if so."""

    @property
    @abstractmethod
    def hankel(self) -> Hankel: ...

    @abstractmethod
    def converge(self, goal: Callable[[Hankel], float]) -> None:
        """Go on until the remainder is small beside the goal, which is an error in H∞."""

    @abstractmethod
    def h2_norm(self) -> tuple[float, float]:
        """Go on until it is accurate. Also the relative error of its square."""

    @abstractmethod
    def _bands(self) -> list[Band]: ...

    def surrogate(self) -> Surrogate:
        # After an interruption there is no time for a closer look.
        is_rough = self.stop not in (None, Stop.INTERRUPTED, Stop.MEMORY)
        return Surrogate(self._bands(), is_rough, constant=self.feedthrough)

    def converge_for(self, order: int | None, tol: float | None, tightening: float = 1) -> None:
        """Until they serve a truncation to this order or this bound."""

        def goal(hankel: Hankel) -> float:
            of_order = hankel.tails()[min(order, len(hankel.values))] if order else 0
            return tightening * max(of_order, tol or 0, LEAST_BOUND * hankel.largest)

        self.converge(goal)

    def truncation(self, order: int) -> Reduction:
        """Of at most the numerical rank."""
        return truncation(self.system, self.hankel, min(order, self.rank), self.stop)

    def hide_values(self, model: Reduction) -> bool:
        """Whether rounding hides values that a model of the full rank visibly lacks."""
        return min(self.noise, model.error_measured or 0) > PRINTED * self.hankel.largest

    def without_feedthrough(self) -> "GramianPair":
        """For a method whose model has no D."""
        if self.feedthrough.any():
            raise InputError(
                "a force reaches a sensor through directions without mass, and M has no zero rows "
                "that would let this method take that out: use --method bt"
            )
        return self

    @property
    def noise(self) -> float:
        """Hankel values below this are rounding errors."""
        return max(self._noise_of_product, TYPICAL_ROUNDING * self.statics.rounding)

    @property
    def rank(self) -> int:
        """How many Hankel values stand out from their errors."""
        return self._count_above(max(ABOVE_NOISE * self._noise_of_product, self.noise))

    @property
    def _noise_of_product(self) -> float:
        return max(_LEAST_VISIBLE * self.hankel.largest, self.hankel.noise)

    def _count_above(self, level: float) -> int:
        """At least one, unless the product holds nothing but rounding errors."""
        hankel = self.hankel
        return max(int(np.count_nonzero(hankel.values > level)), int(hankel.largest > hankel.noise))

    def _is_usable(self, goal: float) -> bool:
        usable = max(PRINTED * self.hankel.largest, _USABLE_SHARE * goal)
        return self.remainder.two_sided < usable
