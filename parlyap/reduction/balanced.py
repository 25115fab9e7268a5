"""Square-root balanced truncation: with ``Z_oᵀ E Z_c = U Σ Yᵀ``, V = Z_c Y Σ^−½, W = Z_o U Σ^−½."""

from dataclasses import replace

import numpy as np

from parlyap.dense.svd import svd
from parlyap.errors import InputError
from parlyap.lyapunov.adi import Adi
from parlyap.lyapunov.gramian import USABLE_FLOOR, Settings, gramians
from parlyap.parallel.agree import redundantly
from parlyap.reduction import Reduction
from parlyap.reduction.projection import project
from parlyap.shifts.plan import Plan

_ROUNDING_LEVEL = 1e-14
_UNSEEN_PER_TOL = 30


class Balancing:
    """Both Gramians, from one set of factorisations, and the Hankel singular values."""

    def __init__(self, plan: Plan, settings: Settings) -> None:
        """Collective."""
        self._plan, self._tol, system = plan, settings.tol, plan.system
        Ct = system.outputs("balancing")
        sides = [Adi(side, True, plan.solver.definite) for side in (system, system.dual())]
        allowed = _UNSEEN_PER_TOL * settings.tol
        settings = replace(settings, compress=False, excess=lambda: _unseen(*sides) / allowed)
        self._P, self._Q = gramians(plan, sides, settings)
        unseen = 0.0 if self._P.dense else _unseen(*sides)
        self.h2_norm = float(np.linalg.norm(self._P.Z.inner(Ct)))
        with plan.clock("balancing"):
            product = system.E.projected(self._Q.Z, self._P.Z)
            self._U, self.hsv, self._Yt = redundantly(system.comm, svd, product)
        self.residual = max(self._P.residual, self._Q.residual, unseen / _UNSEEN_PER_TOL)
        self._resolution = np.clip(self.residual, _ROUNDING_LEVEL, 0.5) * self.hsv.max(initial=0)
        self.rank = int(np.count_nonzero(self.hsv > self._resolution))
        self.obstacle = self._P.objection or self._Q.objection
        if unseen > max(allowed, USABLE_FLOOR) and not self.obstacle:
            self.obstacle = f"the Gramians miss {unseen:.0e} of ‖G‖² in H2: rescale the model"

    def truncation(self, order: int) -> Reduction:
        """Collective. Of at most the numerical rank."""
        if not self.rank:
            raise InputError("no input reaches an output, so G(s) = D: there is nothing to reduce")
        if order > self.rank:
            self._plan.notices.add(
                f"order {order} is above the numerical rank: only {self.rank} Hankel singular "
                f"values stand out from the Gramians' error, so the model has order {self.rank}"
            )
        r = min(order, self.rank)
        scale = self.hsv[:r] ** -0.5
        with self._plan.clock("balancing"):
            V, W = self._P.Z @ (self._Yt[:r].T * scale), self._Q.Z @ (self._U[:, :r] * scale)
            return project(self._plan.system, V, W)

    def reduced(self, order: int | None, tol: float | None) -> Reduction:
        """Collective. The smallest model whose bound is within ``tol``, of at most ``order``."""
        bounds = 2 * np.append(np.cumsum(self.hsv[::-1])[::-1], 0)
        if tol is not None:
            enough = min(max(int(np.argmax(bounds <= tol)), 1), self.rank)
            order = min(order or enough, enough)
        model = self.truncation(order or 1)
        r, obstacle = len(model.A), self.obstacle
        bound = float(max(bounds[r], self._resolution, self._tol * self.hsv[0]))
        if tol is not None and bound > tol:
            limited = r < self.rank and tol >= self._tol * self.hsv[0]
            cause = "raise the order" if limited else "the Gramians resolve nothing smaller"
            obstacle = (
                obstacle or f"the error bound {bound:.2e} at order {r} exceeds {tol:g}: {cause}"
            )
        self._plan.notices.add(
            f"the error bound rests on approximate Gramians, with residual {self.residual:.1e}"
        )
        return replace(model, hsv=self.hsv, error_bound=bound, obstacle=obstacle)


def _unseen(primal: Adi, dual: Adi) -> float:
    """Collective. The share of ‖G‖² in H2 that one Gramian lacks, as the other one sees it.

    A residual is blind to a weak input that the outputs magnify. This depends on no units.
    """
    shares = [0.0]
    for one, other in ((primal, dual), (dual, primal)):
        left, whole = (np.sum(other.basis.inner(B) ** 2) for B in (one.B_perp, one.system.B))
        shares.append(left / whole if whole else 0.0)
    return primal.system.comm.bcast(float(np.nan_to_num(max(shares), nan=1.0)))
