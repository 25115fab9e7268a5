"""One MUMPS instance behind a PETSc KSP, for the matrices σE − A of one sparsity pattern."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from parlyap.dense import Array
from parlyap.errors import SolverError
from parlyap.parallel.layout import Layout
from parlyap.parallel.matrix import create_mat
from parlyap.parallel.stack import COMPLEX_BUILD, OPTIONS_PREFIX, PETSc, has_package, user_options

_SINGULAR = (-6, -10, -40)
_WORKSPACE_TOO_SMALL = (-8, -9, -11, -12, -14, -15, -17, -20)
_OUT_OF_MEMORY = (-5, -7, -13, -19)
_TOO_MANY_ENTRIES = (-51, -69)
_WORKSPACE_PERCENTAGES = (None, 100, 400, 2000, 10000, 100000)


class SingularShift(ArithmeticError):
    """σE − A is singular, or was taken for positive definite and is not."""

    def __init__(self, shift: complex) -> None:
        super().__init__(shift)
        self.shift = shift


@dataclass(frozen=True)
class Estimates:
    """What MUMPS's analysis expects of one factorisation with a real shift."""

    flops: float
    entries: float
    fronts: float
    bytes: float


class Factorization:
    """Factorises σE − A; a later shift of the same kind reuses the analysis and the memory.

    ``pencil`` holds this rank's rows of A + iE, which keeps both on one pattern. On a real PETSc
    a complex shift becomes a real system of order 2n with the two parts interleaved.
    """

    def __init__(self, layout: Layout, pencil: sp.csr_matrix, paired: bool, cholesky: bool) -> None:
        self.paired = paired
        self.cholesky = cholesky and not paired
        self._doubled = paired and not COMPLEX_BUILD
        self._layout = Layout(layout.comm, layout.offsets * (2 if self._doubled else 1))
        self._pencil = pencil
        self._ksp, self._mat = PETSc.KSP(), PETSc.Mat()
        self._mumps: PETSc.Mat | None = None

    def analyse(self) -> Estimates:
        """Collective. Run MUMPS's analysis alone.

        petsc4py always goes on to factorise, so MUMPS is allowed 1 MB and gives up at once.
        PETSc cannot use the instance after that.
        """
        self._create(self._shifted(1, 1), prefix=OPTIONS_PREFIX + "analysis_")
        mumps = self._mumps
        assert mumps is not None
        try:
            mumps.setMumpsIcntl(23, 1)
            code, entries = self._set_up(), mumps.getMumpsInfog(20)
            if code < 0 and code not in _SINGULAR and not entries:
                raise self._failure(code)
            return Estimates(
                flops=mumps.getMumpsRinfog(1),
                entries=entries if entries >= 0 else -1e6 * entries,  # MUMPS's code for millions
                fronts=mumps.getMumpsInfog(6),
                bytes=1e6 * mumps.getMumpsInfog(17),
            )
        finally:
            self.destroy()

    def factorize(self, shift: complex, a_factor: float = 1.0) -> None:
        """Collective. Factorise ``shift E − a_factor A``, with more workspace if need be."""
        for percentage in _WORKSPACE_PERCENTAGES:
            shifted = self._shifted(shift, a_factor)
            if self._ksp:
                shifted.copy(self._mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
                shifted.destroy()
                self._ksp.setOperators(self._mat)  # or setUp would keep the old factor
            else:
                self._create(shifted, OPTIONS_PREFIX)
            code = self._set_up(percentage)
            if code >= 0:
                return
            self.destroy()
            if code not in _WORKSPACE_TOO_SMALL:
                break
        raise SingularShift(shift) if code in _SINGULAR else self._failure(code)

    def solve(self, B: Array, transposed: bool) -> Array:
        """Collective. (A − σE)⁻¹ B for a real B; for a complex σ the real, then imaginary parts."""
        k = B.shape[1]
        rhs = np.zeros((self._layout.n_local, k), dtype=PETSc.ScalarType, order="F")
        np.negative(B, out=rhs[:: 2 if self._doubled else 1])
        X = (self._solve_block if self._mumps else self._solve_columns)(rhs, transposed)
        if not self.paired:
            return np.asfortranarray(X.real)
        parts = np.empty((len(B), 2 * k), order="F")
        parts[:, :k], parts[:, k:] = (X[::2], X[1::2]) if self._doubled else (X.real, X.imag)
        if self._doubled and transposed:  # transposing the real form also conjugates
            parts[:, k:] *= -1
        return parts

    def destroy(self) -> None:
        """Collective."""
        for handle in (self._mumps, self._ksp, self._mat):
            if handle:
                handle.destroy()
        self._mumps = None

    def _shifted(self, shift: complex, a_factor: float) -> PETSc.Mat:
        rows = self._pencil
        values = shift.real * rows.data.imag - a_factor * rows.data.real
        if self._doubled:
            imaginary = shift.imag * rows.data.imag
            blocks = np.stack([values, -imaginary, imaginary, values], axis=1).reshape(-1, 2, 2)
            shape = (self._layout.n_local, self._layout.n)
            rows = sp.bsr_matrix((blocks, rows.indices, rows.indptr), shape=shape).tocsr()
            values = rows.data
        elif self.paired:
            values = values + 1j * shift.imag * rows.data.imag
        return create_mat(self._layout, rows.indptr, rows.indices, values)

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
        pc.setFactorSolverType("mumps")
        ksp.setFromOptions()
        if self.paired and ksp.getType() == "cg":
            ksp.setType("gmres")
        if pc.getType() in ("cholesky", "lu") and pc.getFactorSolverType() == "mumps":
            pc.setFactorSetUpSolverType()
            self._mumps = pc.getFactorMatrix()
            self._mumps.setMumpsIcntl(1, 0)  # print nothing
            self._mumps.setMumpsIcntl(7, self._ordering())
            # The analysis must not depend on the values, which change with the shift.
            self._mumps.setMumpsIcntl(6, 0)
            self._mumps.setMumpsIcntl(8, 0 if self.cholesky else 7)
        pc.destroy()

    def _ordering(self) -> int:
        if self._layout.max(np.diff(self._pencil.indptr)) > 10 * self._layout.n**0.5:
            return 6  # QAMD, which sets dense rows aside
        return 7 if has_package("metis") else 2  # AMF: PORD is much slower for the same fill

    def _set_up(self, workspace_percentage: int | None = None) -> int:
        """Factorise, and return MUMPS's status."""
        options, name = PETSc.Options(), OPTIONS_PREFIX + "mat_mumps_icntl_14"
        asked = user_options().get(name) if workspace_percentage else None
        if asked:  # the option, which proved too small, would overrule the call below
            del options[name]
        try:
            if self._mumps and workspace_percentage:
                self._mumps.setMumpsIcntl(14, workspace_percentage)
            self._ksp.setUp()
        except PETSc.Error as error:
            if not self._mumps or self._mumps.getMumpsInfog(1) >= 0:
                raise SolverError(f"PETSc could not set up the shifted solver: {error}") from None
        finally:
            if asked:
                options[name] = asked
        if not self._mumps:
            return 0
        code = self._mumps.getMumpsInfog(1)
        indefinite = self.cholesky and code >= 0 and self._mumps.getMumpsInfog(12) > 0
        return _SINGULAR[-1] if indefinite else code

    def _solve_block(self, rhs: Array, transposed: bool) -> Array:
        assert self._mumps is not None
        if self._ksp.getType() != "preonly":
            return self._solve_columns(rhs, transposed)
        X = np.empty_like(rhs)
        sizes = ((self._layout.n_local, self._layout.n), (PETSc.DECIDE, rhs.shape[1]))
        mats = [PETSc.Mat().createDense(sizes, array=M, comm=self._layout.comm) for M in (rhs, X)]
        # petsc4py has no transposed block solve, but MUMPS has a switch for it.
        self._mumps.setMumpsIcntl(9, 0 if transposed and not self.cholesky else 1)
        try:
            for mat in mats:
                mat.assemble()
            self._mumps.matSolve(*mats)
        except PETSc.Error:
            raise self._failure(self._mumps.getMumpsInfog(1)) from None
        finally:
            for mat in mats:
                mat.destroy()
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

    def _failure(self, code: int) -> SolverError:
        if code in _OUT_OF_MEMORY + _WORKSPACE_TOO_SMALL:
            cause = (
                "ran out of memory. Use more nodes or fewer groups, or state the memory there is "
                "with --max-memory"
            )
        elif code in _TOO_MANY_ENTRIES:
            cause = "met more entries than its 32-bit integers count. Use a 64-bit build"
        elif code in (-90, -92):
            cause = "could not write its out-of-core files. Check the disk and MUMPS_OOC_TMPDIR"
        else:
            cause = "failed. Look the code up in its manual, and check any -parlyap_ options"
        return SolverError(f"MUMPS {cause} (INFOG(1) = {code}).")
