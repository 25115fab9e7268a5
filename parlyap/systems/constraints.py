"""The algebraic constraints of a sparse pencil, from the expansion at infinity

    (sE − A)⁻¹ = … + s H₁ + H₀ + H / s + …,

in which H stands in for E⁻¹: E H and H E project onto the finite eigenvalues' subspaces.

Differentiating the constraints gives L(s) (sE − A) R(s) = Q(s) = J + Q₁ / s + … with a regular J.
Then (sE − A)⁻¹ = R Q⁻¹ L, and each power of s takes one solve with J.
"""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import ExitStack
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from parlyap.dense import NEGLIGIBLE, Array
from parlyap.dense.conditioning import refined
from parlyap.parallel.matrix import SparseMatrix
from parlyap.parallel.root import made_on_root
from parlyap.parallel.rows import identity_rows
from parlyap.shifted.inverse import Inverse, SingularMatrix, factorized
from parlyap.systems.differentiation import Factors, differentiated
from parlyap.systems.scaling import pencil_scales

Series = dict[int, Array]
"""Blocks by their powers of s. Those that are left out are zero."""
Polynomial = dict[int, SparseMatrix]


class SparseConstraints:
    """Collective throughout. Raises ``SingularMatrix`` if J is singular."""

    def __init__(self, A: SparseMatrix, E: SparseMatrix, factors: Factors) -> None:
        """A and E are as stored, and ``factors`` holds this rank's rows."""
        self._A, self._E, self._factors = A, E, factors
        self._degree = sum(max(k for name, k in factors if name == side) for side in "LR")
        """No higher power of s is in the expansion."""
        self._resources = ExitStack()
        self._held: tuple[dict[str, Polynomial], Inverse] | None = None
        self._factorization()

    @cached_property
    def index(self) -> int:
        if self._degree < 1:
            return 1
        probes, scales = self._A.layout.random(2, seed=9), pencil_scales(self._A, self._E)
        return 1 + self._growth(probes[:, :1] / scales.left, probes[:, 1:] / scales.right)

    def inverse(self, B: Array, transposed: bool, rough: bool = False) -> Array:
        """H B, or Hᵀ B."""
        return self._expansion(B, transposed, -1, refine=not rough)[-1]

    def feedthrough(self, B: Array, Ct: Array) -> Array:
        """C H₀ B."""
        return self._A.layout.inner(Ct, self._expansion(B, False, 0)[0])

    def grows(self, B: Array, Ct: Array) -> bool:
        return self._growth(B, Ct) > 0

    def release(self) -> None:
        """Free the factorisation of J until it is needed again."""
        self._resources.close()
        self._held = None

    def _growth(self, B: Array, Ct: Array) -> int:
        """The highest power k for which C Hₖ B is more than rounding errors, or 0.

        The error of C X(s) is Y(s)ᵀ times the defect of X(s), where Y(s) = (sE − A)⁻ᵀ Cᵀ.
        """
        A, E, top, inner = self._A, self._E, self._degree, self._A.layout.inner
        if top < 1:
            return 0
        X, Y = self._expansion(B, False, -top), self._expansion(Ct, True, -top)
        X[top + 1], defects = np.zeros_like(B), {}
        for k in range(1 - top, top + 2):
            terms = E.magnitudes_times(abs(X[k - 1])) + A.magnitudes_times(abs(X[k]))
            defects[k] = NEGLIGIBLE * terms + 2 * abs(E @ X[k - 1] - A @ X[k] - (k == 0) * B)
        for k in range(top, 0, -1):
            error = sum(inner(abs(Y[k - j]), d) for j, d in defects.items() if k - j in Y)
            if (abs(inner(Ct, X[k])) > error).any():
                return k
        return 0

    def _expansion(self, B: Array, transposed: bool, lowest: int, refine: bool = True) -> Series:
        """Hₖ B or Hₖᵀ B, down to the power ``lowest``. The projected B defines the equation."""
        polynomials, inverse = self._factorization()
        first, Q, last = (
            {k: M.T if transposed else M for k, M in polynomials[name].items()}
            for name in ("RQL" if transposed else "LQR")
        )
        solve, zero = partial(inverse.solve, transposed=transposed), np.zeros_like(B)

        def product(P: Polynomial, X: Series, k: int) -> Array:
            return sum((M @ X[k - j] for j, M in P.items() if k - j in X), zero)

        Y: Series = {}
        for k in range(max(first), lowest - max(last) - 1, -1):
            rest = product(first, {0: B}, k) - product(Q, Y, k)
            if not self._A.layout.all(rest == 0):
                Y[k] = refined(Q[0], solve, rest) if refine else solve(rest)
        return {k: product(last, Y, k) for k in range(lowest, max(self._degree, 0) + 1)}

    def _factorization(self) -> tuple[dict[str, Polynomial], Inverse]:
        if self._held is None:
            polynomials: dict[str, Polynomial] = defaultdict(dict)
            with ExitStack() as made:
                for (name, k), rows in self._factors.items():
                    polynomials[name][k] = made.enter_context(SparseMatrix(self._A.layout, rows))
                inverse = factorized(polynomials["Q"][0], polynomials["terms"].get(0))
                self._held = polynomials, made.enter_context(inverse)
                self._resources = made.pop_all()
        return self._held


class _ZeroConstraints(SparseConstraints):
    def inverse(self, B: Array, transposed: bool, rough: bool = False) -> Array:
        """The rough one takes one solve. It is like H on the part that is not algebraic."""
        if not rough:
            return super().inverse(B, transposed)
        polynomials, inverse = self._factorization()
        rows, columns = polynomials["L"].get(0), polynomials["R"].get(-1)
        if not (rows and columns):
            return np.zeros_like(B)
        first, last = (columns, rows) if transposed else (rows, columns)
        return last @ inverse.solve(first @ B, transposed)


def sparse_constraints(A: SparseMatrix, E: SparseMatrix) -> SparseConstraints | None:
    """Collective. Those of index 1 and 2 that show as zero rows or columns of E.

    It takes all zero rows and the columns that fit them, or else the other way round.
    """
    rows, columns = ((M.row_sizes() == 0)[:, None].astype(float) for M in (E, E.T))
    if not A.layout.count(rows + columns):
        return None
    choices = [(rows, columns * (A.T.magnitudes_times(rows) == 0))]
    if not A.layout.all(choices[0][1] == columns):
        choices.append((rows * (A.magnitudes_times(columns) == 0), columns))
    attempts = (_with_zeros_differentiated(A, E, r, c) for r, c in choices)
    return _first_regular(_ZeroConstraints, A, E, attempts)


def hidden_constraints(A: SparseMatrix, E: SparseMatrix) -> SparseConstraints | None:
    """Collective. Those of any index and form, for which rank 0 holds A and E."""
    attempts = made_on_root(A.layout, differentiated, A.local(), E.local())
    return _first_regular(SparseConstraints, A, E, attempts)


def _first_regular(
    kind: type[SparseConstraints], A: SparseMatrix, E: SparseMatrix, attempts: Iterable[Factors]
) -> SparseConstraints | None:
    for factors in attempts:
        try:
            return kind(A, E, factors)
        except SingularMatrix:
            continue
    return None


def _with_zeros_differentiated(A: SparseMatrix, E: SparseMatrix, r: Array, c: Array) -> Factors:
    """r and c are columns of zeros and ones, which mark zero rows and columns with A[r, c] = 0."""

    def part(left: Array, right: Array) -> sp.csr_matrix:
        with A.scaled(left, right) as scaled:
            return scaled.local()

    factors = {("Q", 0): E.local() - part(r, 1 - c) - part(1 - r, c), ("Q", -1): part(r - 1, 1 - c)}
    for key, mask in {("L", 0): 1 - r, ("L", 1): r, ("R", -1): 1 - c, ("R", 0): c}.items():
        if A.layout.count(mask):
            factors[key] = identity_rows(A.layout)
            factors[key].data *= mask[:, 0]
    for rows in factors.values():
        rows.eliminate_zeros()
    return factors
