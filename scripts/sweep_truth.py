"""The sweep's referee. It uses nothing of parlyap, and gives each figure with its uncertainty."""

from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from sweep_models import Array, Model

EPS, LONG_EPS = float(np.finfo(float).eps), float(np.finfo(np.longdouble).eps)
SAFETY = 4  # the uncertainties are estimates, not bounds
KRYLOV_STEPS = 20  # the extreme eigenvalues of a residual stand well apart
POWER_STEPS = 30  # the spectrum's ends are needed to within BAND_MARGIN only
BAND_MARGIN = 5
REFINEMENTS = 6  # a solve that needs more is too ill-conditioned to trust
SETTLED = 1e-13  # a relative correction below this is far below anything that is judged
POINTS_PER_DECADE = 3
RESONANCES = 16  # of a large or a reduced model; each costs a factorisation
DENSE_POLES_LIMIT = 400  # above it, a dense eigensolver takes longer than the case
DAMPED = 1e-8  # what the shifts must leave of each mode; the Hankel values err by no more
MOST_SHIFTS = 450  # enough to cancel every pole up to DENSE_POLES_LIMIT
CHECKS = 4  # rounds of further shifts, for models far from normal
TRUSTED = 1e-5  # a truth with a larger relative uncertainty judges nothing


class Figure(NamedTuple):
    value: Any
    uncertainty: float


def extended(matrix: Any) -> Any:
    return matrix.astype(np.clongdouble if np.iscomplexobj(matrix) else np.longdouble)


def rounded(matrix: Array) -> Array:
    return matrix.astype(complex if np.iscomplexobj(matrix) else float)


def norm(matrix: Array) -> float:
    return float(np.linalg.norm(rounded(matrix), 2)) if np.isfinite(matrix).all() else np.inf


def mass(model: Model) -> Any:
    return sp.eye(model.n, format="csr") if model.E is None else model.E


def residual(model: Model, Z: Array, gramian: str, tol: float) -> Figure:
    """‖R‖₂ / ‖B Bᵀ‖₂ from below, by products with R: unlike a QR they are immune to scaling."""
    A, E, B = model.A, mass(model), model.B
    if gramian == "observability":
        A, E, B = A.T, E.T, model.C.T
    if not np.isfinite(Z).all():
        return Figure(np.inf, 0.0)
    scale = norm(B) ** 2
    sizes = np.linalg.norm(abs(A) @ abs(Z), axis=0) @ np.linalg.norm(abs(E) @ abs(Z), axis=0)
    noise = SAFETY * (1 + 2 * sizes / scale)
    value = _residual_norm(A @ Z, E @ Z, B) / scale
    if EPS * noise < 0.01 * max(value, tol):
        return Figure(value, EPS * noise)
    Z = extended(Z)
    value = _residual_norm(extended(A) @ Z, extended(E) @ Z, extended(B)) / scale
    return Figure(value, LONG_EPS * noise)


def _residual_norm(AZ: Array, EZ: Array, B: Array) -> float:
    left, right = np.hstack([AZ, EZ, B]), np.vstack([EZ.T, AZ.T, B.T])
    basis = np.zeros((min(KRYLOV_STEPS, len(B)), len(B)), B.dtype)
    images = np.zeros_like(basis)
    v = np.random.default_rng(0).standard_normal(len(B)).astype(B.dtype)
    for step in range(len(basis)):
        before = np.linalg.norm(v)
        for _ in range(2):
            v = v - (basis @ v) @ basis
        if np.linalg.norm(v) <= SETTLED * before:
            break
        basis[step] = v / np.linalg.norm(v)
        v = images[step] = np.dot(left, np.dot(right, basis[step]))
    return norm(images)


class Pencil:
    """Solves with sE − A, sparse or dense: equilibrated, and refined in extended precision."""

    def __init__(self, A: Any, E: Any) -> None:
        self.A, self.E, self.sparse = A, E, sp.issparse(A)
        self.long = {
            False: (extended(A), extended(E)),
            True: (extended(A.T), extended(E.T)),
        }
        self.diagonal = self.sparse and (abs(A) + abs(E)).nnz == A.shape[0]

    def factorise(self, s: complex) -> None:
        self.s = s if s.imag else s.real
        M = self.s * self.E - self.A
        if self.diagonal:
            self.pivots = M.diagonal()[:, None]
        elif self.sparse:
            M = M.tocsc()
            self.rows = 1 / np.bincount(M.indices, abs(M.data))[:, None]
            M.data *= self.rows[M.indices, 0]
            self.columns = 1 / np.add.reduceat(abs(M.data), M.indptr[:-1])[:, None]
            M.data *= np.repeat(self.columns, np.diff(M.indptr))
            self.lu = sla.splu(M, relax=1, panel_size=1)  # supernodes slow chains down
        else:
            self.rows = 1 / abs(M).sum(axis=1)[:, None]
            self.columns = 1 / abs(self.rows * M).sum(axis=0)[:, None]
            self.lu = la.lu_factor(self.rows * M * self.columns.T)

    def _rough(self, F: Array, transposed: bool) -> Array:
        if self.diagonal:
            return F / self.pivots
        before, after = (self.columns, self.rows) if transposed else (self.rows, self.columns)
        if self.sparse:
            return after * self.lu.solve(before * F, "T" if transposed else "N")
        return after * la.lu_solve(self.lu, before * F, int(transposed), check_finite=False)

    def solve(self, F: Array, transposed: bool = False) -> tuple[Array, Array]:
        """The solution and its last correction. F may be complex only if s is."""
        A, E = self.long[transposed]
        X = extended(self._rough(rounded(F), transposed))
        for _ in range(REFINEMENTS):
            step = self._rough(rounded(F - self.s * (E @ X) + A @ X), transposed)
            X += step
            if abs(step).max() <= SETTLED * abs(rounded(X)).max():
                break
        return X, step

    def response(self, B: Array, C: Array, omega: float) -> Figure:
        transposed = len(C) < B.shape[1]
        if transposed:
            B, C = C.T, B.T
        self.factorise(1j * omega)
        X, step = self.solve(B, transposed)
        G = np.dot(extended(C), X)
        doubt = SAFETY * norm(abs(C @ step) + LONG_EPS * len(B) ** 0.5 * abs(C) @ abs(rounded(X)))
        return Figure(G.T if transposed else G, doubt)


def resonances(poles: Array, count: int = RESONANCES) -> Array:
    """The frequencies of the sharpest peaks: half by least decay, half by least damping ratio."""
    poles = poles[poles.imag > abs(poles.real)]
    slowest = poles[np.argsort(abs(poles.real))[: count // 2]]
    rest = np.setdiff1d(poles, slowest)
    sharpest = rest[np.argsort(abs(rest.real) / rest.imag)[: count // 2]]
    return np.r_[slowest.imag, sharpest.imag]


def is_unstable(A: Array) -> bool:
    """Whether a pole lies to the right by more than its own first-order uncertainty."""
    if not A.size:
        return False
    A = la.matrix_balance(A, permute=False)[0]
    poles, left, right = la.eig(A, left=True)
    alignment = abs(np.sum(left.conj() * right, axis=0))
    defects = abs(A @ right - right * poles) + EPS * len(A) * abs(A) @ abs(right)
    return bool((poles.real * alignment > SAFETY * np.sum(abs(left) * defects, axis=0)).any())


def _log_radius(divisor: Any, matrix: Any) -> float:
    """The logarithm of the spectral radius of divisor⁻¹ matrix, by the power method."""
    lu, growth = sla.splu(divisor.tocsc()), []
    v = np.random.default_rng(0).standard_normal(matrix.shape[0])
    for _ in range(POWER_STEPS):
        v = lu.solve(matrix @ v)
        growth.append(np.linalg.norm(v))
        v /= growth[-1]
    return float(np.mean(np.log(growth[POWER_STEPS // 3 :])))


class Referee:
    """The truth about one model's transfer function, computed when first asked for."""

    def __init__(self, model: Model) -> None:
        self.model = model.twin or model
        self.A, self.E = self.model.A, mass(self.model)
        self.pencil = Pencil(self.A, self.E)
        self.discrete = "dt" in model.matrices
        self.ordinary = self.model.ordinary or self.model
        self.responses: dict[float, Figure] = {}
        # A twin differs by a rounding of each entry, which a condition of up to 1e3 amplifies.
        self.twin_doubt = 1e3 * EPS if model.twin else 0.0

    @cached_property
    def band(self) -> tuple[float, float]:
        A, E = self.ordinary.A, mass(self.ordinary)
        low, high = np.exp([-_log_radius(A, E), _log_radius(E, A)])
        return low / BAND_MARGIN, high * BAND_MARGIN

    def grid(self, per_decade: int) -> Array:
        low, high = self.band
        return np.geomspace(low, high, int(per_decade * np.log10(high / low)) + 2)

    @cached_property
    def poles(self) -> Array:
        """Those that the family knows; otherwise all of a small model, the slowest of a large."""
        if self.model.sector is not None:
            return np.asarray(self.model.poles, complex)
        if self.model.n <= DENSE_POLES_LIMIT:
            return la.eigvals(np.linalg.solve(self.E.toarray(), self.A.toarray()))
        lu = sla.splu(self.A.tocsc())
        inverse = sla.LinearOperator(self.A.shape, lambda v: lu.solve(self.E @ v), dtype=float)
        try:
            found = sla.eigs(inverse, RESONANCES, v0=np.ones(self.model.n), tol=1e-6, maxiter=20)[0]
        except sla.ArpackNoConvergence as partial:
            found = partial.eigenvalues
        return 1 / found

    @cached_property
    def frequencies(self) -> Array:
        count = self.model.n if self.model.n <= DENSE_POLES_LIMIT else RESONANCES
        return np.r_[0.0, self.grid(POINTS_PER_DECADE), resonances(self.poles, count)]

    def response(self, omega: float) -> Figure:
        if omega not in self.responses:
            G, doubt = self.pencil.response(self.model.B, self.model.C, omega)
            self.responses[omega] = Figure(G, doubt + self.twin_doubt * norm(G))
        return self.responses[omega]

    def peak_gain(self) -> float:
        return max(norm(self.response(omega).value) for omega in self.frequencies)

    def error(self, A: Array, B: Array, C: Array, D: Array) -> tuple[Figure, float]:
        """A reduced model's largest certain error on the imaginary axis, and its frequency."""
        if not all(np.isfinite(matrix).all() for matrix in (A, B, C)):
            return Figure(np.inf, 0.0), 0.0
        if not A.size:
            A, B, C = -np.eye(1), np.zeros((1, B.shape[1])), np.zeros((len(C), 1))
        E = np.eye(len(A))
        if self.discrete:
            Y = np.linalg.solve((A + E).T, C.T).T
            A, B, C, D, E = A - E, 2**0.5 * B, 2**0.5 * Y, D - Y @ B, A + E
        reduced, errors = Pencil(A, E), []
        for omega in np.r_[self.frequencies, resonances(la.eigvals(np.linalg.solve(E, A)))]:
            full, small = self.response(omega), reduced.response(B, C, omega)
            doubt = full.uncertainty + small.uncertainty + SAFETY * EPS * norm(D)
            if np.isfinite(doubt):
                errors.append(
                    (Figure(norm(full.value + self.model.D - small.value - D), doubt), omega)
                )
        return max(errors, key=lambda found: found[0].value - found[0].uncertainty)

    def h2_error(self, A: Array, B: Array, C: Array) -> Figure | None:
        """The H2 norm of the error system, whose poles are those of both models."""
        poles = la.eigvals(A) if A.size and np.isfinite(A).all() else np.zeros(1)
        if self.norms is None or (poles.real >= 0).any():
            return None
        both = Model(
            sp.block_diag([self.A, A], "csr"),
            np.vstack([self.model.B, B]),
            np.hstack([self.model.C, -C]),
            sp.block_diag([self.E, sp.eye(len(A))], "csr"),
        )
        shifts = self._shifts(poles)
        if shifts is None:
            return None
        run = _Factors(both)
        run.extend(shifts)
        before = run.h2_norms()[0]
        run.extend(shifts[: len(shifts) // 4 + 1])
        value, dual = run.h2_norms()
        doubt = SAFETY * (abs(value - before) + abs(value - dual))
        return Figure(value, doubt + self.norms[1].uncertainty)

    def _shifts(self, more_poles: Array = ()) -> list[complex] | None:
        """Mirrored poles, each the one that those before it damp least."""
        if self.model.sector is None and self.model.n > DENSE_POLES_LIMIT:
            return None
        angles = np.unique(np.linspace(0, self.model.sector or 0, 4))
        # So fine a grid that no pole between its points is damped much less.
        rays = np.outer(-self.grid(20 * POINTS_PER_DECADE), np.exp(1j * angles)).ravel()
        poles = np.r_[rays, self.poles, more_poles]
        poles = -abs(poles.real) + 1j * abs(poles.imag)
        left = np.ones(len(poles))
        shifts: list[complex] = []
        while left.max() > DAMPED:
            if len(shifts) > MOST_SHIFTS:
                return None
            pole = complex(poles[left.argmax()])
            for shift in [-pole, -pole.conjugate()] if pole.imag else [-pole]:
                left *= abs((poles + shift.conjugate()) / (poles - shift))
                shifts.append(shift)
        return shifts

    @cached_property
    def norms(self) -> tuple[Figure, Figure] | None:
        """The Hankel values and the H2 norm, or None where they cannot be trusted.

        The shifts damp every mode that the model can have, however little it shows in a residual.
        The uncertainty is what further shifts change, and how far the two Gramians disagree.
        """
        shifts = self._shifts()
        if shifts is None:
            return None
        run = _Factors(self.model)
        run.extend(shifts)
        hsv, h2 = run.hankel_values().value, run.h2_norms()[0]
        for _ in range(CHECKS):
            run.extend(shifts[: len(shifts) // 4 + 1])
            earlier_hsv, earlier_h2 = hsv, h2
            (hsv, noise), (h2, dual) = run.hankel_values(), run.h2_norms()
            if not (hsv[0] > 0 and h2 > 0):
                return None
            change = max(distance(hsv, earlier_hsv) / hsv[0], abs(h2 - earlier_h2) / h2)
            if change <= DAMPED:
                break
        doubt = SAFETY * (change + abs(h2 - dual) / h2 + run.unsettled + noise / hsv[0])
        if not doubt <= TRUSTED:
            return None
        return Figure(hsv, doubt * hsv[0]), Figure(h2, doubt * h2)


def distance(first: Array, second: Array) -> float:
    """Between two lists of Hankel values, of which the shorter goes on with zeros."""
    size = max(len(first), len(second), 1)
    first, second = (np.pad(values, (0, size - len(values))) for values in (first, second))
    return float(abs(first - second).max())


class _Factors:
    """Factors of both Gramians by plain ADI in extended precision, without compression."""

    def __init__(self, model: Model) -> None:
        self.model, self.pencil = model, Pencil(model.A, mass(model))
        self.remainders = [extended(model.B), extended(model.C.T)]
        self.blocks: tuple[list[Array], list[Array]] = ([], [])
        self.unsettled = 0.0

    def extend(self, shifts: list[complex]) -> None:
        for shift in shifts:
            if shift.imag > 0:
                continue  # the step of its conjugate covers both
            self.pencil.factorise(shift)
            for side, blocks in enumerate(self.blocks):
                V, step = self.pencil.solve(self.remainders[side], bool(side))
                with suppress(ZeroDivisionError):
                    size = float(abs(rounded(V)).max())
                    self.unsettled = max(self.unsettled, float(abs(step).max()) / size)
                weight = 2 * shift.real
                if shift.imag:  # the real form of Benner, Kürschner and Saak
                    ratio, weight = np.longdouble(shift.real) / shift.imag, 2 * weight
                    blocks.append(rounded(np.sqrt(weight * (1 + ratio**2)) * V.imag))
                    V = V.real + ratio * V.imag
                blocks.append(np.sqrt(weight) * rounded(V))
                E = self.pencil.long[bool(side)][1]
                self.remainders[side] = self.remainders[side] - weight * (E @ V)

    def h2_norms(self) -> tuple[float, float]:
        Z, Y = (np.hstack(blocks) for blocks in self.blocks)
        return float(np.linalg.norm(self.model.C @ Z)), float(np.linalg.norm(self.model.B.T @ Y))

    def hankel_values(self) -> Figure:
        Z, Y = (np.hstack(blocks) for blocks in self.blocks)
        EZ = self.pencil.E @ Z
        noise = EPS * np.linalg.norm(Y, axis=1) @ np.linalg.norm(EZ, axis=1)
        Y, EZ = (la.qr(F.T, mode="r")[0][: len(F)].T if F.shape[1] > len(F) else F for F in (Y, EZ))
        return Figure(la.svdvals(Y.T @ EZ), float(noise))
