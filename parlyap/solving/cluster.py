"""The invariant subspaces of a few eigenvalues that lie together, by subspace iteration.

It finds all copies of a multiple eigenvalue, such as rigid modes, at once. A shift next to a
defective eigenvalue loses all of its chain but the eigenvector, so the shift moves away until both
subspaces are invariant and fit each other.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as sla

from parlyap.dense import EPS, TINY, Array
from parlyap.parallel.columns import combine
from parlyap.shifted.accurate import solved
from parlyap.shifted.factorization import SingularShift
from parlyap.shifted.solver import ShiftedSolver
from parlyap.systems.state_space import StateSpace

_SUBSPACE_SIZES = (8, 32, 128)  # vectors of the iteration; more while a cluster fills them
# The least ratio between the distances of the next eigenvalue and of the cluster from the shift,
# and the iterations that it takes. A shift that has moved away sees a smaller gap.
_NEAR, _FAR = (20, 8), (3, 24)
_RETREAT = 8  # of the shift's distance from the cluster, at each further attempt
_GOOD, _USABLE = 1e-10, 1e-6  # errors at which the attempts end, and at which one is of any use


@dataclass(frozen=True)
class Cluster:
    V: Array
    W: Array
    """Real bases of the right and the left subspace, with Wᵀ E V = I."""
    A: Array
    """Wᵀ A V."""
    error: float
    """The relative residual of the subspaces, over the cosine between them."""
    distance: float
    """Of the shift from the cluster."""

    @property
    def is_stable(self) -> bool:
        """By the mean of the eigenvalues, which is accurate even where none of them is."""
        return bool(np.trace(self.A) / len(self.A) < -self.error * np.linalg.norm(self.A))


def cluster_near(
    system: StateSpace, solver: ShiftedSolver, value: complex, distance: float, farthest: float
) -> Cluster | None:
    """Collective. From shifts at least ``distance`` to the right of the value. None if unclear."""
    best, (gap, iterations) = None, _NEAR
    while True:
        shift = complex(value.real + distance, abs(value.imag) * (abs(value.imag) > distance))
        try:
            bases = _bases(system, solver, shift, gap, iterations)
        except SingularShift:
            bases = []
        solver.keep_only([])
        found = _judged(system, bases, distance) if bases else None
        if found and best and found.error > best.error / 2:
            return best  # the subspaces are as good as their condition allows
        best = found or best
        if (best and best.error <= _GOOD) or distance > farthest:
            return best
        distance, (gap, iterations) = distance * _RETREAT, _FAR


def _bases(
    system: StateSpace, solver: ShiftedSolver, shift: complex, gap: float, iterations: int
) -> list[Array]:
    """Orthonormal in the system's scales. There are none if no gap shows."""
    layout = system.layout
    room = system.dimension
    sides = [(system.E, system.scales.right), (system.E.T, system.scales.left)]

    def iterated(side: int, size: int) -> tuple[Array, Array]:
        (E, units), X = sides[side], layout.random(size, seed=13)
        for _ in range(iterations):
            X = layout.orthonormalized(X)
            X, before = solved(solver, shift, E @ (units * X), E.transposed) / units, X
            if not np.isfinite(layout.norm(X)):
                raise SingularShift(shift)
        return before, layout.inner(before.conj(), X)

    for size in sorted({min(block, room) for block in _SUBSPACE_SIZES}):
        right = iterated(0, size)
        if count := layout.redundantly(_count_before_gap, right[1], gap, size == room):
            break
    else:
        return []
    bases = []
    for X, H in (right, iterated(1, size)):
        X = X @ layout.redundantly(_dominant_subspace, H, count)
        bases.append(np.hstack([X.real, X.imag]) if shift.imag else X)
    return [layout.orthonormalized(X) for X in bases] if bases[0].shape[1] <= room else []


def _judged(system: StateSpace, bases: list[Array], distance: float) -> Cluster | None:
    layout, A, E, scales = system.layout, system.A, system.E, system.scales
    V, W = scales.right * bases[0], scales.left * bases[1]
    cosines = layout.inner(bases[1], layout.orthonormalized(scales.left * (E @ V)))
    cosine = float(layout.redundantly(sla.svdvals, cosines)[-1])
    if not cosine * _USABLE > EPS:
        return None
    W = combine(W, layout.redundantly(np.linalg.inv, layout.inner(W, E @ V)).T)
    small, residual = layout.inner(W, A @ V), EPS
    for M, N, X, S, units in ((A, E, V, small, scales.left), (A.T, E.T, W, small.T, scales.right)):
        terms = M.magnitudes_times(abs(X)) + N.magnitudes_times(abs(X)) * (abs(S).max() + distance)
        defect = M @ X - combine(N @ X, S)
        residual = max(residual, layout.norm(units * defect) / layout.norm(units * terms))
    error = layout.max(np.array([residual / cosine]))
    return Cluster(V, W, small, error, distance) if error <= _USABLE else None


def _count_before_gap(H: Array, gap: float, complete: bool) -> int:
    sizes = np.sort(abs(np.linalg.eigvals(H)))[::-1]
    gaps = np.flatnonzero(sizes[:-1] >= gap * sizes[1:])
    return int(gaps[0]) + 1 if gaps.size else len(H) if complete else 0


def _dominant_subspace(H: Array, count: int) -> Array:
    sizes = np.append(np.sort(abs(np.linalg.eigvals(H)))[::-1], TINY)
    cut = np.sqrt(sizes[count - 1] * max(sizes[count], sizes[count - 1] / _NEAR[0] ** 2))
    try:
        if np.iscomplexobj(H):
            return sla.schur(H, "complex", sort=lambda value: abs(value) > cut)[1][:, :count]
        return sla.schur(H, sort=lambda x, y: np.hypot(x, y) > cut)[1][:, :count]
    except np.linalg.LinAlgError:  # too sensitive to be sorted; the check rejects what is wrong
        return sla.schur(H)[1][:, :count]
