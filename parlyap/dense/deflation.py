"""The constraints of a small pencil of any index, from its infinite deflating subspaces.

Wong's sequence W₀ = {0}, Wₖ₊₁ = {x: E x ∈ A Wₖ} grows to the right subspace W in as many steps as
the index. The transposed pencil gives the left one, L. On them, sE − A is (Lᵀ A W) (sN − I) with a
nilpotent N, whose inverse is a polynomial in s.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as sla

from parlyap.dense import EPS, Array
from parlyap.dense.doubling import spectral_radius
from parlyap.dense.svd import svd

_NULL = 100 * EPS  # times √n: a singular value of the equilibrated E that counts as zero
_RUIZ_SWEEPS = 8  # of equilibration; each takes the root of what is uneven
_ROUNDING = 1e-8  # a decomposition by ranks keeps about half the digits


@dataclass(frozen=True)
class Deflation:
    H: Array
    """The coefficient of 1/s in (sE − A)⁻¹ at infinity."""
    W: Array
    N: Array
    R: Array
    """The polynomial part of (sE − A)⁻¹ is −W (I + sN + s²N² + …) R."""
    E: Array
    units: Array
    """A column: those of the states in which E is even."""
    rate: float
    """About the size of the largest finite eigenvalue."""
    index: int

    def feedthrough(self, B: Array, C: Array) -> Array:
        return -(C @ self.W) @ (self.R @ B)

    def grows(self, B: Array, C: Array) -> bool:
        """Whether a power of s shows beside the rest of G, where the finite spectrum ends."""
        states = np.linalg.norm(self.H @ B / self.units, axis=0)
        outputs = np.linalg.norm(C @ self.H @ self.E * self.units.T, axis=1)
        rest = abs(self.feedthrough(B, C)) + np.outer(outputs, states) / self.rate
        X: Array = self.R @ B
        Y = C @ self.W
        rounding = _NULL * np.outer(np.linalg.norm(Y, axis=1), np.linalg.norm(X, axis=0))
        for _ in range(1, self.index):
            X = self.rate * self.N @ X
            rounding = rounding * self.rate * np.linalg.norm(self.N)
            if (abs(Y @ X) > _ROUNDING * rest + rounding).any():  # each channel has its own units
                return True
        return False


def deflation(A: Array, E: Array, left: Array, right: Array) -> Deflation | None:
    """For a regular pencil. None if the ranks that decide it are not clear.

    ``left`` and ``right`` are a column and a row of factors that undo its units.
    """
    left, right = _equilibration(A, E, left, right)
    unscaled_E = E
    A, E = (np.asarray(left * M * right) for M in (A, E))
    (W, index), (L, _) = _infinite_subspace(A, E), _infinite_subspace(A.T, E.T)
    if W.shape != L.shape or not index:
        return None
    try:
        R = np.linalg.solve(L.T @ A @ W, L.T)
        infinite = A @ W @ R  # the left projector onto the infinite eigenvalues
        H = np.linalg.solve(E + infinite @ A / abs(A).max(), np.eye(len(A)) - infinite)
    except np.linalg.LinAlgError:
        return None
    with np.errstate(all="ignore"):  # all finite eigenvalues may be zero
        rate = spectral_radius(H.__matmul__, A) if W.shape[1] < len(A) else float(abs(A).max())
    H, N = right.T * H * left.T, R @ E @ W
    return Deflation(
        H, right.T * W, N, R * left.T, unscaled_E, right.T, rate if rate > 0 else 1.0, index
    )


def _equilibration(A: Array, E: Array, left: Array, right: Array) -> tuple[Array, Array]:
    """A column and a row of factors. Where E is zero, they make A's entries of like size."""

    def even_out(M: Array, rows: Any, columns: Any, size: float) -> None:
        for _ in range(_RUIZ_SWEEPS):
            scaled: Array = abs(left * M * right) / size
            for axis, factors, chosen in zip((1, 0), (left, right), [rows, columns], strict=True):
                sizes = scaled.max(axis=axis, keepdims=True)
                factors[...] = factors / np.sqrt(np.where(chosen & (sizes > 0), sizes, 1))

    rows, columns = (np.count_nonzero(E, axis=k, keepdims=True) > 0 for k in (1, 0))
    even_out(E, rows, columns, 1.0)
    even_out(A, ~rows, ~columns, float(abs(left * A * right * rows * columns).max()) or 1.0)
    return left, right


def _infinite_subspace(A: Array, E: Array) -> tuple[Array, int]:
    W, index = np.zeros((len(A), 0)), 0
    while True:
        Q = sla.qr(A @ W, mode="economic")[0] if index else W
        _, values, Vt = svd(E - Q @ (Q.T @ E))
        larger = Vt[values <= _NULL * len(A) ** 0.5].T
        if larger.shape[1] <= W.shape[1]:
            return W, index
        W, index = larger, index + 1
