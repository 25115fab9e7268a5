"""Find the eigenvalues that are not stable, and set their invariant subspaces apart.

ADI damps every stable mode and no other. So random vectors that vanish under its steps show that
there is none, and otherwise their Ritz values lead to one.
"""

from typing import cast

import numpy as np
import scipy.linalg as sla

from parlyap.dense import TINY, Array
from parlyap.equations.adi import Adi
from parlyap.equations.radi import PROBES
from parlyap.errors import InputError
from parlyap.parallel.clock import phase
from parlyap.parallel.columns import combine
from parlyap.shifted.accurate import solved
from parlyap.shifted.solver import ShiftedSolver
from parlyap.shifted.updated import DeflatedSolver
from parlyap.shifts.spectrum import Spectrum
from parlyap.shifts.strategies import automatic
from parlyap.solving.eigenvalue import regular_point
from parlyap.solving.run import Run
from parlyap.solving.stability import NotStable
from parlyap.systems.state_space import StateSpace

# A probe has a standard normal part in each mode, which no step lowers unless the mode is stable.
# Both probes have less than this in it once in a thousand times.
VANISHED = 0.05

_MAX_STEPS = 400  # of one search; thousands of lightly damped modes would make it endless
_MAX_MODES = 300  # each is a dense column on both sides
_BLOCKS = (8, 32, 128)  # vectors of the subspace iteration; more while a cluster fills them
_ITERATIONS = 8
_OFFSET = 1e-5  # of the shift from the eigenvalue, relative; others then converge this much a step
_GAP = 20  # at least, between a cluster and the next eigenvalue, as seen from the shift
_SUSPECTS = 24  # Ritz values that are followed up after one search


def probes_vanish(
    system: StateSpace, solver: ShiftedSolver, spectrum: Spectrum, probes: Array
) -> bool:
    """Collective. False if the search gives up. Raises ``NotStable`` if it finds an eigenvalue."""
    size = system.layout.norm(probes)
    if size <= VANISHED:
        return True
    probed = system.view(B=probes, m=probes.shape[1], quadratic=None)
    probed.scales = system.scales
    target = VANISHED**2 / PROBES / probed.input_norm
    run = Run(solver, spectrum, [Adi(probed, definite=solver.definite)], target, _MAX_STEPS)
    try:
        for _ in run.sweeps(automatic(run, solver, spectrum)):
            pass
    except NotStable as found:
        found.others = run.stability.suspects(run.modes())[:_SUSPECTS]
        raise
    return not run.stop


class UnstablePart:
    """V and W span the right and the left subspace, with Wᵀ E V = I. Collective throughout."""

    def __init__(self, system: StateSpace, solver: ShiftedSolver, spectrum: Spectrum) -> None:
        self._system, self._solver, self._spectrum = system, solver, spectrum
        self.V = self.W = np.zeros((system.layout.n_local, 0))
        self.point = 0.0
        """A real shift near 0 at which A − σE is safely regular."""

    @property
    def rest(self) -> tuple[StateSpace, ShiftedSolver]:
        """The system without this part, and a solver for it."""
        system, V, W, inner = self._system, self.V, self.W, self._system.layout.inner
        if not V.shape[1]:
            return system, self._solver
        B = system.B - system.E @ combine(V, inner(W, system.B))
        Ct = None if system.Ct is None else system.Ct - system.E.T @ combine(W, inner(V, system.Ct))
        rest = system.view(B=B, Ct=Ct, deflated=(V, W), regular_point=self.point, quadratic=None)
        rest.scales = system.scales
        return rest, cast(ShiftedSolver, DeflatedSolver(self._solver, system.E, V, W))

    def search(self) -> bool:
        """Take in all that can be found. Whether that is shown to be all."""
        while True:
            system, solver = self.rest
            try:
                probes = system.proper(system.layout.random(PROBES, seed=12))
                return probes_vanish(system, solver, self._spectrum, probes)
            except NotStable as found:
                self.take(found)

    def take(self, found: NotStable) -> None:
        """Add the eigenvalues next to the one that was found, and any others that it suspects."""
        self._add_cluster(found.value)
        for guess in found.others:
            if self.V.shape[1] == self._system.n:
                return
            system, solver = self.rest
            run = Run(solver, self._spectrum, [Adi(system)], 1.0)
            try:
                run.stability.check_near(guess)
            except NotStable as further:
                self._add_cluster(further.value)

    def _add_cluster(self, value: complex) -> None:
        (system, solver), layout = self.rest, self._system.layout
        with phase("spectrum"):
            if value:
                shift = complex(value.real + _OFFSET * abs(value), abs(value.imag))
            else:
                self.point = shift = regular_point(self._system, self._solver, self._spectrum.high)
            V, W = _cluster(system, solver, complex(shift), layout.n - self.V.shape[1])
        self._solver.keep_only([])
        W = combine(W, layout.redundantly(np.linalg.inv, layout.inner(W, system.E @ V)).T)
        self.V, self.W = np.hstack([self.V, V]), np.hstack([self.W, W])
        if self.V.shape[1] > _MAX_MODES:
            raise InputError(
                f"the system has more than {_MAX_MODES} unstable or marginal modes, too many to "
                "keep. Check the sign of A, and that the model has damping."
            )


def _cluster(system: StateSpace, solver: ShiftedSolver, shift: complex, room: int) -> list[Array]:
    """Real bases of the right and the left subspace of the eigenvalues nearest to the shift.

    Subspace iteration finds all copies of a multiple eigenvalue, such as rigid modes, at once.
    """
    layout = system.layout
    sides = [(system.E, system.scales.right), (system.E.T, system.scales.left)]

    def iterated(side: int, size: int) -> tuple[Array, Array]:
        (E, units), X = sides[side], layout.random(size, seed=13)
        for _ in range(_ITERATIONS):
            X = layout.orthonormalized(X)
            X, before = solved(solver, shift, E @ (units * X), E.transposed) / units, X
        return before, layout.inner(before.conj(), X)

    for size in (min(block, room) for block in _BLOCKS):
        right = iterated(0, size)
        count = layout.redundantly(_count_before_gap, right[1], size == room)
        if count:
            break
    else:
        raise InputError(
            "the unstable or marginal eigenvalues cannot be told from their many neighbours: check "
            "that the model has damping"
        )
    bases = []
    for (X, H), (_, units) in zip((right, iterated(1, size)), sides, strict=True):
        X = X @ layout.redundantly(_dominant_subspace, H, count)
        X = np.hstack([X.real, X.imag]) if shift.imag else X
        bases.append(units * layout.orthonormalized(X))
    return bases


def _count_before_gap(H: Array, complete: bool) -> int:
    sizes = np.sort(abs(np.linalg.eigvals(H)))[::-1]
    gaps = np.flatnonzero(sizes[:-1] >= _GAP * sizes[1:])
    return int(gaps[0]) + 1 if gaps.size else len(H) if complete else 0


def _dominant_subspace(H: Array, count: int) -> Array:
    sizes = np.append(np.sort(abs(np.linalg.eigvals(H)))[::-1], TINY)
    cut = np.sqrt(sizes[count - 1] * max(sizes[count], sizes[count - 1] / _GAP**2))
    if np.iscomplexobj(H):
        return sla.schur(H, "complex", sort=lambda value: abs(value) > cut)[1][:, :count]
    return sla.schur(H, sort=lambda x, y: np.hypot(x, y) > cut)[1][:, :count]
