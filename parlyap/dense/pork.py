"""PORK: the H2 pseudo-optimal model that belongs to any basis of a rational Krylov space."""

from typing import NamedTuple

import numpy as np
import scipy.linalg as sla

from parlyap.dense import Array
from parlyap.errors import InputError

__all__ = ["PorkModel", "pork_input", "pork_output"]


class PorkModel(NamedTuple):
    """A model with E = I, and the upper triangular R with Q = Rᵀ R.

    With the basis V (or W), ``V R⁻¹`` is a factor of the Gramian that ADI would give.
    """

    A: Array
    B: Array
    C: Array
    R: Array


def pork_input(S: Array, L: Array, CV: Array) -> PorkModel:
    """For ``A V − E V S = B L``: with ``Sᵀ Q + Q S = Lᵀ L``, B_q = −Q⁻¹ Lᵀ and A_q = S + B_q L.

    The eigenvalues of S need positive real parts, and (S, L) must be observable.
    """
    S, L, CV = (np.atleast_2d(np.asarray(M, dtype=float)) for M in (S, L, CV))
    if not len(S) == S.shape[1] == L.shape[1] == CV.shape[1]:
        raise InputError(f"the shapes {S.shape}, {L.shape} and {CV.shape} do not fit one basis")
    R = cholesky_factor(S, L)
    B_q = -sla.cho_solve((R, False), L.T)
    return PorkModel(S + B_q @ L, B_q, CV, R)


def pork_output(S: Array, L: Array, WtB: Array) -> PorkModel:
    """For ``Wᵀ A − S Wᵀ E = L C``: with ``S Q + Q Sᵀ = L Lᵀ``, C_q = −Lᵀ Q⁻¹, A_q = S + L C_q."""
    dual = pork_input(np.transpose(S), np.transpose(L), np.transpose(WtB))
    return PorkModel(dual.A.T, dual.C.T, dual.B.T, dual.R)


def cholesky_factor(S: Array, L: Array) -> Array:
    """R with Rᵀ R = Q for ``Sᵀ Q + Q S = Lᵀ L``.

    This is Hammarling's method, which never forms Q and so halves the digits lost.
    """
    T, U = sla.rsf2csf(*sla.schur(S))
    if (T.diagonal().real <= 0).any():
        raise InputError("the eigenvalues of S are the shifts, and need positive real parts")
    rest, F = L @ U, np.zeros_like(T)
    for j, shift in enumerate(T.diagonal()):
        F[j, j] = np.linalg.norm(rest[:, 0]) / np.sqrt(2 * shift.real)
        if not F[j, j]:
            raise InputError("(S, L) is not observable: drop the dependent columns of the basis")
        u, rest = rest[:, 0] / F[j, j], rest[:, 1:]
        if rest.size:
            shifted = T[j + 1 :, j + 1 :] + shift.conjugate() * np.eye(len(T) - j - 1)
            right = u.conj() @ rest - F[j, j] * T[j, j + 1 :]
            F[j, j + 1 :] = sla.solve_triangular(shifted, right, trans="T")
            rest = rest - np.outer(u, F[j, j + 1 :])
    F = F @ U.conj().T
    R = sla.qr(np.vstack([F.real, F.imag]), mode="r")[0][: len(F)]
    return np.sign(R.diagonal())[:, None] * R
