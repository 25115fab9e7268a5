"""The exceptions that parlyap raises. Each is raised on every rank, with the same message."""

from typing import Any


class InputError(ValueError):
    """The model, a file or an argument cannot be used. The message names cause and cure."""


class ConvergenceError(RuntimeError):
    """The tolerance was not met. ``result`` holds the best result or reduced model so far."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class SolverError(RuntimeError):
    """The machine or the installation failed: too little memory, no MUMPS, and the like."""


class NotProjectable(Exception):
    """Internal: a model turns out not to suit the projection, and must be posed for ADI."""
