"""The H2 pseudo-optimal model that ADI gives for nothing: A_q = −Sᵀ, B_q = −Lᵀ, C_q = C Z.

Its error is ``‖G − G_q‖² = ‖G‖² − ‖C Z‖_F²``. A converged run supplies ‖G‖, and its own model
stands in for the system while the steps of a smaller one are chosen.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count, groupby

import numpy as np
import scipy.linalg as sla

from parlyap.dense import Array, kron
from parlyap.dense.sylvester import (
    recombination,
    step_matrices,
    sylvester_data,
    width,
    with_conjugates,
)
from parlyap.errors import InputError
from parlyap.lyapunov.adi import Adi
from parlyap.lyapunov.run import sweep_together
from parlyap.reduction import Reduction
from parlyap.shifts.plan import Plan

_REAL_CANDIDATES, _COMPLEX_CANDIDATES = 24, 60


@dataclass(frozen=True)
class AdiData:
    """All that the model needs from an ADI run."""

    shifts: list[complex]
    directions: list[Array]
    CZ: Array

    @staticmethod
    def of(adi: Adi) -> "AdiData":
        """Collective."""
        Ct = adi.system.Ct
        CZ = np.zeros((0, len(adi.basis))) if Ct is None else adi.basis.inner(Ct).T
        return AdiData([s.shift for s in adi.steps], [s.mix for s in adi.steps], CZ)

    def sylvester(self) -> tuple[Array, Array]:
        if not self.shifts:
            raise InputError("ADI took no step, because B is zero or the tolerance is 1 or more")
        return sylvester_data(self.shifts, self.directions)


def pseudo_optimal_model(
    data: AdiData, converged: AdiData, residual: float, tol: float | None
) -> Reduction:
    """The model of ``data``, with its error measured against a run of that residual."""
    norm = float(np.linalg.norm(converged.CZ))
    error = max(norm**2 - float(np.sum(data.CZ**2)), 0) ** 0.5
    resolution = norm * _relative_resolution(residual)
    obstacle = ""
    if tol is not None and max(error, resolution) > tol * norm:
        cure = "raise the order" if error > resolution else "no smaller one can be resolved"
        obstacle = (
            f"the relative H2 error {max(error, resolution) / norm:.1e} exceeds {tol:g}: {cure}"
        )
    S, L = data.sylvester()
    model = Reduction(-S.T, -L.T, data.CZ, shifts=with_conjugates(data.shifts), obstacle=obstacle)
    return replace(
        model, h2_norm=norm, h2_error=max(error, resolution), h2_error_resolved=error > resolution
    )


def chosen_steps(
    converged: AdiData,
    residual: float,
    shifts: list[complex] | None,
    order: int | None,
    tol: float | None,
) -> AdiData:
    """ADI on the converged run's model, up to the order or the relative H2 error.

    Given shifts are used cyclically, or once if there is no goal. Otherwise each step takes the
    shift that captures most of the H2 norm per state.
    """
    steps: list[_SmallStep] = []
    left = total = float(np.sum(converged.CZ**2))
    goal = max(tol or 0, _relative_resolution(residual) / 2) ** 2 * total
    limit = order or 4 * converged.CZ.shape[1]
    for step in _SmallAdi(converged).steps(shifts, limit):
        steps.append(step)
        left -= np.sum(step.CZ**2)
        if (tol and left <= goal) or (not tol and not order and len(steps) == len(shifts or [])):
            break
    if not steps:
        raise InputError(f"a model with complex shifts needs an order of 2 or more, not {order}")
    CZ = np.hstack([step.CZ for step in steps])
    return AdiData([step.shift for step in steps], [step.U for step in steps], CZ)


def repeated_on_system(plan: Plan, data: AdiData) -> Adi:
    """Collective. The same steps on the full system, so that the model interpolates it exactly."""
    adi = Adi(plan.system)
    plan.solver.keep_only(data.shifts)
    steps = zip(data.shifts, data.directions, strict=True)
    for _, alike in groupby(steps, key=lambda step: step[1].tobytes()):
        shifts, directions = zip(*alike, strict=True)
        adi.U = directions[0]
        for sweep in plan.solver.sweeps(shifts):
            sweep_together(plan, [adi], sweep, -1)
            plan.solver.keep_only(data.shifts[len(adi.steps) :])
    return adi


def _relative_resolution(residual: float) -> float:
    return float(np.sqrt(10 * max(residual, 1e-14)))


@dataclass(frozen=True)
class _SmallStep:
    shift: complex
    U: Array
    Z: Array
    CZ: Array


class _SmallAdi:
    """Dense ADI for (−Sᵀ, −Lᵀ, C Z)."""

    def __init__(self, data: AdiData) -> None:
        S, L = data.sylvester()
        self._T, self._Q = sla.rsf2csf(*sla.schur(S))
        self._poles = self._T.diagonal().copy()
        self._B_perp, self._C = -L.T, data.CZ
        self._rotated = self._Q.T @ self._B_perp
        sizes = np.abs(data.shifts)
        pairs = list(dict.fromkeys(shift for shift in data.shifts if shift.imag))
        real = np.geomspace(sizes.min() / 2, sizes.max(), _REAL_CANDIDATES)
        self._candidates = [*map(complex, real), *pairs[:: 1 + len(pairs) // _COMPLEX_CANDIDATES]]

    def steps(self, shifts: list[complex] | None, order: int) -> Iterator[_SmallStep]:
        for index in count():
            options = [shifts[index % len(shifts)]] if shifts else self._candidates
            tried = [
                self._try(shift, order // width(shift))
                for shift in options
                if width(shift) <= order
            ]
            if not tried:
                return
            step = max(tried, key=lambda step: np.mean(step.CZ**2))
            alpha = step_matrices(step.shift)[1][0, 0]
            self._B_perp += alpha * step.Z[:, : step.U.shape[1]] @ step.U.T
            self._rotated = self._Q.T @ self._B_perp
            order -= step.Z.shape[1]
            yield step

    def _try(self, shift: complex, most_inputs: int) -> _SmallStep:
        np.fill_diagonal(self._T, self._poles + shift)
        solved = sla.solve_triangular(self._T, self._rotated, trans="T", check_finite=False)
        X = -(self._Q @ solved.conj()).conj()
        U = np.eye(X.shape[1])
        if most_inputs < len(U):  # the last states go to the inputs that gain most
            CX = self._C @ X
            U = np.linalg.svd(np.vstack([CX.real, CX.imag]))[2][:most_inputs].T
        parts = np.hstack([X.real @ U, X.imag @ U][: width(shift)])
        Z = parts @ kron(recombination([shift]), np.eye(U.shape[1]))
        return _SmallStep(shift, U, Z, self._C @ Z)
