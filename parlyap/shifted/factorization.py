"""One MUMPS instance behind a PETSc KSP, for a pencil's matrices Q(σ), such as σE − A."""

from dataclasses import dataclass

import numpy as np

from parlyap.dense import Array
from parlyap.errors import InputError, SolverError
from parlyap.parallel.products import as_mat
from parlyap.parallel.stack import (
    COMPLEX_BUILD,
    OPTIONS_PREFIX,
    PETSc,
    has_package,
    temporary_options,
    user_options,
)
from parlyap.shifted.pencil import Pencil, parts

NOT_DEFINITE = -40
_SINGULAR = (-6, -10, NOT_DEFINITE)
_WORKSPACE_TOO_SMALL = (-8, -9, -11, -12, -14, -15, -17, -20)
_OUT_OF_MEMORY = (-5, -7, -13, -19)
_TOO_SMALL_FOR_A_SOLVE = (-11, -14)
_TOO_MANY_ENTRIES, _INTEGERS_DIFFER = -51, -69
_AMF, _SCOTCH, _PORD, _METIS, _QAMD, _AUTOMATIC = range(2, 8)  # orderings, as in ICNTL(7)
_MOST_ENTRIES = 2**31 - 1  # of a block of right-hand sides, which PETSc counts in 32 bits
_WORKSPACE_PERCENTAGES = (None, 100, 400, 2000, 10000, 100000)


class SingularShift(ArithmeticError):
    """Q(σ) is singular, or was taken for positive definite and is not."""

    def __init__(self, shift: complex) -> None:
        super().__init__(shift)
        self.shift = shift


@dataclass(frozen=True)
class Estimates:
    """What the analysis expects of one factorisation with a real shift."""

    flops: float
    entries: float
    fronts: float
    bytes: float


def is_chosen_by_user() -> bool:
    """Whether PETSc's options name the shifted solver."""
    return bool({f"{OPTIONS_PREFIX}ksp_type", f"{OPTIONS_PREFIX}pc_type"} & set(user_options()))


def dissection_orderings() -> list[int]:
    """Those that may give a large 3D mesh a smaller factor than the default does."""
    packages = {_PORD: "mumps", _SCOTCH: "ptscotch", _METIS: "metis"}
    return [ordering for ordering, package in packages.items() if has_package(package)]


class Factorization:
    """Factorises Q(σ); a later shift of the same kind reuses the analysis and the memory."""

    package = "mumps"

    def __init__(
        self, pencil: Pencil, paired: bool, cholesky: bool, doubtful: bool = False
    ) -> None:
        """A ``doubtful`` matrix may be singular, and the caller checks its solves."""
        self.paired, self._doubtful = paired, doubtful
        self.cholesky = cholesky and not paired
        self._layout = pencil.layout_for(paired)
        self._pencil = pencil
        self._ksp, self._mat = PETSc.KSP(), PETSc.Mat()
        self._factor: PETSc.Mat | None = None
        self._shift, self._level = 0j, 0
        """What is factorised, and with which of the workspace percentages."""

    def analyse(self) -> Estimates:
        """Collective. Run the analysis alone. PETSc cannot use the instance after that."""
        self._create(self._pencil.shifted(1, self.paired), prefix=OPTIONS_PREFIX + "analysis_")
        try:
            return self._analyse()
        finally:
            self.destroy()

    def factorize(self, shift: complex, level: int = 0) -> None:
        """Collective. Factorise Q(shift), with more workspace if need be."""
        for percentage in _WORKSPACE_PERCENTAGES[level:]:
            self._shift, self._level = shift, _WORKSPACE_PERCENTAGES.index(percentage)
            shifted = self._pencil.shifted(shift, self.paired, self._mat)
            if self._ksp:
                self._ksp.setOperators(self._mat)  # or setUp would keep the old factor
            else:
                self._create(shifted, OPTIONS_PREFIX)
            code = self._set_up({14: percentage} if percentage else {})
            if code >= 0:
                return
            self.destroy()
            if code not in _WORKSPACE_TOO_SMALL:
                break
        raise SingularShift(shift) if code in _SINGULAR else failure(code)

    def solve(self, B: Array, transposed: bool) -> Array:
        """Collective. Q(σ)⁻¹ B; for a complex σ the real, then the imaginary parts."""
        is_direct = self._factor and self._ksp.getType() == "preonly"
        solve = self._solve_block if is_direct else self._solve_columns
        rhs = self._pencil.right_hand_side(B, self.paired, transposed)
        most = max(_MOST_ENTRIES // self._layout.n, 1)
        blocks = [
            solve(rhs[:, j : j + most], transposed) for j in range(0, rhs.shape[1] or 1, most)
        ]
        X = blocks[0] if len(blocks) == 1 else np.concatenate([block.T for block in blocks]).T
        return self._pencil.solution(X[:, : B.shape[1]], self.paired, transposed)

    def destroy(self) -> None:
        """Collective."""
        for handle in (self._factor, self._ksp, self._mat):
            if handle:
                handle.destroy()
        self._factor = None

    def _create(self, mat: PETSc.Mat, prefix: str) -> None:
        self._mat = mat
        mat.setOptionsPrefix(prefix)
        if self.cholesky:
            option = PETSc.Mat.Option
            mat.setOption(option.SYMMETRIC if COMPLEX_BUILD else option.SPD, True)
        self._ksp = ksp = PETSc.KSP().create(self._layout.comm)
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(mat)
        ksp.setType("preonly")
        ksp.setTolerances(rtol=1e-13)
        pc = ksp.getPC()
        pc.setType("cholesky" if self.cholesky else "lu")
        pc.setFactorSolverType(self.package)
        try:
            ksp.setFromOptions()
        except PETSc.Error:
            given = " ".join(f"-{name} {value or ''}" for name, value in user_options().items())
            raise InputError(f"PETSc does not accept the options {given}: check them") from None
        if self.paired and ksp.getType() == "cg":
            ksp.setType("gmres")
        if pc.getType() in ("cholesky", "lu") and pc.getFactorSolverType() == self.package:
            pc.setFactorSetUpSolverType()
            self._factor = pc.getFactorMatrix()
        pc.destroy()

    def _analyse(self) -> Estimates:
        """petsc4py always goes on to factorise, so MUMPS is allowed 1 MB and gives up at once."""
        mumps = self._factor
        assert mumps is not None
        code, entries = self._set_up({23: 1}), mumps.getMumpsInfog(20)
        if code < 0 and code not in _SINGULAR and not entries:
            raise failure(code)
        return Estimates(
            flops=mumps.getMumpsRinfog(1),
            entries=entries if entries >= 0 else -1e6 * entries,  # MUMPS's code for millions
            fronts=mumps.getMumpsInfog(6),
            bytes=1e6 * mumps.getMumpsInfog(17),
        )

    def _ordering(self) -> int:
        if self._pencil.ordering is not None:
            return self._pencil.ordering
        if self._pencil.has_dense_rows:
            return _QAMD  # it sets them aside
        return _AUTOMATIC if has_package("metis") else _AMF  # in 2D the others only cost more

    def _set_up(self, forced: dict[int, int]) -> int:
        """Factorise, and return MUMPS's status. The user's options overrule all but ``forced``."""
        # ICNTL(6) and (8): the analysis must not use the values, which change with the shift.
        defaults = {1: 0, 6: 0, 7: self._ordering(), 8: 0 if self.cholesky else 7}
        if self._doubtful and self._level:
            defaults[24] = 1  # null pivots that are put off would end in one dense front
        if self._pencil.block > 1:
            defaults[15] = -self._pencil.block * parts(self.paired)
        name = f"{self._ksp.getOptionsPrefix()}mat_mumps_icntl_{{}}".format
        given = user_options()
        controls = {name(k): v for k, v in defaults.items() if name(k) not in given}
        controls |= {name(k): v for k, v in forced.items()}
        try:
            # PETSc 3.18 forgets controls that are set before the analysis in any other way.
            with temporary_options(controls if self._factor else {}):
                self._ksp.setUp()
        except PETSc.Error as error:
            if not self._factor or self._factor.getMumpsInfog(1) >= 0:
                raise SolverError(f"PETSc could not set up the shifted solver: {error}") from None
        if not self._factor:
            return 0
        code = self._factor.getMumpsInfog(1)
        indefinite = self.cholesky and code >= 0 and self._factor.getMumpsInfog(12) > 0
        return NOT_DEFINITE if indefinite else code

    def _solve_block(self, rhs: Array, transposed: bool) -> Array:
        assert self._factor is not None
        # petsc4py has no transposed block solve, but MUMPS has a switch for it.
        self._factor.setMumpsIcntl(9, 0 if transposed and not self.cholesky else 1)
        try:
            return self._mat_solve(rhs)
        except PETSc.Error:
            code = self._factor.getMumpsInfog(1)
        if code not in _TOO_SMALL_FOR_A_SOLVE or self._level + 1 == len(_WORKSPACE_PERCENTAGES):
            raise failure(code)
        self.destroy()
        self.factorize(self._shift, self._level + 1)
        return self._solve_block(rhs, transposed)

    def _mat_solve(self, rhs: Array) -> Array:
        assert self._factor is not None
        X, layout = np.empty_like(rhs), self._layout
        with as_mat(rhs, layout.n, layout.comm) as b, as_mat(X, layout.n, layout.comm) as x:
            self._factor.matSolve(b, x)
        return X

    def _solve_columns(self, rhs: Array, transposed: bool) -> Array:
        solve = self._ksp.solveTranspose if transposed and not self.cholesky else self._ksp.solve
        X = np.empty_like(rhs)
        x, b = self._mat.createVecs()
        try:
            for j in range(rhs.shape[1]):
                b.array[:] = rhs[:, j]
                solve(b, x)
                if self._ksp.getConvergedReason() < 0:
                    raise SolverError(
                        f"the shifted solver '{self._ksp.getType()}' failed (PETSc's reason "
                        f"{self._ksp.getConvergedReason()}); change or drop the -parlyap_ options"
                    )
                X[:, j] = x.array_r
        finally:
            x.destroy()
            b.destroy()
        return X


def failure(code: int) -> SolverError:
    """For MUMPS's INFOG(1)."""
    if code in _OUT_OF_MEMORY + _WORKSPACE_TOO_SMALL:
        cause = (
            "ran out of memory. Use more nodes or fewer groups, or state the memory there is "
            "with --max-memory"
        )
    elif code == _INTEGERS_DIFFER:
        cause = "was built with integers of another size than its caller. Rebuild PETSc with it"
    elif code == _TOO_MANY_ENTRIES:
        cause = "met more entries than its 32-bit integers count. Use a 64-bit build"
    elif code in (-90, -92):
        cause = "could not write its out-of-core files. Check the disk and MUMPS_OOC_TMPDIR"
    else:
        cause = "failed. Look the code up in its manual, and check any -parlyap_ options"
    return SolverError(f"MUMPS {cause} (INFOG(1) = {code}).")
