import os

import pytest
from shell import ENVIRONMENT, parlyap


@pytest.fixture(scope="session", autouse=True)
def _a_core_for_each_worker():
    """Under pytest-xdist, all that a worker starts stays on one core.

    Ranks hand a core to each other quickly. One that hands it to another test loses a whole time
    slice for each message.
    """
    worker = os.environ.get("PYTEST_XDIST_WORKER")
    if worker and hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, [cores[int(worker.removeprefix("gw")) % len(cores)]])
        ENVIRONMENT["OMPI_MCA_hwloc_base_binding_policy"] = "none"  # Open MPI 4
        ENVIRONMENT["PRTE_MCA_hwloc_default_binding_policy"] = "none"  # Open MPI 5


@pytest.fixture(autouse=True)
def _in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def heat(tmp_path_factory):
    """A model file with 3,600 states."""
    path = tmp_path_factory.mktemp("models") / "heat.h5"
    parlyap("generate heat2d --size 60 -o", path, ranks=2)
    return path
