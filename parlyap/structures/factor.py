"""A Gramian of a symmetric structure, from the Gramian of its projected model."""

from collections.abc import Iterable
from dataclasses import replace
from typing import cast

import numpy as np

from parlyap.dense import Array
from parlyap.dense.doubling import doubled_factor
from parlyap.dense.step import Step
from parlyap.equations.equation import Equation
from parlyap.equations.residual import NEAR_FLOOR, checked_residual, rowwise_floor
from parlyap.parallel.columns import Columns
from parlyap.shifts.spectrum import Spectrum
from parlyap.structures.projection import StructureProjection
from parlyap.systems.linearization import Linearized

# The error of the projected model, relative to its largest gain, steers the run.
_NEARLY_DONE = 1e-8  # from here on, a residual that no longer halves ends it
_WORTH_SOLVING = 1e5  # times the target; before that a large projected equation is not solved
_SMALL = 60  # columns of V, up to which it is solved anyway
_FAR_AHEAD = 1e-8  # of the largest error; shifts with less than that rest


class StructuralGramian(StructureProjection):
    """Its ``residual`` is that of the Lyapunov equation."""

    def __init__(self, equation: Equation, spectrum: Spectrum) -> None:
        self._equation, system = equation, cast(Linearized, equation.system)
        first, second = system.B[0::2], system.B[1::2]
        # The dual's right-hand side holds the outputs, of which either half may be zero.
        ports = (first + second, first, second) if system.A.transposed else (second, second, first)
        model = system.view(Ct=system.B).polynomial()
        super().__init__(system, replace(model, ports=ports), spectrum)
        self._Z = Columns(system.layout)
        self._solved_order, self._wanted = 0, 0.0

    def rhs(self, target: float) -> Array:
        self._wanted = target
        return super().rhs(target)

    def resume(self, steps: Iterable[Step]) -> None:
        super().resume(steps)
        if len(self.basis):
            self._solve()

    def factor(self) -> Columns:
        if len(self.basis) > self._solved_order:
            self.catch_up()
            self._solve()
        return self._Z

    def _finish_round(self) -> None:
        before = self.residual
        super()._finish_round()
        error, self.target = self.residual, _FAR_AHEAD * self.residual
        if len(self.basis) > _SMALL and error > max(_WORTH_SOLVING * self._wanted, _NEARLY_DONE):
            self.residual = self.steps[-1].residual = before
            return
        self._solve()
        self.steps[-1].residual = self.residual
        if not error or (error <= _NEARLY_DONE and self.residual > before / 2):
            self.at_floor = self.residual <= NEAR_FLOOR * rowwise_floor(self._equation, self._Z)
            self.exhausted = True

    def _solve(self) -> None:
        system, self._solved_order = self.system, len(self.basis)
        z = system.layout.redundantly(self._small_factor)
        if z is None:  # an undamped mode, which ADI will name
            self.residual, self.exhausted = 1.0, True
            return
        lifted = self.dual_states(z) if system.A.transposed else self.states(z)
        self._Z = Columns(system.layout, lifted)
        self.residual = checked_residual(self._equation, self._Z, 0)

    def _small_factor(self) -> Array | None:
        model, (B, C, Cv) = self.small, self.terms.split(self.terms.projected_ports)
        identity = np.eye(len(model.A))
        if self.system.A.transposed:
            return doubled_factor(model.A.T, identity, model.X.T @ C + (model.X @ model.A).T @ Cv)
        return doubled_factor(model.A, identity, model.F @ B)
