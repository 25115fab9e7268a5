"""Petrov–Galerkin projection of a system."""

import numpy as np

from parlyap.dense import Array
from parlyap.parallel.agree import redundantly
from parlyap.parallel.columns import combine
from parlyap.reduction import Reduction
from parlyap.system import System


def project(system: System, V: Array, W: Array) -> Reduction:
    """Collective. (Wᵀ A V, Wᵀ B, C V), after rescaling W so that Wᵀ E V = I."""
    inner = system.layout.inner
    W = combine(W, redundantly(system.comm, np.linalg.inv, inner(W, system.E @ V)).T)
    C = np.zeros((0, V.shape[1])) if system.Ct is None else inner(system.Ct, V)
    A, B, C = system.comm.bcast((inner(W, system.A @ V), inner(W, system.B), C))
    return Reduction(A, B, C, V, W)
