"""The validated system (A, B, C, D, E) and its dual."""

import copy
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from parlyap.dense import Array
from parlyap.errors import InputError
from parlyap.notices import Notices
from parlyap.parallel.agree import redundantly, together
from parlyap.parallel.layout import Layout, mixed
from parlyap.parallel.matrix import SparseMatrix
from parlyap.parallel.resources import format_bytes, memory_per_rank
from parlyap.parallel.sources import Matrix, Source, communicator, source_of
from parlyap.parallel.stack import INDEX_BITS, PETSc

_MAX_ORDER = 2**31 - 1  # MUMPS's row indices have 32 bits in every PETSc build


class System:
    """The system ``E x' = A x + B u``, ``y = C x + D u``, its rows shared out among the ranks.

    E must be invertible and defaults to the identity; E⁻¹A must be stable. Each matrix is a PETSc
    Mat (B and C also a Vec) in any distribution, or a NumPy array or SciPy sparse matrix that every
    rank holds whole. All are copied. Rows are distributed like A's if that is a Mat. ``comm``
    defaults to the Mats' communicator, or to all ranks.

    Collective. Raises ``InputError`` on every rank if the matrices do not form such a system.
    """

    def __init__(
        self, A: Any, B: Any, C: Any = None, D: Any = None, E: Any = None, comm: Any = None
    ) -> None:
        self.comm = comm = communicator(comm, A, E, B, C)
        PETSc.garbage_cleanup(comm)  # of systems that were dropped without destroy()
        self.notices = Notices()
        A = _required("A", source_of("A", A, comm))
        B = _required("B", source_of("B", B, comm, A.layout))
        C, D, E = (source_of(*named, comm) for named in (("C", C), ("D", D), ("E", E)))
        self.n = n = A.shape[0]
        if A.shape != (n, n):
            raise InputError(f"A is {_shape(A)}, but it must be square")
        if E and E.shape != A.shape:
            raise InputError(f"E is {_shape(E)}, but it must be {_shape(A)} like A")
        flip_B = self._needs_transposing("B", B, state_axis=0)
        flip_C = not self._needs_transposing("C", C, state_axis=1) if C else False
        self.m, self.p = B.shape[not flip_B], C.shape[not flip_C] if C else 0
        check_size(comm, n, self.m + self.p + 16)

        self.layout = layout = A.layout or Layout.even(comm, n)
        self.B = dense_rows("B", B, layout, flip_B)
        self.Ct = dense_rows("C", C, layout, flip_C) if C else None
        """This rank's rows of Cᵀ."""
        self.D = self._feedthrough(D)
        self.has_E = E is not None
        rows_of_A = _sparse_rows("A", A, layout)
        rows_of_E = _sparse_rows("E", E, layout) if E else _identity_rows(layout)
        self.A, self.E = SparseMatrix(layout, rows_of_A), SparseMatrix(layout, rows_of_E)
        self.origin = ""
        """The MODEL that the system was read from, if that alone describes it."""
        self.files: list[str] = []

    def destroy(self) -> None:
        """Collective. Free the PETSc objects now, rather than after garbage collection."""
        self.A.destroy()
        self.E.destroy()

    def __enter__(self) -> "System":
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()

    def __repr__(self) -> str:
        return f"<parlyap.System: {self.n} states, {self.m} inputs, {self.p} outputs>"

    def outputs(self, job: str) -> Array:
        """This rank's rows of Cᵀ, for a job that cannot do without."""
        if self.Ct is None:
            raise InputError(f"{job} needs the output matrix C, and the model has none: add it")
        return self.Ct

    def dual(self) -> "System":
        """(Aᵀ, Cᵀ, Bᵀ, Dᵀ, Eᵀ), on the same storage. Its Gramian is the observability Gramian."""
        Ct = self.outputs("the observability Gramian")
        return self._view(A=self.A.T, E=self.E.T, B=Ct, Ct=self.B, D=self.D.T, m=self.p, p=self.m)

    def with_inputs(self, inputs: Iterable[int] | None) -> "System":
        """The system with these columns of B and D, on the same storage."""
        if inputs is None:
            return self
        chosen = list(np.ravel(inputs if np.ndim(inputs) or np.isscalar(inputs) else list(inputs)))  # type: ignore
        wrong = [i for i in chosen if not isinstance(i, np.integer) or not 0 <= i < self.m]
        if wrong or not chosen:
            fault = f"there is no input {wrong[0]}" if wrong else "the list of inputs is empty"
            raise InputError(f"{fault}: the model's inputs are numbered 0 to {self.m - 1}")
        return self._view(B=self.B[:, chosen], D=self.D[:, chosen], m=len(chosen))

    def with_rows_scaled(self, factors: Array) -> "System":
        """Collective. Each equation times its factor, with an A and E of its own."""
        A, E = (
            SparseMatrix(self.layout, sp.csr_matrix(M.local().multiply(factors)))
            for M in (self.A, self.E)
        )
        return self._view(A=A, E=E, B=self.B * factors)

    @cached_property
    def input_norm(self) -> float:
        """Collective. ‖B Bᵀ‖₂."""
        return redundantly(self.comm, _largest_eigenvalue, self.layout.inner(self.B, self.B))

    @cached_property
    def operator_norm(self) -> float:
        """Collective. ‖A‖∞ ‖E‖∞, which turns rounding errors in P into a residual."""
        return self.layout.max(self.A.row_sizes()) * self.layout.max(self.E.row_sizes())

    @cached_property
    def row_weights(self) -> Array:
        """Collective. A column of factors that undo the scaling of the equations."""
        return 1 / self.E.row_sizes()[:, None]

    def fingerprint(self) -> str:
        """Collective. A hash of A, E and B that does not depend on the number of ranks."""
        total = int(self.A.transposed)
        for salt, rows in enumerate((self.A.local(), self.E.local(), self.B)):
            entries = sp.coo_matrix(rows)
            keys = self.layout.hashes(1, seed=salt)[entries.row, 0] + entries.col.astype(np.uint64)
            total += self.comm.allreduce(
                int(mixed(mixed(keys) ^ entries.data.view(np.uint64)).sum())
            )
        return f"{total % 2**64:016x}"

    def _view(self, **changes: Any) -> "System":
        view = copy.copy(self)
        for cached in ("input_norm", "operator_norm", "row_weights"):
            vars(view).pop(cached, None)
        vars(view).update(changes)
        return view

    def _needs_transposing(self, name: str, source: Source, state_axis: int) -> bool:
        if source.shape[state_axis] == self.n:
            return False
        if source.shape[1 - state_axis] != self.n:
            raise InputError(
                f"{name} is {_shape(source)}, but A is {self.n}×{self.n}: {name} must have "
                f"{self.n} {('rows', 'columns')[state_axis]}"
            )
        if not source.is_vector:
            self.notices.add(f"{name} is {_shape(source)}, so its transpose is used")
        return True

    def _feedthrough(self, D: Source | None) -> Array:
        shape = (self.p, self.m)
        if D is None or not self.p:
            return np.zeros(shape)
        if D.shape in (shape, shape[::-1], (1, 1)):
            flip = D.shape != shape
            layout = Layout.even(self.comm, D.shape[flip])
            values = layout.gather(dense_rows("D", D, layout, flip))
            if values.shape == shape:
                if flip and not D.is_vector:
                    self.notices.add(f"D is {_shape(D)}, so its transpose is used")
                return values
            if not values.any():  # MATLAB's D = 0
                return np.zeros(shape)
        raise InputError(f"D is {_shape(D)}, but it must be {self.p}×{self.m} (outputs × inputs)")


def check_size(comm: Any, n: int, numbers_per_state: int) -> None:
    """Collective. Refuse a model too large for the indices or the memory, before it is built."""
    if n > _MAX_ORDER:
        raise InputError(f"the model has {n} states; 32-bit indices limit parlyap to {_MAX_ORDER}")
    needed = 8 * n * numbers_per_state / comm.size
    if needed > (available := memory_per_rank(comm, None)):
        raise InputError(
            f"this model of {n} states takes at least {format_bytes(needed)} a rank, and the "
            f"memory is {format_bytes(available)}: check its sizes, or use more nodes"
        )


def _required(name: str, source: Source | None) -> Source:
    if source is None:
        raise InputError(f"{name} is empty or missing; a model needs at least A and B")
    return source


def _shape(source: Source) -> str:
    return "×".join(map(str, source.shape))


def _largest_eigenvalue(gram: Array) -> float:
    if not np.isfinite(gram).all() or 0 < gram.max() < 1e-250:
        raise InputError("B Bᵀ or Cᵀ C leaves the range of double precision: rescale the model")
    return float(np.linalg.eigvalsh(gram)[-1])


def _identity_rows(layout: Layout) -> sp.csr_matrix:
    csr = (
        np.ones(layout.n_local),
        np.arange(layout.start, layout.stop),
        np.arange(layout.n_local + 1),
    )
    return sp.csr_matrix(csr, shape=(layout.n_local, layout.n))


def dense_rows(name: str, source: Source, layout: Layout, transposed: bool) -> Array:
    rows = source.rows(layout, transposed)
    with together(layout.comm):
        rows = rows.toarray() if sp.issparse(rows) else rows  # type: ignore
        _check_entries(name, rows, layout.start, transposed)
        return np.array(rows.real, dtype=float, order="F")


def _sparse_rows(name: str, source: Source, layout: Layout) -> sp.csr_matrix:
    fetched = source.rows(layout, False)
    with together(layout.comm):
        rows = sp.csr_matrix(fetched, copy=True)
        rows.sum_duplicates()
        _check_entries(name, rows, layout.start, False)
        rows = rows.real.astype(float, copy=False)
        rows.eliminate_zeros()
        if rows.nnz >= 2 ** (INDEX_BITS - 1):
            raise InputError(
                f"one rank has {rows.nnz} entries of {name}, too many for PETSc's {INDEX_BITS}-bit "
                "indices: use more ranks, or a PETSc with 64-bit indices"
            )
        return rows


def _check_entries(name: str, rows: Matrix, first_row: int, transposed: bool) -> None:
    values = rows.data if sp.issparse(rows) else rows
    if np.isfinite(values).all() and not (np.iscomplexobj(values) and np.any(np.imag(values))):
        return
    entries = sp.coo_matrix(rows)
    k = np.flatnonzero(~np.isfinite(entries.data) | (entries.data.imag != 0))[0]
    row, column = (entries.row[k] + first_row, entries.col[k])[:: -1 if transposed else 1]
    value, place = entries.data[k], f"row {row}, column {column} (counting from 0)"
    if np.isfinite(value):
        raise InputError(
            f"{name} has the complex entry {value} at {place}; parlyap solves real systems: "
            "split the model into real and imaginary parts"
        )
    kind = "NaN" if np.isnan(value) else "Inf"
    raise InputError(f"{name} has {kind} at {place}; mend the model where it is assembled")
