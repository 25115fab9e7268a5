"""A factor of a small Gramian of full rank, by the squared Smith iteration.

One cycle of ADI gives Z with ``P = Z Zᵀ + Φ P Φᵀ``, where Φ is the product of the Cayley transforms
``(A − σE)⁻¹ (A + σE)``. Replacing Z by [Z, Φ Z] and Φ by Φ² then doubles the number of cycles.

Each time scale has a shift of its own. So slow modes keep their relative accuracy, which a Schur
form of E⁻¹A would lose to the fast ones.

Squaring Φ loses the square of the digits that cancel in it, as they do in a companion form. In the
basis of a factor of P, Φ is a contraction and nothing cancels. A rough factor is enough for that.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg as sla

from parlyap.dense import EPS, Array
from parlyap.dense.compensated import product

_SHIFTS_PER_DECADE = 1
_POWER_STEPS = 12  # find an end of the spectrum to well within a decade
_MAX_DOUBLINGS = 45  # enough for damping ratios down to 1e-12
_VANISHED = 1e-9  # of Φ, since P lacks its square
_DIVERGED = 1e100
# Cancellation in Φ² up to which P keeps ten digits, and from which it keeps none.
_MILD, _RUINOUS = 1e3, 1e8
_LEAST_REACH = 1e-6  # a basis takes every state to be reached this much, so that it is invertible
_MAX_PASSES = 6  # each takes up to eight digits out of the cancellation


class _Doubling(NamedTuple):
    Z: Array
    converged: bool
    cancellation: float


def doubled_factor(A: Array, E: Array, B: Array, H: Array | None = None) -> Array | None:
    """Z of at most n columns, or None if Φ does not vanish, as for an unstable pencil.

    For a singular E, H is its inverse on the subspace of the finite eigenvalues, and B lies there.
    """
    found = _doubled(A, E, B, H)
    if found.cancellation > _MILD and H is None and (basis := contractive_basis(A, E, B)):
        Wt, V = basis
        found = _doubled(product(Wt, A, V), product(Wt, E, V), product(Wt, B))
        return product(V, found.Z) if found.converged else None
    return found.Z if found.converged else None


def doubled_factors(A: Array, B: Array, C: Array) -> tuple[Array, Array] | None:
    """Of both Gramians of a model with E = I."""
    Z_c = doubled_factor(A, np.eye(len(A)), B)
    Z_o = None if Z_c is None else doubled_factor(A.T, np.eye(len(A)), C.T)
    return None if Z_c is None or Z_o is None else (Z_c, Z_o)


def contractive_basis(A: Array, E: Array, B: Array) -> tuple[Array, Array] | None:
    """Wᵀ and V for which nothing cancels in (Wᵀ A V, Wᵀ E V), and Wᵀ E V is about I.

    None if the pencil needs no other basis, or is not stable.
    """
    Wt = V = np.eye(len(A))
    A_new, E_new, B_new = A, E, B
    for passes in range(_MAX_PASSES + 1):
        Z, converged, cancellation = _doubled(A_new, E_new, B_new, reach=_LEAST_REACH)
        if cancellation <= _MILD or not np.isfinite(Z).all():
            return (Wt, V) if passes and converged else None
        try:
            # States that are sorted from fast to slow keep the slow poles' digits.
            Q = sla.qr(np.linalg.solve(E_new @ Z, A_new @ Z).T, pivoting=True)[0]
            Wt, V = Q.T @ np.linalg.solve(E_new @ Z, Wt), V @ Z @ Q
        except (np.linalg.LinAlgError, ValueError):
            return None
        A_new, E_new, B_new = product(Wt, A, V), product(Wt, E, V), product(Wt, B)
    return None


def _doubled(A: Array, E: Array, B: Array, H: Array | None = None, reach: float = 0) -> _Doubling:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", sla.LinAlgWarning)
        low = 1 / spectral_radius(_inverse(A), E)
        high = spectral_radius(_inverse(E) if H is None else H.__matmul__, A)
        if not 0 < low * high < np.inf:
            return _Doubling(B, False, 0)
        count = 1 + int(_SHIFTS_PER_DECADE * abs(np.log10(high / low)) + 0.5)
        Z, Phi = _adi_cycle(A, E, B, np.geomspace(high, low, count))
        if H is not None:
            Phi = H @ E @ Phi @ H @ E  # or it would stay the identity on the infinite eigenvalues
        if reach:
            sizes = np.linalg.norm(Z, axis=1)
            Z = np.hstack([Z, reach * np.diag(np.where(sizes > 0, sizes, sizes.max() or 1))])
        cancellation = 0.0
        for _ in range(_MAX_DOUBLINGS):
            size, terms = abs(Phi).max(), Phi * Phi.T  # of the trace of Φ², whatever the units
            cancellation = max(
                cancellation, abs(terms).sum(axis=1).max() / max(abs(terms.sum()), 1)
            )
            if not _VANISHED <= size < _DIVERGED or (reach and cancellation > _RUINOUS):
                break
            Z, Phi = narrowed(np.hstack([Z, Phi @ Z])), Phi @ Phi
        return _Doubling(narrowed(Z), bool(size < _VANISHED), cancellation)


def narrowed(Z: Array) -> Array:
    """A factor of the same Z Zᵀ with no more columns than rows. Each row keeps its accuracy."""
    if Z.shape[1] <= len(Z):
        return Z
    heavy_first = np.argsort(-np.linalg.norm(Z, axis=0), kind="stable")
    return sla.qr(Z.T[heavy_first], mode="r", check_finite=False)[0][: len(Z)].T


def _adi_cycle(A: Array, E: Array, B: Array, shifts: Array) -> tuple[Array, Array]:
    blocks, Phi = [], np.eye(len(A))
    for shift in shifts:
        solve, alpha = _inverse(A - shift * E), np.sqrt(2 * shift)
        blocks.append(alpha * solve(B))
        B = B + alpha * E @ blocks[-1]
        Phi = Phi + 2 * shift * solve(E @ Phi)
    return np.hstack(blocks), Phi


def _inverse(M: Array) -> Callable[[Array], Array]:
    sizes = abs(M).max(axis=1, keepdims=True)
    factors = sla.lu_factor(M / sizes, check_finite=False)
    pivots = np.einsum("ii->i", factors[0])
    pivots[pivots == 0] = EPS  # M may only look singular in this basis
    return lambda X: sla.lu_solve(factors, X / sizes, check_finite=False)


def spectral_radius(solve: Callable[[Array], Array], M: Array) -> float:
    """About the spectral radius of x ↦ solve(M x), by the power method."""
    growth = []
    x = np.random.default_rng(0).standard_normal((len(M), 1))
    for _ in range(_POWER_STEPS):
        x = solve(M @ x)
        growth.append(np.linalg.norm(x))
        x /= growth[-1]
    return np.exp(np.mean(np.log(growth[_POWER_STEPS // 2 :])))
