"""Time and memory as MUMPS's analysis predicts them.

The constants are those of a present-day core. Only their ratios matter, and nothing is timed at
run time, so the same input always gets the same plan.
"""

from dataclasses import dataclass, replace

from parlyap.parallel.factorization import Estimates
from parlyap.parallel.stack import COMPLEX_BUILD
from parlyap.system import System

_INTERPRETER_BYTES = 110 * 2**20
_WITH_COPY = 1.7


@dataclass(frozen=True)
class Costs:
    """Seconds for a group to factorise a real shift, and to take one step with it."""

    factor: float
    solve: float
    pair_factor: float
    pair_solve: float

    @staticmethod
    def predict(system: System, estimates: Estimates, cholesky: bool, ranks: float) -> "Costs":
        """For a group of so many ranks. MUMPS gains far less than linearly from them."""
        flops, entries, fronts = estimates.flops, estimates.entries, estimates.fronts
        factor = flops / 35e9 + 10e-9 * entries + 1.5e-6 * fronts + 20e-9 * system.A.nnz
        traffic = (2 if cholesky else 1) * entries * (0.5e-9 + 0.1e-9 * system.m)
        solve = traffic + 0.6e-6 * fronts + 50e-9 * system.n * system.m
        factor, solve = factor / ranks**0.6 + 5e-4, solve / ranks**0.3 + 4e-4
        pair = (2 if cholesky else 1) * (1 if COMPLEX_BUILD else 4)
        return Costs(factor, solve, pair * factor, (1.5 if COMPLEX_BUILD else 2.2) * solve)

    def with_steps_dearer(self, factor: float) -> "Costs":
        return replace(self, solve=factor * self.solve, pair_solve=factor * self.pair_solve)

    def after(self, steps: int, system: System, groups: int) -> "Costs":
        """In a long run each further column also makes the final compression dearer."""
        columns = min(2 * steps * system.m, system.n)
        extra = groups * system.m * columns * (system.n / system.comm.size + 45 * columns) / 2e10
        return replace(self, solve=self.solve + extra, pair_solve=self.pair_solve + 2 * extra)


@dataclass(frozen=True)
class Footprint:
    """Bytes on one rank."""

    fixed: float
    factorization: float
    column: float

    @staticmethod
    def predict(system: System, factor_bytes: float, groups: int, width: int) -> "Footprint":
        """``width`` is the number of right-hand sides."""
        ranks = system.comm.size
        in_group = ranks // groups
        scalar = 16 if COMPLEX_BUILD else 8
        entries = max(system.A.nnz, system.E.nnz, system.n)
        column = 8 * int(max(system.layout.offsets[1:] - system.layout.offsets[:-1]))
        matrices = (system.A.nnz + system.E.nnz) * (4 + scalar) / ranks
        pencil = 32 * entries / in_group  # with the copies made while forming σE − A
        work = column * (system.m + system.p + (3 + 2 * groups) * width + 16)
        work += 6 * scalar * width * system.n / in_group
        one = (factor_bytes + (12 + scalar) * entries) / in_group
        return Footprint(_INTERPRETER_BYTES + matrices + pencil + work, one, column)

    def total(self, factorizations: float, columns: float) -> float:
        return self.fixed + factorizations * self.factorization + columns * self.column

    def peak(self, factorizations: float, columns: float) -> float:
        """In the end the factorisations make way for the compressed Z."""
        return max(self.total(factorizations, columns), self.total(0, _WITH_COPY * columns))
