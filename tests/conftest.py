import atexit
import os
import shutil
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=60)
settings.load_profile("seeded")

RANK = int(os.environ.get("OMPI_COMM_WORLD_RANK", os.environ.get("PMI_RANK", 0)))

# For this process and those it starts, unless a launcher has started it. None of this belongs in
# scripts/mpi-env.sh, which users source: ob1 would keep a cluster's jobs off its fast network.
if not {"OMPI_COMM_WORLD_RANK", "PMI_RANK"} & set(os.environ):
    os.environ.setdefault("OMPI_MCA_pml", "ob1")  # probing for networks costs 0.2 s a start
    os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")  # and a lone rank's daemon 0.1 s
    # Tests run side by side, so whatever waits must give up its core.
    os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    # Open MPI jobs that share a session folder can remove it from under each other.
    SESSIONS = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    atexit.register(SESSIONS.cleanup)
    os.environ["TMPDIR"] = SESSIONS.name


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if RANK:
        config.pluginmanager.get_plugin("terminalreporter")._tw.write = lambda *_, **__: None


def pytest_runtest_logreport(report):
    if RANK and report.failed:
        print(f"\nrank {RANK}: {report.longreprtext}", file=sys.__stderr__, flush=True)


@pytest.fixture(scope="session")
def models():
    default = Path(__file__).parents[2] / "shared" / "models"
    folder = Path(os.environ.get("PARLYAP_MODELS", default))
    if not folder.is_dir():
        pytest.skip(f"no benchmark models in {folder}; set PARLYAP_MODELS")
    return folder.resolve()


@pytest.fixture(scope="session")
def cases(models):
    if not (models.parent / "cases").is_dir():
        pytest.skip(f"no folder cases beside {models}")
    return models.parent / "cases"


@pytest.fixture
def folder():
    """A temporary folder that is the same on all ranks."""
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    path = Path(world.bcast(tempfile.mkdtemp() if world.rank == 0 else None))
    yield path
    world.Barrier()
    if world.rank == 0:
        shutil.rmtree(path)


@pytest.fixture
def factorised(monkeypatch):
    """Collective: the shifts that any rank has factorised since the test began."""
    from mpi4py import MPI

    from parlyap.shifted.factorization import Factorization

    shifts, factorize = [], Factorization.factorize

    def noting(self, shift, *more):
        shifts.append(shift)
        factorize(self, shift, *more)

    monkeypatch.setattr(Factorization, "factorize", noting)
    return lambda: list({shift for some in MPI.COMM_WORLD.allgather(shifts) for shift in some})
