"""The angle θ between ADI's oblique projection and the orthogonal one onto the same space."""

import numpy as np
import scipy.linalg as sla

from parlyap.dense import Array
from parlyap.equations.adi import Adi
from parlyap.equations.arnoldi import Arnoldi
from parlyap.notices import show_progress
from parlyap.parallel.orthogonal import ONLY_ROUNDING
from parlyap.shifted.solver import ShiftedSolver
from parlyap.systems.state_space import StateSpace


def obliqueness(system: StateSpace, solver: ShiftedSolver, shifts: list[complex]) -> float:
    """Collective. The largest angle between B⊥ and ``B⊥,EV = (I − Π) B``, Π = E V (Vᵀ E V)⁻¹ Vᵀ.

    Z soon loses rank and (I − Π) B cancels, so V comes from rational Arnoldi and the span of
    B⊥,EV from (I − Π) A V, which is the same and does not shrink as the iteration converges.
    """
    if not shifts:
        return 0.0
    adi, arnoldi, transposed = Adi(system), Arnoldi(system), system.A.transposed
    inputs = arnoldi.continuation.shape[1]
    for sweep in solver.sweeps(shifts):
        show_progress("computing the obliqueness", share=len(adi.steps) / len(shifts))
        X, Y = solver.solve(sweep, [(adi.rhs(0), transposed), (arnoldi.continuation, transposed)])
        adi.advance(sweep, X, -1)
        arnoldi.extend(sweep, Y)
    V, A, E = arnoldi.V, system.A, system.E
    image = A @ (V @ np.random.default_rng(0).standard_normal((len(V), inputs)))
    size = system.layout.column_norms(image).max()
    E_q = E.projected(V, V)
    for _ in range(2):
        image -= E @ (V @ system.layout.redundantly(np.linalg.lstsq, E_q, V.inner(image), None)[0])
    if system.layout.column_norms(image).max() <= ONLY_ROUNDING * size:
        return 0.0  # the space is invariant, and every projection onto it is the same
    R = system.layout.r_factor(np.hstack([image, adi.B_perp]))
    return system.layout.redundantly(_largest_angle, R[:, :inputs], R[:, inputs:])


def _largest_angle(X: Array, Y: Array) -> float:
    return float(sla.subspace_angles(X, Y).max()) if Y.any() else 0.0
