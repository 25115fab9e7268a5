"""A model with a singular E, whose B and C are projected onto its finite eigenvalues.

ADI then runs unchanged on the whole sparse pencil, and gives the proper Gramians. What the
projection takes from G is a constant, which goes into D.
"""

from contextlib import ExitStack
from typing import Any

import numpy as np

from parlyap.dense import Array
from parlyap.dense.deflation import Deflation, deflation
from parlyap.errors import InputError
from parlyap.parallel.clock import phase
from parlyap.parallel.layout import Layout
from parlyap.parallel.matrix import SparseMatrix
from parlyap.shifted.inverse import SingularMatrix, factorized, rough_inverse, unrecognised
from parlyap.systems.constraints import sparse_constraints
from parlyap.systems.problem import Keep, Kind, Problem, Purpose
from parlyap.systems.state_space import MAX_DENSE_ORDER, Constraints, StateSpace

_UNLIKELY = 0.7548776662  # times a typical eigenvalue, a point that will not be one


class Descriptor(Kind):
    @staticmethod
    def fits(system: Any, purpose: Purpose) -> bool:
        if purpose.keep is Keep.PENCIL or (
            system.condensable and purpose.keep is not Keep.GRAMIANS
        ):
            return False
        return has_singular_E(system)

    def __init__(self, before: Problem, purpose: Purpose, resources: ExitStack) -> None:
        super().__init__(before, purpose, resources)
        system = before.system
        E, B, Ct, D = system.E, system.B, system.Ct, system.D
        with phase("constraints"):
            constraints = constraints_of(system)
            resources.callback(constraints.release)
            # A model without outputs is taken as a network whose ports are its inputs.
            if constraints.grows(B, B if Ct is None else Ct) and (
                Ct is not None or _is_port(system)
            ):
                raise InputError(
                    f"E is singular with index {constraints.index}, and G(s) is improper: it grows "
                    "with s, since an output follows a derivative of an input. No model with E = I "
                    "approximates that. Choose other inputs or outputs, or add the small "
                    "resistance or inertia that the model leaves out."
                )
            if Ct is not None:
                D, Ct = D + constraints.feedthrough(B, Ct), E.T @ constraints.inverse(Ct, True)
            B = E @ constraints.inverse(B, False)
        self.system = system.view(B=B, Ct=Ct, D=D, constraints=constraints, condensable=False)


def has_singular_E(system: StateSpace) -> bool:
    """Collective. In a large first-order system, only zero rows and columns are looked for here."""
    E, layout = system.E, system.layout
    if not layout.all(E.diagonal != 0) and layout.count(E.row_sizes() * E.T.row_sizes() == 0):
        return True
    if system.n > MAX_DENSE_ORDER and not system.structure:
        return False  # the estimate of the spectrum will refuse it
    try:
        with rough_inverse(system.structure.M if system.structure else E):
            return False
    except SingularMatrix:
        return True


def constraints_of(system: StateSpace) -> Constraints:
    """Collective. For a singular E; raises ``InputError`` if they cannot be found."""
    A, E, layout = system.A, system.E, system.layout
    if found := sparse_constraints(A, E):
        return found
    point = _UNLIKELY * layout.max(A.row_sizes()) / (layout.max(E.row_sizes()) or 1)
    try:
        with SparseMatrix(layout, A.local() - point * E.local()) as shifted, factorized(shifted):
            pass
    except SingularMatrix:
        raise InputError(
            "the pencil is singular: A − sE is singular for every s, so the equations do not "
            "determine the states. In an enclosed flow the pressure is known only up to a "
            "constant, and in a circuit a node may lack a path to the ground: fix one pressure or "
            "voltage, by removing its row and its column."
        ) from None
    if system.n <= MAX_DENSE_ORDER:
        if small := layout.redundantly(deflation, A.dense(), E.dense()):
            return _DenseConstraints(layout, small)
        raise InputError(
            "E is singular, and its constraints cannot be told from fast dynamics in double "
            "precision: write them as zero rows or columns of E, or eliminate them."
        )
    raise unrecognised("it has zero rows or columns" if not system.structure else "so is M")


def _is_port(system: StateSpace) -> bool:
    """Collective. Whether each input acts on one or two equations, like a source in a circuit."""
    return bool(system.layout.sum(np.count_nonzero(system.B, axis=0)).max() <= 2)


class _DenseConstraints:
    def __init__(self, layout: Layout, small: Deflation) -> None:
        self._layout, self._small, self.index = layout, small, small.index

    def inverse(self, B: Array, transposed: bool) -> Array:
        H = self._small.H.T if transposed else self._small.H
        return H[self._layout.owned] @ self._layout.gather(B)

    rough_inverse = inverse

    def feedthrough(self, B: Array, Ct: Array) -> Array:
        gather = self._layout.gather
        return self._layout.redundantly(self._small.feedthrough, gather(B), gather(Ct).T)

    def grows(self, B: Array, Ct: Array) -> bool:
        gather = self._layout.gather
        return self._layout.redundantly(self._small.grows, gather(B), gather(Ct).T)

    def release(self) -> None:
        pass
