"""Reduced models, and the quantities by which to judge them."""

from dataclasses import dataclass, replace

import numpy as np

from parlyap.dense import Array


@dataclass(frozen=True)
class Reduction:
    """``x' = A x + B u``, ``y = C x``, and what its method knows about it."""

    A: Array
    B: Array
    C: Array
    V: Array | None = None
    W: Array | None = None
    """This rank's rows of the bases."""
    obstacle: str = ""
    """Why the request was not met; empty if it was."""
    shifts: Array | None = None
    hsv: Array | None = None
    error_bound: float | None = None
    h2_norm: float | None = None
    h2_error: float | None = None
    h2_error_resolved: bool | None = None

    def transposed(self) -> "Reduction":
        return replace(self, A=self.A.T, B=self.C.T, C=self.B.T, V=self.W, W=self.V)

    def is_stable(self) -> bool:
        return bool((np.linalg.eigvals(self.A).real < 0).all())
