"""Low-rank ADI in residual form. With α = √(2 Re σ) and B⊥ = B at the start:

Zᵢ = αᵢ (A − σᵢE)⁻¹ B⊥        B⊥ ← B⊥ + αᵢ E Zᵢ        ‖R‖₂ = ‖B⊥ᵀ B⊥‖₂
"""

import numpy as np

from parlyap.dense import Array, kron
from parlyap.dense.modes import Modes
from parlyap.dense.sylvester import recombination, step_matrices, width
from parlyap.lyapunov.adi_analysis import open_directions, residual_modes
from parlyap.lyapunov.iteration import Iteration, Step
from parlyap.parallel.agree import redundantly
from parlyap.parallel.columns import Columns, combine
from parlyap.system import System


class Adi(Iteration):
    """Steps act on B⊥ U. U is the identity, unless directions that have converged are dropped."""

    def __init__(
        self, system: System, drop_converged: bool = False, definite: bool = False
    ) -> None:
        super().__init__(system)
        self.B_perp = system.B.copy(order="F")
        self.U = np.eye(system.m)
        self._gram = system.layout.inner(system.B, system.B) / (system.input_norm or 1)
        self._drop_converged, self._definite = drop_converged, definite

    def rhs(self, target: float) -> Array:
        if self._drop_converged:
            self.U = redundantly(self.system.comm, open_directions, self._gram, self.U, target)
        return combine(self.B_perp, self.U)

    def advance(self, sweep: list[complex], X: Array, target: float) -> None:
        k = self.U.shape[1]
        Z = combine(X, kron(recombination(sweep), np.eye(k)))
        for shift in sweep:
            Z_i, Z = np.hsplit(Z, [width(shift) * k])
            self.restore(Step(shift, Z_i, self.U, np.nan))
            if self.residual <= target:
                break

    def restore(self, step: Step) -> None:
        system, self.U = self.system, step.mix
        alpha = step_matrices(step.shift)[1][0, 0]  # the second half of a pair leaves B⊥ alone
        self.B_perp += combine(system.E @ step.block[:, : self.U.shape[1]], alpha * self.U.T)
        self._gram = system.layout.inner(self.B_perp, self.B_perp) / (system.input_norm or 1)
        finite = np.isfinite(self._gram).all()
        self.residual = system.comm.bcast(np.linalg.eigvalsh(self._gram)[-1] if finite else np.inf)
        self.steps.append(Step(step.shift, self.basis.append(step.block), self.U, self.residual))

    def factor(self) -> Columns:
        return self.basis

    def modes(self) -> Modes:
        return residual_modes(self.system, self.steps, self.B_perp, self._gram, self._definite)
