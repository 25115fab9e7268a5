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
