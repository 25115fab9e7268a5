"""The rational Krylov subspace method: ``P ≈ V P_q Vᵀ``, where P_q solves the projected equation

A_q P_q E_qᵀ + E_q P_q A_qᵀ + B_q B_qᵀ = 0,    [A_q, E_q, B_q] = Wᵀ [A V, E V, B].
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from parlyap.dense import EPS, Array
from parlyap.dense.lyapunov import semidefinite_factor, solve_lyapunov
from parlyap.dense.modes import NO_MODES, Modes, modes_of
from parlyap.dense.step import Step
from parlyap.dense.sylvester import width
from parlyap.equations.adi import Adi
from parlyap.equations.arnoldi import Arnoldi
from parlyap.equations.lyapunov import Lyapunov
from parlyap.equations.residual import NEAR_FLOOR, lanczos_residual, residual_operator
from parlyap.iteration import Iteration
from parlyap.parallel.columns import Columns
from parlyap.projection.terms import Terms
from parlyap.systems.polynomial import Polynomial
from parlyap.systems.state_space import StateSpace

# A projected equation beyond this order is solved only when V has grown by this factor.
_ALWAYS_SOLVED, _GROWTH = 200, 1.05
_LANCZOS_STEPS = 3  # R has rank 2m, so a few find its norm, at a cost linear in q
_STALLED_STEPS = 12  # in which the residual has not halved
_SIZING_STEPS = 100  # by then even a poor projection shows the size of P
_BLOWN_UP = 1e12  # ADI's residual, which only an unstable mode takes so far
_UNBOUNDED = 1e20  # a singular projection's residual, kept finite since the run goes on


class Rksm(Iteration):
    """With W = V. A projection that is unstable or singular just gives a poor residual."""

    name, is_projection = "rksm", True

    def __init__(self, system: StateSpace) -> None:
        super().__init__(system)
        self._arnoldi = Arnoldi(system)
        self.basis = self._arnoldi.V
        self._terms = Terms(
            self._arnoldi.basis, Polynomial((system.A, system.E), (-1, 1), [system.B])
        )
        self._best = (np.inf, np.zeros((0, 0)))
        self._solved_order = 0
        self._worst_directions = system.B
        self._restarted = False
        self._traces: list[float] = []
        """Of each P_q that was solved for."""
        self._adi = Adi(system)

    @property
    def columns(self) -> int:
        return 2 * len(self.basis)  # ADI's too, and in the end those of Z

    def rhs(self, target: float) -> Array:
        return self._arnoldi.continuation

    def advance(self, sweep: list[complex], X: Array, target: float) -> None:
        steps = self._arnoldi.extend(sweep, X)
        grown = any(step.block.shape[1] for step in steps)
        for step in steps:
            step.residual = self.residual
        self.steps += steps
        self._terms.catch_up()
        q = len(self.basis)
        if (
            q <= _ALWAYS_SOLVED
            or q > _GROWTH * self._solved_order
            or q == self.system.n
            or not grown
        ):
            self._solve()
        # After a breakdown the residual shows what the space still lacks.
        self.exhausted = q == self.system.n or (self._restarted and not grown)
        self.at_floor = self._has_stalled_at_floor()
        self._restarted = not grown
        if not grown:
            self._arnoldi.continuation = self._worst_directions

    def resume(self, steps: Iterable[Step]) -> None:
        for step in steps:
            self.steps.append(replace(step, block=self.basis.append(step.block)))
            self._arnoldi.continue_from(step)
        self._terms.catch_up()
        self._solve()

    def factor(self) -> Columns:
        self._solve()
        F = self._best[1]
        F = np.pad(F, ((0, len(self.basis) - len(F)), (0, 0)))
        return Columns(self.system.layout, self.basis @ F)

    def modes(self) -> Modes:
        """Those that ADI would have left with the same shifts.

        The projection's own Ritz values mislead where A + Aᵀ is indefinite. ADI's iterates lie in
        span V, so the projected pencil gives them without further solves.
        """
        adi, V = self._adi, self.basis
        A_q, E_q = self._terms.projected
        for step in self.steps[len(adi.steps) :]:
            if adi.residual > _BLOWN_UP:
                break
            arguments = A_q - step.shift * E_q, V.inner(adi.B_perp), width(step.shift)
            adi.advance([step.shift], V @ self.system.layout.redundantly(_parts, *arguments), -1)
        if adi.residual <= _BLOWN_UP:
            return adi.modes()
        # Likely an unstable mode, for which the projection's own Ritz values are the better guide.
        b = V.inner(self._worst_directions)
        return self.system.layout.redundantly(_modes, A_q, E_q, b, self.residual)

    def _projected_equation(self) -> list[Array]:
        """A_q, E_q and B_q."""
        return [*self._terms.projected, self._terms.projected_ports]

    def _solve(self) -> None:
        V = self.basis
        if len(V) == self._solved_order:
            return
        self._solved_order = len(V)
        F = self._reduced_factor()
        self._traces.append(np.sum(F**2))
        equation = Lyapunov(self.system)
        R = residual_operator(equation, lambda X: V @ (F @ (F.T @ V.inner(X))))
        self.residual, directions, _ = lanczos_residual(equation, R, _LANCZOS_STEPS)
        if np.isfinite(self.residual):
            self._worst_directions = directions.copy(order="F")
        self.residual = self.steps[-1].residual = min(self.residual, _UNBOUNDED)
        if self.residual < self._best[0]:
            self._best = (self.residual, F)

    def _reduced_factor(self) -> Array:
        return self.system.layout.redundantly(_factor, *self._projected_equation())

    def _has_stalled_at_floor(self) -> bool:
        best, F = self._best
        size = float(np.sum(F**2))
        if len(self.steps) >= _SIZING_STEPS:  # the best may be no approximation at all
            size = max(size, min(self._traces[-_STALLED_STEPS:], default=0))
        floor = EPS * self.system.operator_norm * size / self.system.input_norm
        earlier = min((step.residual for step in self.steps[:-_STALLED_STEPS]), default=np.inf)
        return self.system.layout.all(earlier / 2 < best < NEAR_FLOOR * floor)


def _factor(A_q: Array, E_q: Array, B_q: Array) -> Array:
    try:
        with np.errstate(all="ignore"):
            F = semidefinite_factor(solve_lyapunov(A_q, E_q, B_q, refinements=1))
    except (np.linalg.LinAlgError, ValueError):
        F = np.array(np.nan)
    return F if np.isfinite(F).all() else np.zeros((A_q.shape[1], 0))


def _modes(A_q: Array, E_q: Array, b: Array, residual: float) -> Modes:
    try:
        return modes_of(np.linalg.solve(E_q, A_q), np.linalg.solve(E_q, b), residual)
    except (np.linalg.LinAlgError, ValueError):
        return NO_MODES


def _parts(M: Array, b: Array, count: int) -> Array:
    """The real part of M⁻¹ b, and with a count of 2 also the imaginary part."""
    try:
        x = np.linalg.solve(M if count == 2 else M.real, b)
    except np.linalg.LinAlgError:
        x = np.zeros_like(b)
    return np.hstack([x.real, x.imag][:count])
