"""Solvers that build on another: for a term of low rank, for a subspace, or for more digits."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from parlyap.dense import EPS, Array
from parlyap.parallel.columns import combine
from parlyap.parallel.layout import Layout
from parlyap.parallel.matrix import SparseMatrix
from parlyap.shifted.accurate import by_shift, corrections, side_by_side
from parlyap.shifted.solver import ShiftedSolver, Side


def woodbury(layout: Layout, sweep: Sequence[complex], X: Array, F: Array) -> Array:
    """Collective. The solves with A − K Fᵀ − σE for B, from those with A − σE for [B, K]."""
    solutions, k = [], F.shape[1]
    for both in by_shift(sweep, X):
        seen = layout.inner(F, both)
        mix = layout.redundantly(feedback_mix, seen[:, -k:], seen[:, :-k])
        solutions.append(both[:, :-k] + combine(both[:, -k:], mix))
    return side_by_side(sweep, solutions)


def feedback_mix(loop: Array, signal: Array) -> Array:
    """(I − loop)⁻¹ signal."""
    try:
        return np.linalg.solve(np.eye(len(loop)) - loop, signal)
    except np.linalg.LinAlgError:  # the shift is a pole of the closed loop
        return signal / np.finfo(float).eps


class UpdatedMatrix(SparseMatrix):
    """A − K Fᵀ, on A's storage. It can only multiply."""

    def __init__(self, A: SparseMatrix, K: Array, F: Array) -> None:
        vars(self).update(vars(A))
        self._A, self.K, self.F = A, K, F
        self.diagonal = A.diagonal - (K * F).sum(axis=1)

    @property
    def T(self) -> "UpdatedMatrix":
        return UpdatedMatrix(self._A.T, self.F, self.K)

    def __matmul__(self, X: Array) -> Array:
        return self._A @ X - self.K @ self.layout.inner(self.F, X)

    def magnitudes_times(self, X: Array) -> Array:
        return self._A.magnitudes_times(X) + abs(self.K) @ self.layout.inner(abs(self.F), X)

    def row_sizes(self) -> Array:
        return self.magnitudes_times(np.ones((self.layout.n_local, 1)))[:, 0]

    def is_symmetric(self) -> bool:
        return False


class _Wrapper:
    """A ``ShiftedSolver`` that leaves all but ``solve`` to another one."""

    def __init__(self, solver: ShiftedSolver) -> None:
        self._solver = solver

    def __getattr__(self, name: str) -> Any:
        return getattr(self._solver, name)

    @property
    def factorizations(self) -> int:
        return self._solver.factorizations

    @factorizations.setter
    def factorizations(self, count: int) -> None:
        self._solver.factorizations = count


class UpdatedSolver(_Wrapper):
    """For an ``UpdatedMatrix`` in place of A."""

    def __init__(self, solver: ShiftedSolver, A: UpdatedMatrix) -> None:
        super().__init__(solver)
        self._A = A

    def solve(
        self, sweep: Sequence[complex], sides: Sequence[Side], rtols: Sequence[Array] | None = None
    ) -> list[Array]:
        matrices = [self._A if flag == self._A.transposed else self._A.T for _, flag in sides]
        wider = [
            (np.hstack([B, A.K]), A.transposed) for (B, _), A in zip(sides, matrices, strict=True)
        ]
        solutions = zip(matrices, self._solver.solve(sweep, wider), strict=True)
        return [woodbury(A.layout, sweep, X, A.F) for A, X in solutions]


class DeflatedSolver(_Wrapper):
    """Keeps all solves out of the invariant subspaces V and W, for which Wᵀ E V = I."""

    def __init__(self, solver: ShiftedSolver, E: SparseMatrix, V: Array, W: Array) -> None:
        super().__init__(solver)
        self._layout, self._transposed = E.layout, E.transposed
        self._bases = [(V, E @ V), (W, E.T @ W)]

    def solve(
        self, sweep: Sequence[complex], sides: Sequence[Side], rtols: Sequence[Array] | None = None
    ) -> list[Array]:
        inner, projected, bases = self._layout.inner, [], []
        for B, transposed in sides:
            (V, EV), (W, EW) = self._bases[:: 1 if transposed == self._transposed else -1]
            projected.append((B - combine(EV, inner(W, B)), transposed))
            bases.append((V, EW))
        solutions = zip(bases, self._solver.solve(sweep, projected, rtols), strict=True)
        return [X - combine(V, inner(EW, X)) for (V, EW), X in solutions]


class RefinedSolver(_Wrapper):
    """Its solutions are right to their last digit, if the other solver's have a first one."""

    def __init__(self, solver: ShiftedSolver, A: SparseMatrix, E: SparseMatrix) -> None:
        super().__init__(solver)
        self._pencils = {A.transposed: (A, E), not A.transposed: (A.T, E.T)}
        self.error = 0.0
        """The largest relative one that refinement has had to leave."""

    def solve(
        self, sweep: Sequence[complex], sides: Sequence[Side], rtols: Sequence[Array] | None = None
    ) -> list[Array]:
        return [
            side_by_side(sweep, list(map(partial(self._refined, *side), sweep, by_shift(sweep, X))))
            for side, X in zip(sides, self._solver.solve(sweep, sides), strict=True)
        ]

    def _refined(self, B: Array, transposed: bool, shift: complex, X: Array) -> Array:
        before = 1.0
        for change, size in corrections(self._solver, *self._pencils[transposed], shift, B, X):
            if size < before:
                X = X + change
            if size * size < EPS * before:  # the next would not show
                return X
            before = size
        self.error = max(self.error, size)
        return X
