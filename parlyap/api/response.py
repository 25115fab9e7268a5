"""The frequency response of the user's model, for ``frequency_response`` and ``plot``."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from parlyap.api.arguments import Model
from parlyap.api.words import about_response
from parlyap.dense import Array
from parlyap.dense.response import points_of
from parlyap.errors import ConvergenceError
from parlyap.reduction.sweeps import Responses
from parlyap.shifted.solver import Limits
from parlyap.shifts.spectrum import Spectrum
from parlyap.solving.preparation import prepared
from parlyap.systems.kinds import posed
from parlyap.systems.problem import Keep


@contextmanager
def responding(
    model: Model,
    limits: Limits,
    count: int,
    channel: tuple[slice, slice] = (slice(None), slice(None)),
    harmless: Callable[[Array, Array], Array] | None = None,
) -> Iterator[Callable[[Array], Array]]:
    """Collective. A function from frequencies, about so many, to these outputs and inputs of G."""
    with posed(model, Keep.PENCIL) as problem:
        whole, (outputs, inputs) = problem.system, channel
        B, Ct = whole.B[:, inputs], whole.outputs("the frequency response")[:, outputs]
        system = whole.view(B=B, Ct=Ct, D=whole.D[channel], m=B.shape[1], p=Ct.shape[1])
        with prepared(system, limits, 0.5, None, count, Spectrum(1, 10)) as (solver, _):
            responses = Responses(system, solver, float(bool(model.dt)), harmless)

            def response(frequencies: Array) -> Array:
                G, spoilt = responses(frequencies, points_of(frequencies, model.dt))
                if spoilt.size:
                    raise ConvergenceError(about_response(spoilt), G)
                return G

            yield response
