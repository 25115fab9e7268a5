"""Under mpirun, pyMOR parks all ranks but one. Nothing may wait for them."""

import sys

import pytest
from shell import run

ROM = "rom = parlyap.reduce(parlyap.models.generate('fom'), order=4)"


@pytest.mark.parametrize("first", ["pass", "parlyap.System"])
def test_a_solve_on_parked_ranks_is_refused(first):
    code = f"import parlyap; {first}; import pymor; {ROM}"
    assert "PYMOR_CONFIG_DISABLE=MPI" in run(sys.executable, "-c", code, ranks=2, status=1).stderr


def test_converting_a_model_parks_no_rank():
    code = f"import parlyap; {ROM}; print(rom.to_pymor().order); {ROM}"
    assert run(sys.executable, "-c", code, ranks=2).stdout.count("4") == 2
