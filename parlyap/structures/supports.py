"""The spectrum of a structure, and whether it is held in place."""

from parlyap.errors import InputError, NotProjectable
from parlyap.notices import counted
from parlyap.parallel.clock import phase
from parlyap.shifted.factorization import Factorization, SingularShift
from parlyap.shifted.pencil import Pencil
from parlyap.shifted.solver import ShiftedSolver
from parlyap.shifts.spectrum import Spectrum, smallest_distance
from parlyap.solving.eigenvalue import is_singular
from parlyap.solving.stability import KEEP_UNSTABLE
from parlyap.structures.rigid import rigid_modes
from parlyap.systems.descriptor import has_singular_E
from parlyap.systems.linearization import Linearized
from parlyap.systems.state_space import StateSpace

BUCKLED = (
    "the structure is unstable: K is not positive definite, or M or the damping has a negative "
    "diagonal entry. Check the signs, which are M x'' + D x' + K x = B u, and that no preload "
    "buckles it."
)


class FreeStructure(InputError):
    pass


def supported_spectrum(
    system: Linearized, solver: ShiftedSolver, rough: Spectrum, is_projection: bool
) -> Spectrum:
    """Collective. With its lower end, from a factorisation of K. Refuses a free structure."""
    structure = system.structure
    with phase("spectrum"):
        singular, symmetric = is_singular(system, solver), structure.is_symmetric()
        indefinite = (
            symmetric and not solver.definite and not structure.has_indefinite_massless_part()
        )
        may_be_free = (singular or indefinite) and structure.K.is_symmetric()
        if may_be_free and (rigid := rigid_modes(structure)[0].shape[1]):
            raise FreeStructure(
                f"the structure is free, with {counted(rigid, 'rigid mode')}, so a force moves it "
                "without end and it has no Gramian. Fix its supports before you export it, or hold "
                "it with soft springs, K + εM, that are not lost in the rounding of K. "
                f"{KEEP_UNSTABLE}"
            )
        if singular:
            raise InputError(
                "the structure is only marginally stable, since K is singular to working "
                "precision. Fix its supports before you export it, or hold it with soft springs. "
                f"{KEEP_UNSTABLE}"
            )
        if indefinite and _has_mass_where_negative(system, rough.high):
            raise InputError(BUCKLED)
        if indefinite and is_projection:
            raise NotProjectable
        return rough.with_low(smallest_distance(system, solver, 0j))


def _has_mass_where_negative(system: StateSpace, rate: float) -> bool:
    """If K + sD + s²M is definite at a high rate, it is singular on the way there from s = 0."""
    if not has_singular_E(system):
        return True
    form = system.shifted_form()
    factor = Factorization(Pencil.of(form.layout, form.terms()), paired=False, cholesky=True)
    try:
        factor.factorize(rate)
        return True
    except SingularShift:
        return False
    finally:
        factor.destroy()
