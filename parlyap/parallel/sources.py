"""Matrices as callers hold them, seen as one thing: a shape and a way to get at one's rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from parlyap.dense import Array
from parlyap.errors import InputError
from parlyap.event_loop import refuse_parked_ranks
from parlyap.parallel.agree import together
from parlyap.parallel.layout import Layout
from parlyap.parallel.stack import MPI, PETSc
from parlyap.parallel.transfer import Transfer

Matrix: TypeAlias = Array | sp.csr_matrix


@dataclass(frozen=True)
class Source:
    """``rows(layout, transposed)`` is collective. A vector has the shape of a column."""

    shape: tuple[int, int]
    rows: Callable[[Layout, bool], Matrix]
    is_vector: bool = False
    layout: Layout | None = None
    """The caller's own distribution, if there is one."""
    near_null: Array | None = None
    block: int = 1
    """What a PETSc Mat carries for multigrid, in that distribution."""


def communicator(comm: Any, *matrices: Any) -> MPI.Comm:
    """The given communicator, else that of the first PETSc object, else all ranks."""
    if comm is None:
        comm = next((M.getComm() for M in matrices if _is_petsc(M)), MPI.COMM_WORLD)
    if isinstance(comm, PETSc.Comm):
        comm = comm.tompi4py()
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise InputError(f"comm must be an mpi4py or PETSc communicator, not {comm!r}")
    if comm.size > 1:
        refuse_parked_ranks()
    return comm


def source_of(name: str, value: Any, comm: MPI.Comm, layout: Layout | None = None) -> Source | None:
    """Collective. From a PETSc Mat or Vec, or an array that every rank holds; None if empty.

    With a ``layout``, an array may also be just this rank's rows.
    """
    with together(comm):
        if _is_petsc(value):
            _check_petsc(name, value, comm)
        elif value is not None and not isinstance(value, Source):
            value = _as_array(name, value)
    shapes = comm.allgather("PETSc" if _is_petsc(value) else getattr(value, "shape", None))
    if layout and comm.size > 1 and _are_local_rows(shapes, layout):
        return _distributed(layout, _as_matrix(value), None)
    if any(shape != shapes[0] for shape in shapes):
        raise InputError(
            f"{name} differs between ranks (shapes {shapes[:4]}): give every rank the whole "
            "array, or pass a distributed PETSc Mat"
        )
    if isinstance(value, Source) or value is None:
        return value
    if _is_petsc(value):
        return _from_petsc(value, comm)
    matrix = _as_matrix(value)
    shape = (matrix.shape[0], matrix.shape[1])
    if not min(shape):
        return None
    return Source(shape, lambda to, T: _oriented(matrix, T)[to.owned], value.ndim < 2)


def source_on_root(name: str, value: Any, comm: MPI.Comm) -> Source | None:
    """Collective. From an array that rank 0 alone holds; None if empty."""
    with together(comm):
        matrix = _as_matrix(_as_array(name, value)) if comm.rank == 0 else np.zeros(0)
    shape, dtype, sparse, is_vector = comm.bcast(
        (matrix.shape, matrix.dtype, sp.issparse(matrix), getattr(value, "ndim", 2) < 2)
    )

    def rows(to: Layout, transposed: bool) -> Matrix:
        with together(comm):
            none = np.zeros((0, shape[not transposed]), dtype)
            held = _oriented(matrix, transposed) if comm.rank == 0 else none
            held = sp.csr_matrix(held) if sparse else held
        return _moved(Layout.from_local(comm, held.shape[0]), held, to)

    return Source(shape, rows, is_vector) if min(shape) else None


def _is_petsc(value: Any) -> bool:
    return isinstance(value, PETSc.Mat | PETSc.Vec)


def _as_array(name: str, value: Any) -> Any:
    try:
        array = value if sp.issparse(value) else np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "biufc" or array.ndim > 2:
        found = f"{array.ndim} dimensions" if array.ndim > 2 else f"a {type(value).__name__}"
        raise InputError(
            f"{name} must be a matrix of numbers (NumPy, SciPy sparse or PETSc), but it has "
            f"{found} with entries of type {array.dtype}"
        )
    return array


def _as_matrix(array: Any) -> Matrix:
    dtype = complex if array.dtype.kind == "c" else float
    array = array.reshape(-1, 1) if array.ndim < 2 else array
    if not sp.issparse(array):
        return array.astype(dtype, copy=False)
    # SciPy's astype sums repeated entries first: in the caller's matrix, and in its narrow type.
    entries = array.tocoo()
    return sp.coo_matrix((entries.data.astype(dtype), (entries.row, entries.col)), array.shape)


def _oriented(matrix: Any, transposed: bool) -> Matrix:
    matrix = matrix.T if transposed else matrix
    return sp.csr_matrix(matrix) if sp.issparse(matrix) else matrix


def _are_local_rows(shapes: list[Any], layout: Layout) -> bool:
    if not all(isinstance(shape, tuple) and shape[1:] == shapes[0][1:] for shape in shapes):
        return False
    return [shape[:1] for shape in shapes] == [(size,) for size in np.diff(layout.offsets)]


def _moved(layout: Layout, rows: Matrix, to: Layout) -> Matrix:
    if np.array_equal(layout.offsets, to.offsets):
        return rows
    return Transfer(layout, to.offsets[:-1], to.offsets[1:])(rows)


def _distributed(layout: Layout, local: Matrix, mat: PETSc.Mat | None) -> Source:
    def rows(to: Layout, transposed: bool) -> Matrix:
        if not transposed:
            return _moved(layout, _oriented(local, False), to)
        if mat is None:  # only a single column of length 1 is ever asked for this way
            return layout.gather(local).T[to.owned]
        flipped = _as_aij(mat)
        flipped.transpose()
        moved = _from_petsc(flipped, layout.comm).rows(to, False)
        flipped.destroy()
        return moved

    return Source((layout.n, local.shape[1]), rows, mat is None, layout)


def _check_petsc(name: str, value: PETSc.Mat | PETSc.Vec, comm: MPI.Comm) -> None:
    if not value or (isinstance(value, PETSc.Mat) and not value.isAssembled()):
        raise InputError(f"the PETSc object {name} is not assembled: call its assemble() first")
    if MPI.Comm.Compare(value.getComm().tompi4py(), comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError(f"{name} lives on another communicator: create all matrices on one")
    if value.getType() in ("shell", "python"):
        raise InputError(f"{name} is matrix-free, and MUMPS needs its entries: assemble it")


def _as_aij(mat: PETSc.Mat) -> PETSc.Mat:
    """Collective. A copy."""
    try:
        return mat.convert("aij", PETSc.Mat())
    except PETSc.Error:
        raise InputError(f"PETSc cannot convert a Mat of type {mat.getType()}: give AIJ") from None


def _from_petsc(value: PETSc.Mat | PETSc.Vec, comm: MPI.Comm) -> Source:
    mat = value if isinstance(value, PETSc.Mat) else None
    if mat is None:
        local = value.array_r.copy()[:, None]
    else:
        aij = mat if mat.getType() in ("seqaij", "mpiaij") else _as_aij(mat)
        indptr, indices, values = aij.getValuesCSR()
        if aij is not mat:
            aij.destroy()
        local = sp.csr_matrix((values, indices, indptr), shape=(len(indptr) - 1, mat.getSize()[1]))
    source = _distributed(Layout.from_local(comm, local.shape[0]), local, mat)
    if mat is None:
        return source
    return replace(source, near_null=_near_null_space(mat), block=mat.getBlockSize())


def _near_null_space(mat: PETSc.Mat) -> Array | None:
    space = mat.getNearNullSpace()
    if not space:
        return None
    columns = [vector.array_r.real.copy() for vector in space.getVecs()]
    if space.hasConstant():
        columns.append(np.ones(mat.getLocalSize()[0]))
    space.destroy()
    return np.array(columns).T if columns else None
