"""CHOLMOD in place of MUMPS, for real shifts of a definite pencil and groups of one rank."""

import ctypes
from collections.abc import Sequence
from dataclasses import replace

from parlyap.dense import Array
from parlyap.errors import InputError, SolverError
from parlyap.notices import notify
from parlyap.parallel.resources import no_stray_threads
from parlyap.parallel.stack import (
    PETSc,
    has_package,
    petsc_library,
    temporary_options,
    user_options,
)
from parlyap.shifted.costs import Costs, Workload
from parlyap.shifted.direct import DirectSolver
from parlyap.shifted.factorization import NOT_DEFINITE, Estimates, Factorization, is_chosen_by_user
from parlyap.shifted.form import ShiftedForm
from parlyap.shifted.pencil import Pencil
from parlyap.shifted.solver import Limits

_ZERO_PIVOT = 81  # PETSC_ERR_MAT_CH_ZRPVT
_ENTRY_BYTES, _ROW_BYTES = 12, 120  # of a factor, with its indices and CHOLMOD's workspace
_UNEVEN_COLUMNS = 4  # a mesh's factor takes so many times the flops of one with equal columns
# Up to so many entries in a column of the factor, on average, the simplicial method saves more in
# its solves than it loses in factorising.
_SIMPLICIAL_COLUMN = 30
_SIMPLICIAL_FLOP, _SUPERNODAL_ROW = 0.6e-9, 1.5e-6  # seconds, beside those of ``Costs``
_DEFINITE = (
    "symmetric definite matrices, with positive diagonals in −A and E, or in K, M and the damping. "
    "This model lacks them:"
)


class Cholmod(Factorization):
    """Its statuses are MUMPS's."""

    package = "cholmod"

    def __init__(self, pencil: Pencil, method: str) -> None:
        super().__init__(pencil, paired=False, cholesky=True)
        # L Lᵀ, since the simplicial L D Lᵀ would pass over negative pivots.
        self._options = {"factor": method, "final_asis": 0, "final_ll": 1, "print": 0}

    def _create(self, mat: PETSc.Mat, prefix: str) -> None:
        mat.setOption(PETSc.Mat.Option.HERMITIAN, True)  # which a complex PETSc must be told
        super()._create(mat, prefix)

    def _analyse(self) -> Estimates:
        """petsc4py has no symbolic factorisation."""
        assert self._factor is not None
        factor, mat = (ctypes.c_void_p(M.handle) for M in (self._factor, self._mat))
        if petsc_library().MatCholeskyFactorSymbolic(factor, mat, None, None):
            raise self._failure()
        entries, n = self._factor.getInfo()["nz_used"], self._layout.n
        size = _ENTRY_BYTES * entries + _ROW_BYTES * n
        return Estimates(_UNEVEN_COLUMNS * entries**2 / n, entries, 0, size)

    def _set_up(self, forced: dict[int, int]) -> int:
        prefix = f"{self._ksp.getOptionsPrefix()}mat_cholmod_"
        try:
            with (
                temporary_options({prefix + k: v for k, v in self._options.items()}),
                no_stray_threads(),
            ):
                self._ksp.setUp()
        except PETSc.Error as error:
            if error.ierr != _ZERO_PIVOT:
                raise self._failure() from None
            return NOT_DEFINITE
        return 0

    def _solve_block(self, rhs: Array, transposed: bool) -> Array:
        try:
            return self._mat_solve(rhs)
        except PETSc.Error:
            raise self._failure() from None

    def _failure(self) -> SolverError:
        return SolverError(
            "CHOLMOD failed, as it does when a factor outgrows a rank's memory or its integers. "
            "Use --solver direct, which shares a factor among ranks, or --solver iterative"
        )


class CholmodSolver(DirectSolver):
    """What needs LU, such as a check at a complex point, is left to MUMPS."""

    _cure = "use fewer ranks on a node, or --solver direct"

    def __init__(self, form: ShiftedForm, work: Workload, limits: Limits) -> None:
        ranks = form.layout.ranks
        is_other = is_chosen_by_user() or "parlyap_pc_factor_mat_solver_type" in user_options()
        for is_met, need in (
            (has_package("suitesparse"), "a PETSc with SuiteSparse: build one, or"),
            (form.definite, _DEFINITE),
            (limits.groups in ("auto", ranks), "one rank a group: leave out --groups, or"),
            (not is_other, "its own KSP: name no other in the -parlyap_ options, or"),
        ):
            if not is_met:
                raise InputError(f"--solver cholmod needs {need} use --solver direct")
        self._method = "supernodal"
        super().__init__(form, work, replace(limits, groups=ranks))

    @property
    def kind(self) -> str:
        return f"CHOLMOD's {self._method} Cholesky" if self.definite else "LU"

    def _choose_elimination(self) -> None:
        """CHOLMOD finds its own ordering."""
        self._estimates = self._analyse(self._pencil)
        if self._estimates.entries <= _SIMPLICIAL_COLUMN * self.layout.n:
            self._method = "simplicial"

    def _costs(self, groups: int) -> Costs:
        costs, more = super()._costs(groups), _SUPERNODAL_ROW * self.layout.n
        if self._method == "simplicial":
            more = _SIMPLICIAL_FLOP * self._estimates.flops
        slower = 1 + more / costs.factor
        return replace(costs, factor=slower * costs.factor, pair_factor=slower * costs.pair_factor)

    def _new(self, pencil: Pencil, paired: bool) -> Factorization:
        if paired or not self.definite:
            return super()._new(pencil, paired)
        return Cholmod(pencil, self._method)

    def _factorize(self, sweep: Sequence[complex]) -> None:
        super()._factorize(sweep)
        if self.definite and any(shift.imag for shift in sweep):
            notify("MUMPS has taken the complex shifts, since CHOLMOD cannot")

    def _give_up_cholesky(self, shift: float) -> None:
        if shift >= 0:
            raise InputError(
                f"--solver cholmod met a pivot that is not positive at the shift {shift:.3g}: to "
                "working precision, the model is not stable or its matrices are not definite. "
                "Use --solver direct, which needs no definite matrices"
            ) from None
        notify(f"MUMPS takes over, since CHOLMOD cannot factorise at the shift {shift:.3g}")
        super()._give_up_cholesky(shift)
