"""Keep the unstable and the marginal modes exactly, and reduce the rest."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np
import scipy.linalg as sla

from parlyap.dense import NEGLIGIBLE, Array
from parlyap.notices import counted, notify
from parlyap.reduction import Reduction, SecondOrderForm
from parlyap.reduction.petrov_galerkin import project
from parlyap.shifted.solver import ShiftedSolver
from parlyap.shifts.spectrum import Spectrum
from parlyap.solving.stability import NotStable
from parlyap.solving.unstable import UnstablePart
from parlyap.systems.state_space import StateSpace


def with_unstable_part(
    system: StateSpace,
    part: UnstablePart,
    order: int | None,
    reduce: Callable[[StateSpace, ShiftedSolver, Spectrum, int | None], Reduction],
) -> Reduction:
    """Collective. ``order`` counts the modes that are kept. The errors are those of the rest."""
    part.search()
    while True:
        rest, rest_solver = part.rest
        count = part.V.shape[1]
        ports = ((rest.B, system.B), (rest.outputs("a reduction"), system.outputs("a reduction")))
        # Entry by entry, since a norm would depend on the units of the states and the ports.
        cancelled = (
            system.layout.all(abs(left) <= NEGLIGIBLE * abs(whole)) for left, whole in ports
        )
        is_empty = count and (part.is_everything or any(cancelled))
        part.check_order(order, count + (not is_empty))
        try:
            left = order and order - count
            stable = None if is_empty else reduce(rest, rest_solver, part.spectrum, left)
            break
        except NotStable as found:  # the search gave up before it came to this one
            part.take(found)
    if not count:
        assert stable
        return stable
    notify(
        f"the model begins with {counted(count, 'state')} for the modes that are kept exactly: the "
        "unstable and marginal ones, and any stable one that cannot be separated from them"
    )
    kept = project(system.compensated(), part.V, part.W)
    if stable is None:
        return replace(kept, stable=False, kept_modes=count, error_bound=0.0, error_measured=0.0)
    if stable.second_order:
        V = np.hstack([part.V[0::2, : count // 2], cast(Array, stable.V)])
        form = _with_rigid_modes(stable.second_order, kept)
        return replace(stable, second_order=form, V=V, stable=False, kept_modes=count)
    return replace(
        stable,
        A=sla.block_diag(kept.A, stable.A),
        B=np.vstack([kept.B, stable.B]),
        C=np.hstack([kept.C, stable.C]),
        V=None if stable.V is None else np.hstack([part.V, stable.V]),
        W=None if stable.W is None or kept.W is None else np.hstack([kept.W, stable.W]),
        stable=False,
        kept_modes=count,
    )


def _with_rigid_modes(form: SecondOrderForm, kept: Reduction) -> SecondOrderForm:
    """The states of ``kept`` are their amplitudes, and then their velocities."""
    k = len(kept.A) // 2
    return SecondOrderForm(
        sla.block_diag(np.eye(k), form.M),
        sla.block_diag(-kept.A[k:, k:], form.damping),
        sla.block_diag(np.zeros((k, k)), form.K),
        np.vstack([kept.B[k:], form.B]),
        np.hstack([kept.C[:, :k], form.C]),
        np.hstack([kept.C[:, k:], form.Cv]),
    )
