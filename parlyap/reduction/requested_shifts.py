"""The shifts that a user asks for, by name or as a list. One strategy takes them from IRKA."""

from dataclasses import dataclass
from typing import Any

from parlyap.errors import InputError
from parlyap.notices import notify
from parlyap.reduction.irka import Interpolation, irka
from parlyap.shifted.factorization import SingularShift
from parlyap.shifted.solver import ShiftedSolver
from parlyap.shifts.given import STRATEGIES, checked_shifts
from parlyap.shifts.spectrum import Spectrum
from parlyap.shifts.strategies import penzl, planned_cycle, wachspress
from parlyap.shifts.wachspress import wachspress_shifts
from parlyap.solving.stability import Stability
from parlyap.systems.state_space import StateSpace

_LEAST_IRKA_SHIFTS = 8  # and twice Wachspress's, since they do not damp the spectrum evenly


@dataclass(frozen=True)
class ShiftRequest:
    """A strategy's name, or ``given``; ``values`` are the given shifts or IRKA's first."""

    strategy: str
    values: list[complex]

    @staticmethod
    def parse(shifts: Any, solver: str = "auto") -> "ShiftRequest":
        if isinstance(shifts, str) and shifts in STRATEGIES:
            return ShiftRequest(shifts, [])
        is_irka = isinstance(shifts, str) and shifts.startswith("irka:")
        values = checked_shifts(shifts.removeprefix("irka:") if is_irka else shifts)
        if solver == "cholmod" and any(shift.imag for shift in values):
            raise InputError(
                "--solver cholmod needs real shifts: give such, or use --solver direct"
            )
        return ShiftRequest("irka" if is_irka else "given", values)

    @property
    def distinct(self) -> int | None:
        return len(set(self.values)) if self.strategy == "given" else None

    def check_for_riccati(self, job: str) -> None:
        if self.strategy not in ("auto", "projection", "given"):
            raise InputError(f"{job} takes the shifts auto, projection, or a list")

    def resolve(
        self,
        system: StateSpace,
        solver: ShiftedSolver,
        spectrum: Spectrum,
        target: float,
        count: int | None = None,
    ) -> str | list[complex]:
        """Collective. A list, unless the strategy chooses as it goes. IRKA finds ``count``."""
        if not system.input_norm:
            return "auto"
        if self.strategy in ("auto", "projection"):
            return self.strategy
        if self.strategy == "given":
            return self.values
        if self.strategy != "irka":
            try:
                choose = wachspress if self.strategy == "wachspress" else penzl
                return choose(system, solver, spectrum, target)
            except SingularShift as failure:
                raise Stability(system, solver, spectrum.high).refusal_at(failure.shift) from None
        planned = planned_cycle(system, solver, spectrum, target).shifts
        ends = spectrum.low, spectrum.high, count or max(2 * len(planned), _LEAST_IRKA_SHIFTS)
        start = Interpolation(self.values or system.layout.redundantly(wachspress_shifts, *ends))
        model, shifts = irka(system, solver, spectrum, start, two_sided=False)
        if model.failure:
            notify(
                f"IRKA did not converge: its shifts still change by {model.failure.figure:.1e}. "
                "The last of them are used"
            )
        solver.keep_only([])
        return shifts
