"""The error of a reduced model, measured by solves with the full one."""

from contextlib import suppress

import numpy as np

from parlyap.dense import Array
from parlyap.dense.response import Modal, accurate_poles, resolvent, schur_response
from parlyap.dense.sampling import frequency_grid
from parlyap.notices import notify, show_progress
from parlyap.parallel.clock import phase
from parlyap.reduction import Reduction
from parlyap.reduction.response import transfer_function
from parlyap.reduction.statics import Statics
from parlyap.reduction.surrogate import Surrogate
from parlyap.shifted.factorization import SingularShift
from parlyap.shifted.solver import ShiftedSolver, SolveFailed
from parlyap.solving.eigenvalue import eigenvalue_near
from parlyap.systems.state_space import StateSpace

# Frequencies that are measured. Each takes a complex factorisation, which beyond this number of
# states is a large part of the whole reduction.
_PEAKS, _PEAKS_IF_LARGE, _LARGE = 8, 2, 20_000
_RESONANT = 2  # of Im λ / |Re λ|; a sharper peak may lie between the points of the grid
_HIGH_ENOUGH = 0.5  # of the largest estimate, for a further peak to be measured


def measured_error(
    system: StateSpace,
    solver: ShiftedSolver,
    statics: Statics,
    model: Reduction,
    surrogate: Surrogate,
) -> float:
    """Collective. The largest ‖G(s) − G_r(s)‖₂ at 0, at the held shifts, and at likely peaks.

    For stable models none of these exceeds the error in H∞. If the surrogate is rough,
    the highest resonances of both models are measured too.
    """
    layout = system.layout
    show_progress("measuring the error")
    with phase("check"):
        frequencies, expected = layout.redundantly(_likely_peaks, system, model, surrogate)
        if surrogate.is_rough and solver.can_afford(1j):
            frequencies += _resonances(system, solver, model, surrogate)
        peaks = [1j * w for w in (*frequencies, *surrogate.doubtful)]
        return float(errors_at(system, solver, statics, model, surrogate, peaks, expected)[1].max())


def errors_at(
    system: StateSpace,
    solver: ShiftedSolver,
    statics: Statics,
    model: Reduction,
    surrogate: Surrogate,
    wanted: list,
    size: float,
) -> tuple[Array, Array]:
    """Collective. The points, which are 0, these and ADI's held shifts, and the error at each.

    Errors of this ``size`` are measured to three digits.
    """
    full, harmless = {complex(statics.point): (statics.gain, statics.rounding)}, size / 1000
    try:
        if checked := surrogate.checked_gain:
            full |= {s: found for s in wanted if (found := checked(s))[1] <= harmless}
        # A real point at the same distance from 0 is the next best thing to a complex one.
        rest = [s if solver.can_afford(s) else complex(abs(s)) for s in wanted if s not in full]
        held = () if checked else solver.held  # a projection interpolates at those
        points = [s for s in dict.fromkeys([*held, *rest]) if s not in full]
        values = zip(*transfer_function(system, solver, points, harmless), strict=True)
        full |= zip(points, values, strict=True)
    except SolveFailed as failure:
        notify(f"the error is measured only at s = 0, since {failure}")
    except SingularShift:
        notify("the error is measured only at s = 0, since another point is a pole")
    return np.array(list(full)), system.layout.redundantly(_errors, system, full, model)


def affordable_points(system: StateSpace) -> int:
    return _PEAKS if system.n <= _LARGE else _PEAKS_IF_LARGE


def search_grid(poles: Array) -> Array:
    """Frequencies all around the poles, and on the flanks and the top of each sharp peak."""
    sharp, grid = poles[poles.imag > _RESONANT * abs(poles.real)], frequency_grid(poles)
    return np.unique([*grid, *sharp.imag, *(sharp.imag - sharp.real), *(sharp.imag + sharp.real)])


def _resonances(
    system: StateSpace, solver: ShiftedSolver, model: Reduction, surrogate: Surrogate
) -> list[float]:
    """The model's own, and those of the full system that the surrogate's poles lead to."""
    layout, count = system.layout, affordable_points(system)
    own, guesses = (
        [complex(pole) for pole in poles[poles.imag > _RESONANT * abs(poles.real)][:count]]
        for poles in (
            layout.redundantly(Modal.of, model.A, model.B, model.C).by_peak(),
            surrogate.bands[-1].model.by_peak(),
        )
    )
    with suppress(SolveFailed):
        for guess in guesses:
            own.append(eigenvalue_near(system, solver, guess).value)
            solver.keep_only([])
    return [abs(pole.imag) for pole in own if pole.imag]


def _errors(system: StateSpace, full: dict[complex, tuple], model: Reduction) -> Array:
    """Less what may be the rounding errors of G itself."""

    def error(s: complex) -> float:
        try:
            small = model.C @ resolvent(model.A, model.B, s) + model.D
            G, rounding = full[s]
            return float(system.to_gain(s) * max(np.linalg.norm(G - small, 2) - rounding, 0))
        except np.linalg.LinAlgError:
            return np.inf

    return np.array([error(s) for s in full])


def _likely_peaks(
    system: StateSpace, model: Reduction, surrogate: Surrogate
) -> tuple[list[float], float]:
    """Where the error against the surrogate has its highest local maxima, and its largest value."""
    grid = search_grid(np.concatenate([accurate_poles(model.A), surrogate.poles]))
    difference = surrogate.response(grid) - schur_response(model.A, model.B, model.C, 1j * grid)
    errors = system.to_gain(1j * grid) * np.linalg.norm(np.nan_to_num(difference), 2, axis=(1, 2))
    before, after = np.append(np.inf, errors[:-1]), np.append(errors[1:], 0)
    maxima = np.flatnonzero((errors > before) & (errors >= after))
    maxima = maxima[np.argsort(-errors[maxima], kind="stable")][: affordable_points(system)]
    high_enough = errors[maxima] >= _HIGH_ENOUGH * errors.max()
    high_enough[:1] = True
    return list(grid[maxima[high_enough]]), 0.0 if surrogate.is_rough else float(errors.max())
