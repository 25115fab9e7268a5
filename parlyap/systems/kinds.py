"""Which kind a model is of."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from parlyap.systems.problem import Problem

KINDS: list[type[Problem]] = [Problem]
"""The first that fits is taken."""


@contextmanager
def posed(model: Any) -> Iterator[Problem]:
    """Collective."""
    problem = next(kind for kind in KINDS if kind.fits(model))(model)
    try:
        yield problem
    finally:
        problem.destroy()
