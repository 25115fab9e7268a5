"""The error bound of a balanced truncation: twice the sum of the truncated Hankel values.

Allowances are added for what the approximate Gramians lack and for rounding.
"""

from dataclasses import replace

import numpy as np

from parlyap.reduction import Reduction
from parlyap.reduction.gramian_pair import LEAST_BOUND, GramianPair
from parlyap.reduction.petrov_galerkin import graded, rounding_error, with_stability
from parlyap.reduction.truncation import least_order

ATTAINED = 1 + 1e-8
"""The error attains the bound if one value is truncated, so that value's own error counts."""

_NOTICEABLE = 1e-3  # of the bound; for less rounding the model stays in balanced coordinates


def bounded_model(
    gramians: GramianPair, order: int | None, tol: float | None
) -> tuple[Reduction, float]:
    """Collective. The smallest whose bound is within the tolerance, and that bound."""
    hankel, system = gramians.hankel, gramians.system
    tails = ATTAINED * hankel.tails()
    unrounded = tails + gramians.remainder.allowance(np.append(hankel.values, 0))
    least, rounding = LEAST_BOUND * hankel.largest, gramians.noise

    r = -1
    # The rounding of one model may show that it takes a larger one.
    while r < (needed := least_order(unrounded + rounding, gramians.rank, order, tol)):
        r, model = needed, gramians.truncation(needed)
        own = rounding_error(system, model)
        if own > _NOTICEABLE * max(unrounded[r], least):
            regraded = graded(system, model)
            if (less := rounding_error(system, regraded)) < own / 2:
                model, own = regraded, less
        rounding = max(rounding, gramians.noise + own)
    model = replace(with_stability(system, model), D=gramians.feedthrough)
    return model, float(max(unrounded[r] + rounding, least))
