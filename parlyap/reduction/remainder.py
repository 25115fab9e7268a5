"""What ADI's two factors still lack, as the error bound feels it.

With H = (sE − A)⁻¹, the part of G that Z_c misses is C H B⊥ times an all-pass factor, and that of
Z_o is C⊥ H B. What both miss is C⊥ H B⊥. These three are blocks of the Hankel operator of G, of
which Z_oᵀ E Z_c is the fourth. The surrogate gives their sizes on the imaginary axis.
"""

from dataclasses import dataclass

import numpy as np

from parlyap.dense import TINY, Array
from parlyap.dense.modes import Modes
from parlyap.dense.response import Modal
from parlyap.reduction.surrogate import Surrogate

# Twice for the Hankel values that are missing, and once for the error of the estimate.
_TWO_SIDED_WEIGHT = 3


@dataclass(frozen=True)
class Remainder:
    """Largest gains on the imaginary axis."""

    one_sided: float = 0.0
    two_sided: float = 0.0

    def allowance(self, first_truncated: Array) -> Array:
        """What it adds to the error bound. A border e moves a singular value σ by e² / (e + σ)."""
        e = self.one_sided
        return _TWO_SIDED_WEIGHT * self.two_sided + e * e / (e + first_truncated + TINY)


@dataclass(frozen=True)
class Excess:
    """By which factor ADI must still lower the remainder, and in which poles."""

    remainder: Remainder
    factor: float
    modes: Modes


def excess_over(
    allowed: Remainder, surrogate: Surrogate, static: tuple[float, float], earlier_poles: Array
) -> Excess:
    """``static`` holds the true sizes of C H B⊥ and C⊥ H B at s = 0."""
    one_sided, two_sided, parts = [0.0], [0.0], []
    for band in surrogate.bands:
        model = band.model
        frequencies = np.unique(np.concatenate([[0], abs(model.poles), abs(model.poles.imag)]))
        frequencies = frequencies[band.holds(frequencies)]
        C, C_perp = slice(len(model.C) // 2), slice(len(model.C) // 2, None)
        B, B_perp = slice(model.B.shape[1] // 2), slice(model.B.shape[1] // 2, None)
        both = model.part(C_perp, B_perp)
        gains = _gains(both, frequencies)
        two_sided.append(gains.max(initial=0))
        weights = _blame(both, frequencies, gains / allowed.two_sided)
        for part, exact in zip((model.part(C, B_perp), model.part(C_perp, B)), static, strict=True):
            gains = np.maximum(_gains(part, frequencies), np.where(frequencies == 0, exact, 0))
            one_sided.append(gains.max(initial=0))
            # Squared, since shifts lower one side by the root of what they lower both by.
            weights = np.maximum(weights, _blame(part, frequencies, gains / allowed.one_sided) ** 2)
        moved = abs(model.poles[:, None] - earlier_poles).min(axis=1, initial=np.inf)
        parts.append(Modes(model.poles, weights, moved))
    found = Remainder(float(np.max(one_sided)), float(np.max(two_sided)))
    factor = max((found.one_sided / allowed.one_sided) ** 2, found.two_sided / allowed.two_sided)
    return Excess(found, factor, Modes.joined(parts))


def _gains(model: Modal, frequencies: Array) -> Array:
    """In Frobenius's norm, which is cheap and errs upwards."""
    return np.array([np.linalg.norm((model.C / gap) @ model.B) for gap in model.gaps(frequencies)])


def _blame(model: Modal, frequencies: Array, excess: Array) -> Array:
    """Each frequency's excess goes to the pole that adds most there, and in part to others."""
    terms = model.residues / abs(model.gaps(frequencies))
    shares = terms / (terms.max(axis=1, keepdims=True, initial=0) + TINY)
    return (excess[:, None] * shares).max(axis=0, initial=0)
