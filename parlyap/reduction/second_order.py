"""Second-order balanced truncation: a small symmetric M, D and K.

The basis is made of the displacements of the balanced states, each weighted by its Hankel singular
value. Projecting from both sides with it keeps symmetry and definiteness, and so stability. No
bound on the error is known.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg as sla

from parlyap.dense import TINY, Array
from parlyap.dense.response import schur_response
from parlyap.dense.svd import svd
from parlyap.notices import notify
from parlyap.reduction import Miss, Reduction, SecondOrderForm
from parlyap.reduction.balanced import converge_for, truncation
from parlyap.reduction.condensed import CondensedGramians
from parlyap.reduction.measurement import measured_error, search_grid
from parlyap.reduction.projection import with_stability
from parlyap.shifted.solver import ShiftedSolver

_LEAST_INERTIA = 1e-14  # of the largest; a massless shape gets this much, so that M is definite
_SIGNIFICANT = 1e-13  # of the heaviest direction of the weighted displacements
_MARGIN = 0.9  # of the tolerance, for an error that is only estimated


def second_order_truncation(
    gramians: CondensedGramians, solver: ShiftedSolver, order: int | None, tol: float | None
) -> Reduction:
    """Collective. The smallest model whose error is within ``tol``, of at most ``order``."""
    system, layout = gramians.system, gramians.system.layout
    converge_for(gramians, order and 2 * order, tol)
    if gramians.rank:
        q, model = layout.redundantly(_chosen, gramians, order, tol)
        model = replace(with_stability(system, model), V=gramians.basis.displacements(q))
        if not tol and q.shape[1] < (order or 0):
            notify(f"only {q.shape[1]} shapes carry the response, so that is the model's order")
    else:
        model = truncation(gramians, 1)
    made = solver.factorizations
    error = measured_error(system, solver, gramians.statics, model, gramians.surrogate())
    model = replace(model, error_measured=error, factorizations=made)
    if gramians.stop:
        return model.missing(gramians.stop)
    return model.missing(Miss.ERROR_ABOVE_TOLERANCE, error) if tol and error > tol else model


def _chosen(
    gramians: CondensedGramians, order: int | None, tol: float | None
) -> tuple[Array, Reduction]:
    """The model, and its shapes in the condensed basis."""
    structure, (K, _, _) = gramians.basis.model, gramians.basis.projected
    modes = structure.shapes[:, : structure.dynamic]
    snapshots = modes.T @ K @ gramians.shapes(gramians.rank)
    weights = np.tile(gramians.hankel.values[: gramians.rank], 2)
    U, values, _ = svd(snapshots * (weights / (np.linalg.norm(snapshots, axis=0) + TINY)))
    most = int(np.count_nonzero(values > _SIGNIFICANT * values[0]))
    most = min(order or most, most)
    inertias = np.maximum(structure.inertias, _LEAST_INERTIA * structure.inertias.max())
    surrogate = gramians.surrogate()
    grid = search_grid(surrogate.poles)
    full = surrogate.response(grid) + gramians.feedthrough
    for r in range(1 if tol else most, most + 1):
        # K is the identity in these coordinates, so the SVD gives the modes of the small model.
        _, periods, Yt = sla.svd(np.sqrt(inertias)[:, None] * U[:, :r], full_matrices=False)
        q = modes @ U[:, :r] @ Yt.T / periods
        model = _model(gramians, q, 1 / periods)
        small = schur_response(model.A, model.B, model.C, 1j * grid)
        if tol and np.linalg.norm(full - small, 2, axis=(1, 2)).max() <= _MARGIN * tol:
            break
    return q, model


def _model(gramians: CondensedGramians, q: Array, omega: Array) -> Reduction:
    """For shapes that make M the identity and K the squares of ω. Its state is [ω x; x']."""
    D = q.T @ gramians.basis.projected[1] @ q
    D, (B, C, Cv) = (D + D.T) / 2, (q.T @ port for port in gramians.basis.ports)
    A = np.block([[np.zeros_like(D), np.diag(omega)], [-np.diag(omega), -D]])
    form = SecondOrderForm(np.eye(len(D)), D, np.diag(omega**2), B, C.T, Cv.T)
    return Reduction(A, np.vstack([0 * B, B]), np.hstack([C.T / omega, Cv.T]), second_order=form)
