"""Set up a job: choose the way of solving, estimate the spectrum, and arrange ranks and memory."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from parlyap.parallel.resources import limited_blas_threads
from parlyap.shifted.costs import Costs, Workload
from parlyap.shifted.direct import DirectSolver
from parlyap.shifted.form import ShiftedForm
from parlyap.shifted.solver import Limits, ShiftedSolver
from parlyap.shifts.spectrum import Spectrum, estimated_spectrum
from parlyap.shifts.wachspress import Cycle, fastest_cycle
from parlyap.solving.supports import rough_spectrum, supported_spectrum
from parlyap.systems.state_space import StateSpace

SOLVERS: dict[str, Callable[[ShiftedForm, Workload, Limits], ShiftedSolver]] = {
    "direct": DirectSolver,
}


@contextmanager
def prepared(
    system: StateSpace,
    limits: Limits | None = None,
    target: float = 1e-10,
    width: int | None = None,
    distinct_shifts: int | None = None,
    known: Spectrum | None = None,
    stable: bool = True,
) -> Iterator[tuple[ShiftedSolver, Spectrum]]:
    """Collective. The solver's factorisations end with the block.

    ``width`` is the number of right-hand sides in a step, if that is not the number of inputs.
    A job that chooses no shifts may give any spectrum as ``known``. One that does not need a
    ``stable`` system takes a free structure too.
    """
    limits, entries = limits or Limits(), system.A.nnz + system.E.nnz
    work = Workload(system.layout, entries, system.m + system.p, width or system.m, distinct_shifts)

    def forecast(costs: Costs, groups: int) -> Cycle:
        return system.layout.redundantly(fastest_cycle, spectrum, target, costs, groups)

    with limited_blas_threads(), ExitStack() as resources:
        form = system.shifted_form()
        resources.callback(form.destroy)
        solver = SOLVERS[limits.solver](form, work, limits)
        try:
            if system.structure:
                spectrum = known or rough_spectrum(system.structure)
            else:
                spectrum = known or estimated_spectrum(system, solver)
            solver.arrange(forecast)
            if system.structure and stable and not known:
                spectrum = supported_spectrum(system, solver, spectrum)
            yield solver, spectrum
        finally:
            solver.destroy()
