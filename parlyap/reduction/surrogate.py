"""The largest balanced model that two Gramian factors resolve. It stands in for the system.

For ADI's factors it costs no product with A, since ``A Z = E Z S + B L``.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from parlyap.dense import Array
from parlyap.dense.response import Modal
from parlyap.dense.sylvester import sylvester_data
from parlyap.equations.adi import Adi
from parlyap.parallel.clock import phase
from parlyap.reduction.hankel import Hankel
from parlyap.reduction.statics import Statics
from parlyap.systems.state_space import StateSpace

CheckedGain = Callable[[complex], tuple[Array, Array]]
"""Collective. The full model's G(s) − D and its uncertainty, with no new factorisation."""

_STIFF = 1e7  # across a wider spectrum, one matrix holds too few digits of the slow poles


@dataclass(frozen=True)
class Band:
    """A model that holds from the frequency ``low`` up to ``high``."""

    model: Modal
    low: float = 0.0
    high: float = np.inf
    static_gain: Array | None = None
    """If the model lacks the fast modes, which in this band are a constant."""

    def holds(self, frequencies: Array) -> Array:
        return (self.low <= frequencies) & (frequencies < self.high)

    @property
    def poles(self) -> Array:
        return self.model.poles[self.holds(abs(self.model.poles))]

    def response(self, frequencies: Array) -> Array:
        G = self.model.response(frequencies[self.holds(frequencies)])
        if self.static_gain is None:
            return G
        return G + (self.static_gain - self.model.response(np.zeros(1)))


@dataclass(frozen=True)
class Surrogate:
    bands: list[Band]
    is_rough: bool = False
    """Whether it may lack resonances, or have them in the wrong place."""
    checked_gain: CheckedGain | None = None
    constant: Array | float = 0.0
    """The part of G at infinity that the system's D does not hold."""
    doubtful: tuple[float, ...] = ()
    """Frequencies at which it may itself be far off."""

    @property
    def poles(self) -> Array:
        return np.concatenate([band.poles for band in self.bands])

    def part(self, outputs: slice, inputs: slice) -> "Surrogate":
        return Surrogate([replace(b, model=b.model.part(outputs, inputs)) for b in self.bands])

    def response(self, frequencies: Array) -> Array:
        """For frequencies in ascending order."""
        return np.concatenate([band.response(frequencies) for band in self.bands]) + self.constant


def surrogate_of_adi(
    hankel: Hankel, order: int, primal: Adi, dual: Adi, statics: Statics
) -> Surrogate:
    """Collective. Its inputs are [B, B⊥], and its outputs [C; C⊥].

    A stiff system's slow poles come from the reciprocal system (A⁻¹E, A⁻¹B, C A⁻¹E), in which they
    are the fast ones. ADI with the reciprocal shifts gives it the same Z_c and Z_o.
    """
    system, spectrum, M = primal.system, statics.spectrum, hankel.product
    Z_c, Z_o, layout = primal.basis, dual.basis, system.layout

    def model(S: Array, L: Array, ZB: Array, CZ: Array) -> Modal:
        right, left = hankel.coordinates(order)
        B = left.T @ ZB
        return Modal.of((left.T @ M @ S + B[:, : system.m] @ L) @ right, B, CZ @ right)

    def slow_model(ZB: Array, CZ: Array) -> Modal:
        (S, L), (_, L_o) = (_reciprocal(*_sylvester(adi)) for adi in (primal, dual))
        found = model(S, L, np.hstack([ZB, ZB + M @ L.T]), np.vstack([CZ, CZ + L_o @ M]))
        finite = found.poles != 0
        poles = 1 / found.poles[finite]
        return Modal(poles, poles[:, None] * found.B[finite], poles * found.C[:, finite])

    with phase("balancing"):
        ZB = Z_o.inner(np.hstack([system.B, primal.B_perp]))
        CZ = Z_c.inner(np.hstack([dual.system.B, dual.B_perp])).T
        fast = layout.redundantly(lambda: model(*_sylvester(primal), ZB, CZ))
        if spectrum.high <= _STIFF * spectrum.low or statics.point:
            return Surrogate([Band(fast)])
        ZB, CZ = Z_o.inner(system.E @ statics.X), Z_c.inner(system.E.T @ statics.Y).T
        slow, middle = layout.redundantly(slow_model, ZB, CZ), spectrum.middle.real
        return Surrogate([Band(slow, 0, middle, statics.gain), Band(fast, middle)])


def surrogate_of_factors(system: StateSpace, hankel: Hankel, order: int) -> Surrogate:
    """Collective. For any factors, by projection."""
    (V, W), inner = hankel.bases(order), system.layout.inner
    matrices = inner(W, system.A @ V), inner(W, system.B), inner(system.outputs("balancing"), V)
    return Surrogate([Band(system.layout.redundantly(Modal.of, *matrices))])


def _sylvester(adi: Adi) -> tuple[Array, Array]:
    return sylvester_data([step.shift for step in adi.steps], [step.mix for step in adi.steps])


def _reciprocal(S: Array, L: Array) -> tuple[Array, Array]:
    """S⁻¹ and −L S⁻¹. An entry of S is about √|σᵢ σⱼ| or less, so it is scaled first."""
    sizes = np.sqrt(abs(np.tril(S)).max(axis=1))
    scales = np.outer(sizes, sizes)
    inverse = np.linalg.inv(S / scales) / scales
    return inverse, -L @ inverse
