"""Which kinds a model is of."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from parlyap.parallel.resources import limited_blas_threads
from parlyap.systems.definite import Definite
from parlyap.systems.descriptor import Descriptor
from parlyap.systems.discrete import Discrete
from parlyap.systems.linearization import Linearization
from parlyap.systems.problem import Keep, Kind, Problem, Purpose
from parlyap.systems.rebased import Rebased

KINDS: list[type[Kind]] = [Linearization, Descriptor, Rebased, Discrete, Definite]


@contextmanager
def posed(
    model: Any, keep: Keep, automatic: bool = False, any_basis: bool = False
) -> Iterator[Problem]:
    """Collective."""
    problem, purpose = Problem(model), Purpose(keep, automatic, any_basis)
    with ExitStack() as resources, limited_blas_threads():
        for kind in KINDS:
            if kind.fits(problem, purpose):
                problem = kind(problem, purpose, resources)
        resources.callback(problem.original.A.forget)
        resources.callback(problem.original.E.forget)
        yield problem
