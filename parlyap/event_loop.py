"""Imported under mpirun, pyMOR parks every rank but the first in an event loop of its own."""

import inspect
import os
import sys
from importlib import import_module
from typing import Any

from parlyap.errors import InputError

_SWITCH = "PYMOR_CONFIG_DISABLE"


def parked_ranks() -> Any:
    """pyMOR's module for calling them, if they are waiting there."""
    mpi = sys.modules.get("pymor.tools.mpi")
    if mpi is None or not getattr(mpi, "_event_loop_running", False):
        return None
    called = any(frame.frame.f_code is mpi.call.__code__ for frame in inspect.stack(0))
    return None if called else mpi


def refuse_parked_ranks() -> None:
    if parked_ranks():
        raise InputError(
            "importing pyMOR has put all ranks but this one into its event loop, and parlyap would "
            f"wait for them for ever: set {_SWITCH}=MPI, or use only parlyap.pymor.LyapunovSolver"
        )


def import_pymor_on_all_ranks() -> None:
    before = os.environ.get(_SWITCH)
    os.environ[_SWITCH] = f"{before or ''} MPI"
    try:
        import_module("pymor")
    finally:
        del os.environ[_SWITCH]
        if before is not None:
            os.environ[_SWITCH] = before
