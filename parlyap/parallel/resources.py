"""The cores and the memory that a run may use."""

import ctypes
import mmap
import os
import re
import resource
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path

from threadpoolctl import ThreadpoolController

from parlyap.dense import Array
from parlyap.errors import InputError
from parlyap.parallel.stack import MPI, petsc_library

_SYSTEM_SHARE = 0.03  # of a node's memory, for the kernel and its page tables
_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS")
# Of Open MPI, of Hydra (MPICH and Intel MPI), of MVAPICH, and of Cray's launcher.
_LOCAL_SIZES = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def launched_on_node() -> int:
    """How many ranks the launcher says it started on this node; 0 if it does not say."""
    if count := next(filter(None, map(_number, _LOCAL_SIZES)), 0):
        return count
    if "SLURM_PTY_PORT" in os.environ:  # an interactive shell is the only task that works
        return 0
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    counts = [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))]
    return next(iter(counts[_number("SLURM_NODEID") :]), 0)


def blas_threads() -> int:
    """This rank's share of its cores, or the number asked for in the environment if less."""
    cores = _cores()
    current = min((library["num_threads"] for library in _blas().info()), default=1)
    neighbours = launched_on_node() or MPI.COMM_WORLD.size
    bound = cores != os.cpu_count()
    if bound and any(name in os.environ for name in _THREAD_VARIABLES):
        neighbours = 1  # a hybrid job: the launcher gave this rank cores of its own
    return max(1, min(current, cores // neighbours))


@contextmanager
def limited_blas_threads() -> Iterator[None]:
    # A rank bound to one core starts with one thread, and finding the libraries takes a while.
    single = _cores() == 1 and not any(name in os.environ for name in _THREAD_VARIABLES)
    with nullcontext() if single else _blas().limit(limits=blas_threads()):
        yield


@contextmanager
def no_stray_threads() -> Iterator[None]:
    """On a rank with one core. CHOLMOD starts four OpenMP threads whatever the limit is."""
    library = petsc_library()
    with ExitStack() as undo:
        if hasattr(library, "omp_get_max_active_levels") and (_cores() == 1 or blas_threads() == 1):
            undo.callback(library.omp_set_max_active_levels, library.omp_get_max_active_levels())
            library.omp_set_max_active_levels(0)
        yield


def parse_bytes(size: str | float) -> int:
    """Bytes from a number or from text such as 500M or 8G (powers of 1024, as in SLURM)."""
    match = re.fullmatch(r"(\d+\.?\d*(?:E\+?\d+)?)\s*(?:([KMGT])I?)?B?", str(size).strip().upper())
    if not match or not float(match[1]):
        raise InputError(f"cannot read the memory size {size!r}; write it like 500M or 8G")
    return int(float(match[1]) * 1024 ** " KMGT".index(match[2] or " "))


def format_bytes(size: float) -> str:
    power = 1 + (size >= 1000 * 2**10) + (size >= 1000 * 2**20)
    return f"{size / 1024**power:.3g} {' KMG'[power]}iB"


def process_memory(ranks_on_node: int = 1) -> int:
    """A rank's share of what the node, its cgroup, SLURM and ulimit allow.

    Limits are read rather than free memory, so that equal jobs get equal plans.
    """
    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    node = [int((1 - _SYSTEM_SHARE) * installed), *_cgroup_limits()]
    per_node = _number("SLURM_MEM_PER_NODE")
    per_cpu = _number("SLURM_MEM_PER_CPU") * _number("SLURM_CPUS_ON_NODE")
    node += [megabytes << 20 for megabytes in (per_node, per_cpu) if megabytes]
    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min([min(node) // ranks_on_node, *(limit for limit in limits if limit > 0)])


def memory_per_rank(comm: MPI.Comm, max_memory: str | float | None) -> int:
    """Collective. Bytes for each rank; ``max_memory`` is for all ranks together."""
    if max_memory is not None:
        return parse_bytes(max_memory) // comm.size
    name = MPI.Get_processor_name()
    neighbours = max(comm.allgather(name).count(name), launched_on_node())
    return int(comm.allreduce(process_memory(neighbours), op=MPI.MIN))


def return_free_memory() -> None:
    """Some libraries under MPI and PETSc tell glibc to keep all that is freed."""
    with suppress(AttributeError):
        _libc().malloc_trim(0)


def forget_contents(vector: Array) -> None:
    """Give the whole pages of a contiguous array back to the system."""
    first = -(-vector.ctypes.data // mmap.PAGESIZE) * mmap.PAGESIZE
    length = (vector.ctypes.data + vector.nbytes - first) // mmap.PAGESIZE * mmap.PAGESIZE
    if length > 0:
        _libc().madvise(ctypes.c_void_p(first), ctypes.c_size_t(length), mmap.MADV_DONTNEED)


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)


def peak_memory(comm: MPI.Comm) -> int:
    """Collective. The sum of the ranks' largest resident sizes so far, in bytes."""
    unit = 1 if sys.platform == "darwin" else 1024
    return comm.allreduce(unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


def _number(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdigit() else 0


def _cgroup_limits() -> Iterator[int]:
    """The memory limits of this process's cgroup and its ancestors, version 1 or 2."""
    for line in _read(Path("/proc/self/cgroup")).splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers in ("", "memory"):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            own = Path(group.lstrip("/"))
            for folder in (own, *own.parents):
                text = _read(Path("/sys/fs/cgroup", controllers, folder, name)).strip()
                if text.isdigit():
                    yield int(text)


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
