"""Checks of the arguments that several public functions take."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from parlyap.errors import InputError
from parlyap.notices import Notices
from parlyap.reduction.irka import Interpolation, irka
from parlyap.shifts.given import STRATEGIES, checked_shifts
from parlyap.shifts.plan import Plan
from parlyap.shifts.strategies import penzl, wachspress
from parlyap.shifts.wachspress import wachspress_shifts
from parlyap.system import System


def check_system(system: Any) -> None:
    if not isinstance(system, System):
        raise InputError(
            f"expected a parlyap.System, not a {type(system).__name__}: use parlyap.System(A, B) "
            "or parlyap.load(file)"
        )
    if not system.A.mat:
        raise InputError("this System has been destroyed: create it again")


def check_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def check_positive(name: str, value: Any) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}")


def check_count(name: str, value: Any) -> None:
    if value is not None and (not isinstance(value, Integral) or int(value) < 1):
        raise InputError(f"{name} must be a whole number from 1 up, not {value!r}")


@dataclass(frozen=True)
class ShiftRequest:
    """A strategy's name, or ``given``; ``values`` are the given shifts or IRKA's first."""

    strategy: str
    values: list[complex]

    @staticmethod
    def parse(shifts: Any, notices: Notices) -> "ShiftRequest":
        if isinstance(shifts, str) and shifts in STRATEGIES:
            return ShiftRequest(shifts, [])
        if isinstance(shifts, str) and shifts.startswith("irka:"):
            return ShiftRequest("irka", checked_shifts(shifts.removeprefix("irka:"), notices))
        return ShiftRequest("given", checked_shifts(shifts, notices))

    @property
    def distinct(self) -> int | None:
        return len(set(self.values)) if self.strategy == "given" else None

    def resolve(
        self, plan: Plan, system: System, target: float, count: int | None = None
    ) -> str | list[complex]:
        """Collective. A list, unless the strategy chooses as it goes. IRKA finds ``count``."""
        if self.strategy in ("auto", "projection") or not system.input_norm:
            return self.strategy if system.input_norm else "auto"
        if self.strategy == "given":
            return self.values
        if self.strategy != "irka":
            return (wachspress if self.strategy == "wachspress" else penzl)(plan, target)
        count = count or max(2 * len(plan.cycle(target).shifts), 8)
        start = self.values or system.comm.bcast(wachspress_shifts(plan.low, plan.high, count))
        model, shifts = irka(plan, system, Interpolation(start), two_sided=False)
        if model.obstacle:
            plan.notices.add(f"{model.obstacle}. Its last shifts are used")
        plan.solver.keep_only([])
        return shifts
