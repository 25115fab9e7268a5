"""LQG-balanced truncation, of a stable or an unstable plant, and the controller for the result.

The solutions of the filter's and the controller's Riccati equation take the place of the Gramians.
In the balanced states both are the diagonal matrix Σ of the LQG characteristic values.
"""

from dataclasses import replace

import numpy as np

from parlyap.dense import Array
from parlyap.dense.response import Modal, accurate_poles
from parlyap.equations.radi import Radi
from parlyap.errors import InputError
from parlyap.notices import notify
from parlyap.reduction import Miss, Reduction
from parlyap.reduction.hankel import Hankel
from parlyap.reduction.measurement import measured_error
from parlyap.reduction.projection import project
from parlyap.reduction.statics import Statics
from parlyap.reduction.surrogate import Band, Surrogate
from parlyap.shifted.solver import ShiftedSolver
from parlyap.solving.gramian import Gramian, Settings, gramian
from parlyap.solving.riccati import closed_loop_spectrum, stabilizing_feedback, with_weights
from parlyap.solving.stop import Stop
from parlyap.systems.state_space import StateSpace

_RESOLUTION = 1e-11  # of the largest value; the solutions have a residual of 1e-10
_AT_FLOOR = (Stop.ROUNDING, Stop.INACCURATE)  # the residual depends on units, and Σ does not


def lqg_truncation(
    system: StateSpace,
    solver: ShiftedSolver,
    statics: Statics,
    settings: Settings,
    order: int | None,
    tol: float | None,
) -> Reduction:
    """Collective. ``tol`` is for 2 Σ μ / √(1 + μ²) over the truncated values μ."""
    of_filter, of_controller = (
        _solved(side, solver, statics, settings) for side in (system, system.dual())
    )
    hankel = Hankel.of(system, of_filter.Z, of_controller.Z, None)
    values, layout = hankel.values, system.layout
    rank = int(np.count_nonzero(values > max(_RESOLUTION * hankel.largest, hankel.noise)))
    stop = next(
        (s.stop for s in (of_filter, of_controller) if s.stop not in (None, *_AT_FLOOR)), None
    )
    if not rank and not stop:
        raise InputError("no input reaches an output, so G(s) = D: there is nothing to reduce")
    tails = 2 * np.append(np.cumsum((values / np.hypot(1, values))[::-1])[::-1], 0)
    needed = max(int(np.argmax(tails <= tol)), 1) if tol else rank
    r = min(order or rank, needed, rank)
    if order and not tol and r < order and not stop:
        notify(
            f"only {rank} characteristic values stand out from their errors, so that is the order"
        )
    if not rank:
        nothing = Reduction(-np.eye(1), np.zeros((1, system.m)), np.zeros((system.p, 1)))
        return replace(nothing, error_measured=np.inf, hsv=values).missing(stop or Stop.STAGNATION)
    model, large = (project(system, *hankel.bases(size)) for size in (r, rank))
    controller = _controller(model, values[:r])
    # An unfinished run's largest model may be far from the plant, so it shows nothing.
    stabilizes = None if stop else layout.redundantly(_stabilizes, controller, large)
    if stabilizes is False:
        notify(f"the controller of order {r} does not stabilise the plant: raise the order")
    made = solver.factorizations
    surrogate = Surrogate([Band(layout.redundantly(Modal.of, large.A, large.B, large.C))])
    model = replace(
        model,
        stable=bool((layout.redundantly(accurate_poles, model.A).real < 0).all()),
        error_measured=measured_error(system, solver, statics, model, surrogate),
        factorizations=made,
        hsv=values,
        controller=controller,
        closed_loop_stable=stabilizes,
    )
    if stop:
        return model.missing(stop)
    return model.missing(Miss.BOUND_NEEDS_ORDER, tails[r]) if tol and tails[r] > tol else model


def _solved(
    side: StateSpace, solver: ShiftedSolver, statics: Statics, settings: Settings
) -> Gramian:
    weighted = with_weights(side, np.eye(side.m), np.eye(side.p))
    radi, spectrum = (
        Radi(weighted, solver.definite),
        closed_loop_spectrum(weighted, statics.spectrum),
    )
    settings.enrol(radi)
    whole = replace(settings, compress=False, may_go_dense=False)
    return stabilizing_feedback(
        radi, solver, spectrum, lambda: gramian(radi, solver, spectrum, whole)
    ).solution


def _controller(model: Reduction, values: Array) -> Reduction:
    """From y − D u to u: Kalman's filter, and the feedback of its estimate."""
    L, K = values[:, None] * model.C.T, model.B.T * values
    return Reduction(model.A - model.B @ K - L @ model.C, L, -K)


def _stabilizes(controller: Reduction, plant: Reduction) -> bool:
    loop = np.block([[plant.A, plant.B @ controller.C], [controller.B @ plant.C, controller.A]])
    return bool((accurate_poles(loop).real < 0).all())
