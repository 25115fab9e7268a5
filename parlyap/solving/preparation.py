"""Set up a job: choose the way of solving, estimate the spectrum, and arrange ranks and memory."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

from parlyap.errors import InputError
from parlyap.notices import notify
from parlyap.parallel.resources import limited_blas_threads
from parlyap.shifted.cholmod import CholmodSolver
from parlyap.shifted.costs import Costs, Workload
from parlyap.shifted.direct import DirectSolver, NoRoom, refuse_hopeless_size
from parlyap.shifted.factorization import is_chosen_by_user
from parlyap.shifted.form import ShiftedForm
from parlyap.shifted.iterative import IterativeSolver
from parlyap.shifted.solver import Limits, ShiftedSolver
from parlyap.shifts.spectrum import Spectrum, estimated_spectrum
from parlyap.shifts.wachspress import Cycle, fastest_cycle
from parlyap.systems.state_space import StateSpace


def _direct(form: ShiftedForm, work: Workload, limits: Limits) -> ShiftedSolver:
    if not is_chosen_by_user():
        refuse_hopeless_size(form, work, limits)
    return DirectSolver(form, work, limits)


def _iterative(form: ShiftedForm, work: Workload, limits: Limits) -> ShiftedSolver:
    if is_chosen_by_user():
        return DirectSolver(form, work, limits)  # whose KSP the options then describe
    return IterativeSolver(form, work, limits)


SOLVERS: dict[str, list[Callable[[ShiftedForm, Workload, Limits], ShiftedSolver]]] = {
    "auto": [_direct, _iterative],
    "direct": [_direct],
    "iterative": [_iterative],
    "cholmod": [CholmodSolver],
}
"""For each choice, the solvers to try in turn until one fits in the memory."""


@contextmanager
def prepared(
    system: StateSpace,
    limits: Limits | None = None,
    target: float = 1e-10,
    width: int | None = None,
    distinct_shifts: int | None = None,
    known: Spectrum | None = None,
) -> Iterator[tuple[ShiftedSolver, Spectrum]]:
    """Collective. The solver's factorisations end with the block.

    ``width`` is the number of right-hand sides in a step, if that is not the number of inputs.
    A job that chooses no shifts may give any spectrum as ``known``.
    """
    limits, entries = limits or Limits(), system.A.nnz + system.E.nnz
    work = Workload(system.layout, entries, system.m + system.p, width or system.m, distinct_shifts)

    if limits.solver not in SOLVERS:
        raise InputError(f"solver must be one of {', '.join(SOLVERS)}, not {limits.solver!r}")
    with limited_blas_threads(), ExitStack() as resources:
        form = system.shifted_form()
        resources.callback(form.destroy)
        spectrum, shortages = known, []
        for build in SOLVERS[limits.solver]:
            try:
                with ExitStack() as attempt:
                    solver = build(form, work, limits)
                    attempt.callback(solver.destroy)
                    spectrum = spectrum or estimated_spectrum(system, solver)
                    solver.arrange(partial(_forecast, system, spectrum, target))
                    resources.push(attempt.pop_all())
                break
            except NoRoom as shortage:
                shortages.append(shortage)
        else:
            raise shortages[0]
        if shortages:
            notify("no factorisation fits in the memory, so the iterative solver is used")
        yield solver, spectrum


@contextmanager
def solver_for(system: StateSpace, limits: Limits, shifts: int) -> Iterator[ShiftedSolver]:
    """Collective. For a job that brings about so many shifts of its own, and needs no spectrum."""
    with prepared(system, limits, 0.5, None, shifts, Spectrum(1, 10)) as (solver, _):
        yield solver


def _forecast(
    system: StateSpace, spectrum: Spectrum, target: float, costs: Costs, groups: int
) -> Cycle:
    return system.layout.redundantly(fastest_cycle, spectrum, target, costs, groups)
