import pytest
from shell import parlyap


@pytest.fixture(autouse=True)
def _in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def heat(tmp_path_factory):
    """A model file with 3,600 states."""
    path = tmp_path_factory.mktemp("models") / "heat.h5"
    parlyap("generate heat2d --size 60 -o", path, ranks=2)
    return path
