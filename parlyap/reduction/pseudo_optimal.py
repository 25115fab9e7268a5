"""The H2 pseudo-optimal model that ADI gives for nothing: A_q = −Sᵀ, B_q = −Lᵀ, C_q = C Z.

Its error is ``‖G − G_q‖² = ‖G‖² − ‖C Z‖_F²``. A converged Gramian supplies ‖G‖, and a small,
accurate model stands in for the system while the steps are chosen.
"""

from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from parlyap.dense import EPS, Array
from parlyap.dense.lyapunov import solve_lyapunov
from parlyap.dense.sylvester import (
    sylvester_data,
    with_conjugates,
)
from parlyap.equations.adi import Adi
from parlyap.errors import InputError
from parlyap.notices import show_progress
from parlyap.reduction import Reduction, Unmet
from parlyap.reduction.gramian_pair import TYPICAL_ROUNDING
from parlyap.reduction.small_adi import SmallAdi, SmallStep
from parlyap.shifted.solver import ShiftedSolver
from parlyap.shifts.spectrum import Spectrum
from parlyap.shifts.strategies import automatic
from parlyap.solving.run import EVERY_STEP, Run, sweep_together
from parlyap.systems.state_space import StateSpace

_SMALL_ENOUGH = 300  # states; up to here choosing the steps takes well under a second
_STEP_LIMIT = 200  # or twice the small model's order, if a tolerance is the only goal
_LARGEST_RESIDUAL = 1.1e-6  # a larger residual leaves no error below 0.3% to be resolved
_NORM_ERROR = 10  # times the residual, for the relative error of ‖G‖²
_LEAST_RESIDUAL = 1e-14  # no residual counts as less


@dataclass(frozen=True)
class AdiData:
    """All that the model needs from an ADI run."""

    shifts: list[complex]
    directions: list[Array]
    CZ: Array

    @staticmethod
    def of(adi: Adi) -> "AdiData":
        """Collective."""
        return AdiData([s.shift for s in adi.steps], [s.mix for s in adi.steps], adi.outputs())

    def require_steps(self) -> None:
        if not self.shifts:
            raise InputError("ADI took no step, because B is zero or the tolerance is 1 or more")

    def sylvester(self) -> tuple[Array, Array]:
        self.require_steps()
        return sylvester_data(self.shifts, self.directions)

    def model(self) -> Reduction:
        S, L = self.sylvester()
        return Reduction(-S.T, -L.T, self.CZ, shifts=with_conjugates(self.shifts))

    def observable_part(self) -> Reduction:
        """The model, truncated where a long run has made it far larger than need be."""
        model = self.model()
        if len(model.A) <= _SMALL_ENOUGH:
            return model
        squares, U = np.linalg.eigh(solve_lyapunov(model.A.T, np.eye(len(model.A)), model.C.T))
        U = U[:, squares >= EPS * squares[-1]]  # the other Gramian is I
        return Reduction(U.T @ model.A @ U, U.T @ model.B, model.C @ U)


@dataclass(frozen=True)
class FinishedRun:
    data: AdiData
    B_perp: Array
    residual: float
    lag: float = 1.0
    """ADI's own residual is so many times that, if Galerkin's correction did the rest."""


def caught_up(
    run: FinishedRun, system: StateSpace, solver: ShiftedSolver, spectrum: Spectrum
) -> FinishedRun:
    """Collective. With the further steps that ADI needs to reach the residual on its own."""
    if run.lag <= 1:
        return run
    rest = system.view(B=run.B_perp)
    adi = Adi(rest, definite=solver.definite)
    further = Run(solver, spectrum, [adi], 1 / run.lag)
    for _ in further.sweeps(automatic(further, solver, spectrum)):
        pass
    old, new = run.data, AdiData.of(adi)
    CZ = np.hstack([old.CZ, new.CZ])
    data = AdiData(old.shifts + new.shifts, old.directions + new.directions, CZ)
    return FinishedRun(data, adi.B_perp, run.residual * max(run.lag * adi.residual, 1))


@dataclass(frozen=True)
class Reference:
    """‖G‖ in H2, from a Gramian with this residual."""

    norm: float
    residual: float

    @property
    def resolution(self) -> float:
        """The smallest error that subtracting squares from this norm can show."""
        return self.norm * float(np.sqrt(_NORM_ERROR * max(self.residual, _LEAST_RESIDUAL)))


def pseudo_optimal_model(data: AdiData, reference: Reference, tol: float | None) -> Reduction:
    """With its H2 error, unless the reference is too rough for that."""
    model, norm = data.model(), reference.norm
    if not reference.residual <= _LARGEST_RESIDUAL:
        return model.failed(Unmet.H2_UNKNOWN) if tol else model
    error = max(norm**2 - float(np.sum(data.CZ**2)), 0) ** 0.5
    resolved, error = error > reference.resolution, max(error, reference.resolution)
    model = replace(model, h2_norm=norm, h2_error=error, h2_error_resolved=resolved)
    if tol is not None and error > tol * norm:
        return model.failed(Unmet.H2_NEEDS_ORDER if resolved else Unmet.H2_UNRESOLVED, error / norm)
    return model


def model_of_run(
    data: AdiData, reference: Reference, order: int | None, tol: float | None
) -> Reduction:
    """Of all the steps, or of fewer and better ones that meet the order or the tolerance."""
    if order or tol:
        data = chosen_steps(data.observable_part(), reference, None, order, tol)
    return pseudo_optimal_model(data, reference, tol)


def h2_rounding(system: StateSpace, balanced: Reduction, hsv: Array) -> float:
    """Collective. What rounding A does to ‖G‖²: up to 2 ε Σ σᵢ² |wᵢ|ᵀ |A| |vᵢ|, to first order."""
    assert balanced.V is not None and balanced.W is not None
    terms = abs(balanced.W) * system.A.rounding(balanced.V, np.eye(len(balanced.A)))
    worst = 2 * system.layout.sum(terms.sum(axis=0)) * hsv[: len(balanced.A)] ** 2
    return TYPICAL_ROUNDING * system.layout.max(worst.sum(keepdims=True))


def chosen_steps(
    small: Reduction,
    reference: Reference,
    shifts: list[complex] | None,
    order: int | None,
    tol: float | None,
) -> AdiData:
    """ADI on a small but accurate model, up to the order or the relative H2 error.

    Given shifts are used cyclically, or once if there is no goal. Otherwise each step takes the
    shift that captures most of the H2 norm per state.
    """
    show_progress("choosing the interpolation points")
    steps: list[SmallStep] = []
    left = reference.norm**2
    goal = max((tol or 0) * reference.norm, reference.resolution / 2) ** 2
    limit = order or small.B.shape[1] * max(2 * len(small.A), 2 * len(shifts or []), _STEP_LIMIT)
    for step in SmallAdi(small).steps(shifts, limit):
        steps.append(step)
        left -= np.sum(step.CZ**2)
        if (tol and left <= goal) or (not tol and not order and len(steps) == len(shifts or [])):
            break
    if not steps:
        raise InputError(f"a model with complex shifts needs an order of 2 or more, not {order}")
    CZ = np.hstack([step.CZ for step in steps])
    return AdiData([step.shift for step in steps], [step.U for step in steps], CZ)


def repeated_on_system(system: StateSpace, solver: ShiftedSolver, data: AdiData) -> Adi:
    """Collective. The same steps on the full system, so that the model interpolates it exactly."""
    adi = Adi(system)
    adi.for_reduction = True
    solver.keep_only(data.shifts)
    steps = zip(data.shifts, data.directions, strict=True)
    for _, alike in groupby(steps, key=lambda step: step[1].tobytes()):
        shifts, directions = zip(*alike, strict=True)
        adi.U = directions[0]
        for sweep in solver.sweeps(shifts):
            show_progress("building the model", share=len(adi.steps) / len(data.shifts))
            sweep_together(solver, [adi], sweep, EVERY_STEP, _LEAST_RESIDUAL)
            solver.keep_only(data.shifts[len(adi.steps) :])
    return adi
