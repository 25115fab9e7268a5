"""The slowest modes of the user's model, for ``analysis.modes``."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from parlyap.api.arguments import Model, check_count
from parlyap.dense import PRINTED, Array
from parlyap.errors import ConvergenceError, InputError
from parlyap.notices import counted, notify
from parlyap.shifted.factorization import SingularShift
from parlyap.shifted.solver import Limits
from parlyap.solving.modes import ModeList, first_order_modes
from parlyap.solving.poles import TOO_SENSITIVE
from parlyap.structures.modes import structure_modes
from parlyap.systems.kinds import posed
from parlyap.systems.linearization import Linearized
from parlyap.systems.problem import Keep
from parlyap.systems.state_space import MAX_DENSE_ORDER

_STATES_A_MODE = 10  # the search keeps about four vectors for each mode
_WORST_POLE = 1e-3  # relative; a pole with a larger error is no figure
_SILENT = 1e-8  # of what its ports could give; a channel with less holds only rounding errors


@dataclass(frozen=True)
class Modes:
    """Arrays with one entry for each mode, from the lowest natural frequency up."""

    frequencies_hz: Array
    damping_ratios: Array
    shares: Array
    """Of the step response, in the channel where that is largest. NaN for a pole at 0."""
    poles: Array
    """In rad/s, on or above the real axis. In discrete time they are log(z) / dt."""

    @property
    def time_constants(self) -> Array:
        """−1 / Re λ: infinite without damping, and negative if the mode grows."""
        rates = -self.poles.real
        return np.divide(1, rates, np.full(len(rates), np.inf), where=rates != 0)

    def __len__(self) -> int:
        return len(self.poles)


def slowest_modes(model: Model, count: int, limits: Limits) -> Modes:
    """Collective."""
    check_count("the number of modes", "None" if count is None else count)
    with posed(model, Keep.PENCIL) as problem:
        system = problem.system
        if system.n > MAX_DENSE_ORDER and count > (most := system.n // _STATES_A_MODE):
            raise InputError(f"{count} modes would make this model dense: ask for {most} or fewer")
        try:
            if model.is_second_order:
                ratio = model.modal_damping
                found = structure_modes(cast(Linearized, system), int(count), limits, ratio)
            else:
                found = first_order_modes(system, int(count), limits, model.dt)
        except SingularShift:
            raise InputError(
                "the model's equations are singular at every frequency that was tried: remove "
                "the unknowns that no equation determines"
            ) from None
    modes, error = model.layout.redundantly(_listed, found, count)
    if not error <= _WORST_POLE:
        raise ConvergenceError(TOO_SENSITIVE, modes)
    if error > PRINTED:
        notify(f"the poles may be wrong by up to {error:.1e} of their size")
    if len(modes) < count:
        notify(f"the model has only {counted(len(modes), 'mode')}")
    return modes


def _listed(found: ModeList, count: int) -> tuple[Modes, float]:
    """Also the largest relative error."""
    listed, others = np.split(np.argsort(found.frequencies, kind="stable"), [count])
    amplitudes, frequencies = found.amplitudes[listed], found.frequencies[listed]
    total = amplitudes.sum(axis=0) + abs(found.rest + found.steady[others].sum(axis=0))
    audible = total > _SILENT * found.scales[listed].sum(axis=0)
    shares = (amplitudes[:, audible] / total[audible]).max(axis=1, initial=0)
    shares[(frequencies == 0) | (not total.size)] = np.nan
    modes = Modes(frequencies / (2 * np.pi), found.ratios[listed], shares, found.poles[listed])
    return modes, float(found.errors[listed].max(initial=0))
