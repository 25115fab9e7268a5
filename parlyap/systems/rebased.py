"""A small model in a basis in which rounding errors are harmless, if they are not in its own.

In a companion form, or after any ill-conditioned change of basis, G is a difference of huge terms.
The new matrices are formed with twice the digits, so they have the G of the given ones.
"""

from contextlib import ExitStack

import numpy as np
import scipy.sparse as sp

from parlyap.dense import Array
from parlyap.dense.compensated import product
from parlyap.dense.doubling import contractive_basis
from parlyap.parallel.matrix import SparseMatrix
from parlyap.systems.problem import Kind, Problem, Purpose, Reduced
from parlyap.systems.state_space import MAX_DENSE_ORDER

# Looking for the basis costs no more than the job itself up to so many states, or if such a share
# of A's entries is stored.
_TINY_ORDER, _NEARLY_DENSE = 100, 0.25


class Rebased(Kind):
    @staticmethod
    def fits(problem: Problem, purpose: Purpose) -> bool:
        system = problem.system
        n, entries = system.n, max(system.A.nnz, system.E.nnz)
        is_cheap = n <= _TINY_ORDER or (n <= MAX_DENSE_ORDER and entries >= _NEARLY_DENSE * n * n)
        is_regular = not (
            problem.model.is_second_order or problem.is_constrained or system.Ct is None
        )
        return purpose.any_basis and is_cheap and is_regular

    def __init__(self, before: Problem, purpose: Purpose, resources: ExitStack) -> None:
        super().__init__(before, purpose, resources)
        system, layout = before.system, before.system.layout
        scales = system.scales.rounded()
        (A, E, _), B = system.dense_pencil(scales, 0.0), layout.gather(scales.left * system.B)
        pencil = (A - E, A + E) if before.model.dt else (A, E)
        self._basis = layout.redundantly(contractive_basis, *pencil, B)
        if self._basis:
            Wt, V = self._basis
            self._basis = Wt * layout.gather(scales.left).T, layout.gather(scales.right) * V
            Ct = layout.gather(scales.right * system.outputs("a reduction"))
            factors = (Wt, A, V), (Wt, E, V), (Wt, B), (V.T, Ct)
            A, E, B, Ct = (layout.redundantly(product, *f)[layout.owned] for f in factors)
            new = [resources.enter_context(SparseMatrix(layout, sp.csr_matrix(M))) for M in (A, E)]
            B, Ct = np.asfortranarray(B), np.asfortranarray(Ct)
            self.system = system.view(A=new[0], E=new[1], B=B, Ct=Ct)
            self.is_rebased = True

    def reduced(self, small: Reduced) -> Reduced:
        if self._basis:
            Wt, V = self._basis
            small = small._replace(V=self._times(V, small.V), W=self._times(Wt.T, small.W))
        return self.before.reduced(small)

    def _times(self, M: Array, X: Array | None) -> Array | None:
        layout = self.system.layout
        return None if X is None else M[layout.owned] @ layout.gather(X)
