"""The matrices (A, B, C, D, E) that the solvers work on, and their dual."""

import copy
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from parlyap.dense import Array
from parlyap.errors import InputError
from parlyap.parallel.krylov import Operator
from parlyap.parallel.layout import Layout, mixed
from parlyap.parallel.matrix import SparseMatrix
from parlyap.shifted.form import ShiftedForm
from parlyap.shifted.inverse import rough_inverse
from parlyap.systems.scaling import Scales, balancing_scales

Same = TypeVar("Same", bound="StateSpace")

_UNDERFLOW = 1e-250  # a residual of 1e-50 of this is still a number


class StateSpace:
    """``E x' = A x + B u``, ``y = C x + D u``. B and ``Ct`` = Cᵀ are this rank's rows."""

    def __init__(
        self, A: SparseMatrix, E: SparseMatrix, B: Array, Ct: Array | None, D: Array
    ) -> None:
        self.A, self.E, self.B, self.Ct, self.D = A, E, B, Ct, D
        self.layout: Layout = A.layout
        self.n, self.m, self.p = A.layout.n, B.shape[1], 0 if Ct is None else Ct.shape[1]

    def destroy(self) -> None:
        """Collective. Free the PETSc objects now, rather than after garbage collection."""
        self.A.destroy()
        self.E.destroy()

    def __enter__(self: Same) -> Same:
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()

    def outputs(self, job: str) -> Array:
        """This rank's rows of Cᵀ, for a job that cannot do without."""
        if self.Ct is None:
            raise InputError(f"{job} needs the output matrix C, and the model has none: add it")
        return self.Ct

    def dual(self: Same) -> Same:
        """(Aᵀ, Cᵀ, Bᵀ, Dᵀ, Eᵀ), on the same storage. Its Gramian is the observability Gramian."""
        Ct = self.outputs("the observability Gramian")
        dual = self._view(A=self.A.T, E=self.E.T, B=Ct, Ct=self.B, D=self.D.T, m=self.p, p=self.m)
        if "scales" in vars(self):
            dual.scales = Scales(self.scales.right, self.scales.left)
        return dual

    def with_inputs(self: Same, inputs: Iterable[int] | None) -> Same:
        """The system with these columns of B and D, on the same storage."""
        if inputs is None:
            return self
        chosen = checked_inputs(inputs, self.m)
        return self._view(B=self.B[:, chosen], D=self.D[:, chosen], m=len(chosen))

    def with_rows_scaled(self: Same, factors: Array) -> Same:
        """Collective. Each equation times its factor, with an A and E of its own."""
        left = np.broadcast_to(factors, (self.layout.n_local, 1))
        return self._scaled(Scales(left, np.ones_like(left)))

    @cached_property
    def input_norm(self) -> float:
        """Collective. ‖B Bᵀ‖₂."""
        return self.layout.redundantly(_largest_eigenvalue, self.layout.inner(self.B, self.B))

    @cached_property
    def operator_norm(self) -> float:
        """Collective. ‖A‖∞ ‖E‖∞, which turns rounding errors in P into a residual."""
        return self.layout.max(self.A.row_sizes()) * self.layout.max(self.E.row_sizes())

    @cached_property
    def row_weights(self) -> Array:
        """Collective. A column of factors that undo the scaling of the equations."""
        return 1 / self.E.row_sizes()[:, None]

    def fingerprint(self) -> str:
        """Collective. A hash of A, E and B that does not depend on the number of ranks."""
        total = int(self.A.transposed)
        for salt, rows in enumerate((self.A.local(), self.E.local(), self.B)):
            entries = sp.coo_matrix(rows)
            keys = self.layout.hashes(1, seed=salt)[entries.row, 0] + entries.col.astype(np.uint64)
            local = int(mixed(mixed(keys) ^ entries.data.view(np.uint64)).sum())
            total += self.layout.comm.allreduce(local)
        return f"{total % 2**64:016x}"

    @cached_property
    def scales(self) -> Scales:
        """Collective. Factors that undo the units of the equations and of the states."""
        return balancing_scales(self.A, self.E)

    @contextmanager
    def balanced(self: Same) -> Iterator[tuple[Same, Scales]]:
        """Collective. The same system in even units, and the powers of two that led there."""
        if self.scales.are_even(self.layout):
            ones = np.ones((self.layout.n_local, 1))
            yield self, Scales(ones, ones)
            return
        scales = self.scales.rounded()
        with self._scaled(scales) as scaled:
            yield scaled, scales

    def shifted_form(self) -> ShiftedForm:
        """Collective. How to solve with A − σE."""
        return ShiftedForm(self.A, self.E)

    def inverse_of_E(self) -> AbstractContextManager[Operator]:
        """Collective. Good enough for the largest eigenvalues. Refuses a singular E."""
        return rough_inverse(self.E)

    def _scaled(self: Same, scales: Scales) -> Same:
        A, E = (M.scaled(scales.left, scales.right) for M in (self.A, self.E))
        Ct = None if self.Ct is None else self.Ct * scales.right
        return self._view(A=A, E=E, B=self.B * scales.left, Ct=Ct)

    def _view(self: Same, **changes: Any) -> Same:
        view = copy.copy(self)
        for cached in ("input_norm", "operator_norm", "row_weights", "scales"):
            vars(view).pop(cached, None)
        vars(view).update(changes)
        return view


def checked_inputs(inputs: Any, m: int) -> list[int]:
    chosen = list(np.ravel(inputs if np.ndim(inputs) or np.isscalar(inputs) else list(inputs)))
    wrong = [i for i in chosen if not isinstance(i, np.integer) or not 0 <= i < m]
    if wrong or not chosen:
        fault = f"there is no input {wrong[0]}" if wrong else "the list of inputs is empty"
        raise InputError(f"{fault}: the model's inputs are numbered 0 to {m - 1}")
    return chosen


def _largest_eigenvalue(gram: Array) -> float:
    if not np.isfinite(gram).all() or 0 < gram.max() < _UNDERFLOW:
        raise InputError("B Bᵀ or Cᵀ C leaves the range of double precision: rescale the model")
    return float(np.linalg.eigvalsh(gram)[-1])
