"""Import MPI, PETSc and SLEPc, and explain what is missing."""

import ctypes
import glob
import importlib.util
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from parlyap.errors import SolverError
from parlyap.event_loop import refuse_parked_ranks
from parlyap.notices import notify

OPTIONS_PREFIX = "parlyap_"


def _find_debian_builds() -> None:
    """Debian's petsc4py is importable only once PETSC_DIR names a build; take the real one."""
    for name in ("petsc", "slepc"):
        if importlib.util.find_spec(f"{name}4py") is None:
            scalar = "complex" if any("-complex/lib" in path for path in sys.path) else "real"
            pattern = f"/usr/lib/{name}dir/{name}[0-9]*/*-{scalar}/lib/python3/dist-packages"
            sys.path.extend(sorted(glob.glob(pattern))[-1:])


refuse_parked_ranks()  # starting PETSc is collective
try:
    import mpi4py
    from mpi4py import MPI

    _find_debian_builds()
    from petsc4py import PETSc
    from slepc4py import SLEPc
except (ImportError, RuntimeError, ValueError) as error:
    raise SolverError(
        f"parlyap needs mpi4py, petsc4py and slepc4py, and {sys.executable} cannot import them "
        f"({error}). Run scripts/setup, or load your site's PETSc module (docs/cluster.md)."
    ) from None

COMPLEX_BUILD = PETSc.ScalarType(0).dtype.kind == "c"
INDEX_BITS = 8 * PETSc.IntType(0).itemsize

__all__ = ["MPI", "PETSc", "SLEPc", "mpi4py"]


def has_package(name: str) -> bool:
    return bool(PETSc.Sys.hasExternalPackage(name))


def require_mumps() -> None:
    if not has_package("mumps"):
        raise SolverError(
            "this PETSc was built without MUMPS, which parlyap factorises with. Use a build "
            "configured with --download-mumps --download-scalapack (docs/cluster.md)."
        )


def user_options() -> dict[str, str | None]:
    """The PETSc options under parlyap's prefix."""
    options = PETSc.Options().getAll()
    return {name: value for name, value in options.items() if name.startswith(OPTIONS_PREFIX)}


def note_unused_options(comm: MPI.Comm) -> None:
    """Collective. For a solver that has read its options."""
    unused = comm.allgather({name for name in user_options() if not _is_used(name)})
    for name in sorted(set.intersection(*unused)):
        notify(f"PETSc has not used -{name}: check its spelling, and that it suits the solver")


def petsc_library() -> ctypes.CDLL:
    """For the functions that petsc4py 3.18 does not wrap."""
    return ctypes.CDLL(PETSc.__file__)


def _is_used(name: str) -> bool:
    used = ctypes.c_int()
    petsc_library().PetscOptionsUsed(None, name.encode(), ctypes.byref(used))
    return bool(used.value)


@contextmanager
def temporary_options(values: Mapping[str, object]) -> Iterator[None]:
    options, before = PETSc.Options(), user_options()
    for name, value in values.items():
        options[name] = value
    try:
        yield
    finally:
        for name in values:
            del options[name]
            if name in before:
                options[name] = before[name]
                options.hasName(name)  # it was overruled, not overlooked


def set_options(arguments: list[str]) -> None:
    """Add command-line arguments to PETSc's options."""
    options = PETSc.Options()
    options.insertString(" ".join(arguments))
    # Unused ones get a notice. PETSc's own list would follow the JSON on standard output.
    if not options.hasName("options_left"):
        options["options_left"] = 0


def mpi_library() -> str:
    return " ".join(MPI.Get_library_version().split(",")[0].split()[:4]).strip("\0")
