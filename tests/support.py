"""What the tests that run on several ranks share."""

from contextlib import contextmanager

import numpy as np
import pytest
from mpi4py import MPI
from truth import Model

import parlyap
from parlyap.cli.main import main
from parlyap.notices import logger
from parlyap.parallel.agree import on_root

WORLD = MPI.COMM_WORLD
MIXED_SHIFTS = [2.0, 5 + 4j, 5 - 4j, 30.0, 2.0, 5 + 4j, 5 - 4j]


def once(function, *arguments):
    """On rank 0, with the value given to all."""
    return on_root(WORLD, function, *arguments)


def after_steps(system, shifts, steps=None, **options):
    """The uncompressed result after so many steps, by default one pass through the shifts."""
    with pytest.raises(parlyap.ConvergenceError) as caught:
        parlyap.solve(
            system, 1e-40, shifts=shifts, max_steps=steps or len(shifts), compress=False, **options
        )
    return caught.value.result


def outer(result):
    Z = result.Z.gather()
    return Z @ Z.T


def whole(system):
    """The system's matrices, dense and on every rank."""
    gather = system.layout.gather
    C = None if system.Ct is None else gather(system.Ct).T
    return Model(system.A.dense(), gather(system.B), C, system.D, system.E.dense())


def assert_same(system, model):
    found = whole(system)
    for name, expected in {"E": model.mass, **model.variables()}.items():
        expected = expected.toarray() if hasattr(expected, "toarray") else expected
        np.testing.assert_array_equal(getattr(found, name), expected, err_msg=name)


@contextmanager
def refused(pattern, kind=parlyap.InputError):
    """The same one-line message on every rank."""
    with pytest.raises(kind, match=pattern) as caught:
        yield caught
    assert len(set(WORLD.allgather(str(caught.value)))) == 1
    assert "\n" not in str(caught.value)


def command(words, status=0):
    """Run it in this process, which saves a start. The tests that follow keep their logger."""
    level = logger.level
    try:
        assert main(words.split()) == status
    finally:
        logger.setLevel(level)
