"""A symmetric model whose E and −A look positive definite, as in heat conduction."""

from contextlib import ExitStack

from parlyap.systems.problem import Keep, Kind, Problem, Purpose


class Definite(Kind):
    """It stays as it is, and what concerns only its G comes from a projection."""

    @staticmethod
    def fits(problem: Problem, purpose: Purpose) -> bool:
        A, E = problem.system.A, problem.system.E
        return (
            purpose.automatic
            and purpose.keep in (Keep.HANKEL_VALUES, Keep.H2_NORM)
            and not (problem.model.is_second_order or problem.is_constrained or problem.is_rebased)
            and A.is_symmetric()
            and E.is_symmetric()
            and A.layout.all((E.diagonal > 0) & (A.diagonal < 0))
        )

    def __init__(self, before: Problem, purpose: Purpose, resources: ExitStack) -> None:
        super().__init__(before, purpose, resources)
        self.is_projected = True
