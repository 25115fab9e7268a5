"""What ``reduce`` returns."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from parlyap.dense import Array
from parlyap.errors import InputError
from parlyap.event_loop import import_pymor_on_all_ranks
from parlyap.io import FORMAT_VERSION
from parlyap.io.atomic import check_writable
from parlyap.io.hdf5 import write_hdf5
from parlyap.io.matlab import write_matlab
from parlyap.parallel.agree import on_root
from parlyap.parallel.layout import Block
from parlyap.reduction.response import checked_frequencies, dense_response
from parlyap.system import System

_SCALARS = (
    "method order converged stable error_bound h2_norm h2_error h2_error_resolved factorizations "
    "seconds"
)


@dataclass(frozen=True, eq=False)
class ReducedModel:
    """``x' = A x + B u``, ``y = C x + D u``, the same on every rank.

    What a method does not provide is None.
    """

    A: Array = field(repr=False)
    B: Array = field(repr=False)
    C: Array = field(repr=False)
    D: Array = field(repr=False)
    method: str
    order: int
    converged: bool
    stable: bool
    error_bound: float | None
    """bt: twice the sum of the truncated Hankel singular values, which bounds ‖G − G_r‖∞."""
    h2_error: float | None
    """pork: ‖G − G_r‖ in H2, or the least that can be resolved unless ``h2_error_resolved``."""
    h2_error_resolved: bool | None = field(repr=False)
    h2_norm: float | None = field(repr=False)
    """pork: of the full system, without D."""
    hsv: Array | None = field(repr=False)
    shifts: Array | None = field(repr=False)
    V: Block | None = field(repr=False)
    """The full state is about V x."""
    W: Block | None = field(repr=False)
    """bt, irka: Wᵀ E V = I, so a full state z reduces to Wᵀ E z."""
    factorizations: int = field(repr=False)
    seconds: float = field(repr=False)
    notices: list[str] = field(repr=False)
    _system: System = field(repr=False)
    _request: dict[str, Any] = field(repr=False)

    def frequency_response(self, frequencies: Any) -> Array:
        """G_r(jω) for each ω in rad/s, with shape (frequencies, outputs, inputs)."""
        return dense_response(self.A, self.B, self.C, self.D, checked_frequencies(frequencies))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Collective. As a MATLAB file if the name ends in .mat, otherwise as HDF5."""
        system, path = self._system, Path(path)
        on_root(system.comm, check_writable, path, system.files)
        attributes = {**self._request, **self._summary(), "model": system.origin}
        arrays = {name: getattr(self, name) for name in ("A", "B", "C", "D", "hsv", "shifts")}
        arrays["error_bound"] = self.error_bound
        if path.suffix.lower() == ".mat":
            stamp = {"kind": "reduced model", "format_version": FORMAT_VERSION}
            on_root(system.comm, write_matlab, path, {**stamp, **attributes, **arrays})
        else:
            write_hdf5(system.comm, path, "reduced model", attributes, arrays)

    def to_scipy(self) -> Any:
        """As a ``scipy.signal.StateSpace``."""
        from scipy.signal import StateSpace

        return StateSpace(*self._copies())

    def to_control(self) -> Any:
        """As a ``StateSpace`` of python-control."""
        try:
            import control
        except ImportError:
            raise InputError("to_control needs python-control: pip install control") from None
        return control.ss(*self._copies())

    def to_pymor(self) -> Any:
        """As an ``LTIModel`` of pyMOR."""
        try:
            import_pymor_on_all_ranks()
            from pymor.models.iosys import LTIModel
        except ImportError:
            raise InputError("to_pymor needs pyMOR: pip install pymor") from None
        A, B, C, D = self._copies()
        return LTIModel.from_matrices(A, B, C, D if D.any() else None)

    def _copies(self) -> list[Array]:
        return [np.array(M) for M in (self.A, self.B, self.C, self.D)]

    def _summary(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in _SCALARS.split()}
        return {name: value for name, value in values.items() if value is not None}
