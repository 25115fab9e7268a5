"""The frequency response of the user's model, for ``frequency_response`` and ``plot``."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from parlyap.api.arguments import Model
from parlyap.api.attempts import first_that_suits
from parlyap.api.watch import Watcher
from parlyap.api.words import about_modal_response, about_response
from parlyap.dense import Array
from parlyap.dense.response import dense_response, points_of
from parlyap.errors import ConvergenceError, InputError
from parlyap.reduction import Reduction
from parlyap.reduction.job import Request
from parlyap.reduction.reference import Goal
from parlyap.reduction.requested_shifts import ShiftRequest
from parlyap.reduction.sweeps import Responses
from parlyap.shifted.solver import Limits
from parlyap.solving.preparation import solver_for
from parlyap.structures.goals import MODAL
from parlyap.systems.kinds import posed
from parlyap.systems.problem import Keep

_MODAL_ACCURACY = {False: 1e-7, True: 1e-5}  # of each channel's peak, for figures and for a plot


@contextmanager
def responding(
    model: Model,
    limits: Limits,
    count: int,
    channel: tuple[slice, slice] = (slice(None), slice(None)),
    harmless: Callable[[Array, Array], Array] | None = None,
) -> Iterator[Callable[[Array], Array]]:
    """Collective. A function from frequencies, about so many, to these outputs and inputs of G."""
    if model.modal_damping:
        yield _modally_damped(model, limits, channel, harmless is not None)
        return
    with posed(model, Keep.PENCIL) as problem:
        whole, (outputs, inputs) = problem.system, channel
        B, Ct = whole.B[:, inputs], whole.outputs("the frequency response")[:, outputs]
        system = whole.view(B=B, Ct=Ct, D=whole.D[channel], m=B.shape[1], p=Ct.shape[1])
        with solver_for(system, limits, count) as solver:
            responses = Responses(system, solver, float(bool(model.dt)), harmless)

            def response(frequencies: Array) -> Array:
                G, spoilt = responses(frequencies, points_of(frequencies, model.dt))
                if spoilt.size:
                    raise ConvergenceError(about_response(spoilt), G)
                return G

            yield response


def _modally_damped(
    model: Model, limits: Limits, channel: tuple[slice, slice], is_drawn: bool
) -> Callable[[Array], Array]:
    """There is no sparse damping matrix to solve with, so a close reduced model answers."""
    models: dict[float, Reduction] = {}

    def response(frequencies: Array) -> Array:
        if (high := float(abs(frequencies).max()) or 1.0) > max(models, default=0):
            goal = Goal((0.0, high), _MODAL_ACCURACY[is_drawn], True, model.modal_damping)
            watch, shifts = Watcher(model, None, None, 0), ShiftRequest.parse("auto", limits.solver)
            request = Request(None, None, shifts, watch=watch, goal=goal)
            with ExitStack() as stack:
                way = model, "modal", MODAL, request, limits, stack
                models[high] = first_that_suits(*way, lambda system: system)[1]
        small = models[max(models)]
        if small.kept_modes and not frequencies.all():
            raise InputError("the system has a pole at the frequency 0: leave that one out")
        G = dense_response(small.A, small.B, small.C, np.asarray(small.D), 1j * frequencies)
        if small.failure:
            raise ConvergenceError(
                about_modal_response(small.failure.figure), G[:, channel[0], channel[1]]
            )
        return G[:, channel[0], channel[1]]

    return response
