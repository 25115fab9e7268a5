"""The H2 pseudo-optimal model, from steps chosen for it or from those of a finished run."""

from dataclasses import replace

import numpy as np

from parlyap.dense import TINY
from parlyap.errors import InputError
from parlyap.notices import notify
from parlyap.reduction import Failure, Reduction, Unmet
from parlyap.reduction.adi_gramians import AdiGramians
from parlyap.reduction.cross_check import checked_h2_norm
from parlyap.reduction.job import ROUGH, Job, Method, Request
from parlyap.reduction.pseudo_optimal import (
    AdiData,
    FinishedRun,
    Reference,
    caught_up,
    chosen_steps,
    h2_rounding,
    model_of_run,
    pseudo_optimal_model,
    repeated_on_system,
)
from parlyap.reduction.route import Route
from parlyap.shifted.solver import Limits
from parlyap.solving.gramian import Settings
from parlyap.systems.problem import Keep
from parlyap.systems.state_space import StateSpace

_NORM_TOLERANCE = 1e-13  # the error is the root of a difference, and so has half these digits


def pork(job: Job) -> Reduction:
    """Collective."""
    system, solver, order, tol = job.system, job.solver, job.order, job.tol
    shifts = job.settings(order and max(order // system.m, 1)).shifts
    solver.keep_only([])
    settings = Settings(_NORM_TOLERANCE, may_go_dense=True, watch=job.request.watch)
    gramians = job.gramians(settings).without_feedthrough()
    norm, missing = checked_h2_norm(gramians, solver)
    small, surrogate, stop = gramians.truncation(gramians.rank), gramians.surrogate(), gramians.stop
    if not (norm**2):
        return _noted(job.measured(small.failed(stop or Unmet.H2_UNKNOWN), surrogate))
    rounding = h2_rounding(system, small, gramians.hankel.values) / norm**2
    reference = Reference(norm, max(_NORM_TOLERANCE, missing, rounding))
    small, given = replace(small, V=None, W=None), None if isinstance(shifts, str) else shifts
    del gramians
    steps = system.layout.redundantly(chosen_steps, small, reference, given, order, tol)
    adi = repeated_on_system(system, solver, steps)
    model = system.layout.redundantly(pseudo_optimal_model, AdiData.of(adi), reference, tol)
    if order and not tol and len(model.A) < order:
        fewer = order - len(model.A)
        notify(f"the order is {fewer} less than you asked for: a pair of shifts cannot be split")
    if stop:
        model = replace(model, h2_norm=None, h2_error=None, h2_error_resolved=None)
        model = replace(model, failure=Failure(stop))
    return _noted(job.measured(replace(model, V=adi.basis.local()), surrogate))


def pork_of_run(
    system: StateSpace, run: FinishedRun, route: Route, request: Request, limits: Limits
) -> Reduction:
    """Collective. From the steps of an ADI run on the system, and any that it left out.

    The check takes rough Gramians, which also show the part ‖C H B⊥‖ of the H2 norm that the run
    lacks.
    """
    run.data.require_steps()
    with (
        system.equilibrated() as (even, scales),
        route.probing(even, limits, Settings.tol) as probed,
    ):
        job, run = Job(probed, route, request), replace(run, B_perp=scales.left * run.B_perp)
        run = caught_up(run, job.system, job.solver, job.statics.spectrum)
        rough = AdiGramians(job.system, job.solver, job.statics, ROUGH)
        seen = float(np.sum(run.data.CZ**2))
        unseen = float(np.sum(rough.factors[1].inner(run.B_perp) ** 2))
        share = np.inf if rough.stop else unseen / (seen + unseen + TINY)
        if rough.rank:
            rounding = h2_rounding(job.system, rough.truncation(rough.rank), rough.hankel.values)
            share = max(share, rounding / (seen + TINY))
        reference = Reference((seen + unseen) ** 0.5, max(run.residual, share))
        model = system.layout.redundantly(model_of_run, run.data, reference, job.order, job.tol)
        return _noted(replace(job.measured(model, rough.surrogate()), factorizations=0))


def _noted(model: Reduction) -> Reduction:
    if model.h2_error is None:
        notify("the Gramian is not accurate enough to tell the H2 error from it")
    elif not model.h2_error_resolved:
        notify(
            f"the H2 error is below {model.h2_error:.1e}, the least that subtracting the squared "
            "norms can resolve; that figure is reported in its place"
        )
    return model


def _check(name: str, request: Request) -> None:
    if not (request.order or request.tol) and request.shifts.strategy in ("auto", "projection"):
        raise InputError(
            f"{name} needs shifts, an order or a tolerance: give --order, for instance"
        )


METHOD = Method(pork, Keep.H2_NORM, _check)
