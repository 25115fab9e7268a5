"""The small matrices of ADI: S and L of ``A Z − E Z S = B L``, in real form.

Throughout parlyap a shift with a positive imaginary part stands for its conjugate pair.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from parlyap.dense import Array, kron


def width(shift: complex) -> int:
    """The number of steps that a shift stands for."""
    return 2 if shift.imag else 1


def with_conjugates(shifts: Iterable[complex]) -> Array:
    """One shift per step."""
    pairs = ((shift, shift.conjugate())[: width(shift)] for shift in shifts)
    return np.array([shift for pair in pairs for shift in pair], dtype=complex)


def alpha(shift: complex) -> float:
    """The paper's α = √(2 Re σ). A pair in real form has √2 times that."""
    return float(np.sqrt(2 * width(shift) * shift.real))


def step_matrices(shift: complex) -> tuple[Array, Array]:
    """s and l of one shift and one input: s has the shift as eigenvalue, and s + sᵀ = lᵀ l.

    For a pair this is a real 2×2 form of the paper's complex one.
    """
    if not shift.imag:
        return np.array([[shift.real]]), np.array([[alpha(shift)]])
    s = np.array([[2 * shift.real, abs(shift)], [-abs(shift), 0]])
    return s, np.array([[alpha(shift), 0]])


def sylvester_data(shifts: Sequence[complex], directions: Sequence[Array]) -> tuple[Array, Array]:
    """S and L of the paper's Lemma 1, with S block upper triangular and S + Sᵀ = Lᵀ L.

    Shift i is applied to the inputs combined by the orthonormal columns of ``directions[i]``;
    in the paper that is the identity.
    """
    steps = [(*step_matrices(shift), U) for shift, U in zip(shifts, directions, strict=True)]
    L = np.hstack([kron(l, U) for _, l, U in steps])
    S = np.triu(L.T @ L)
    start = 0
    for s, _, U in steps:
        stop = start + len(s) * U.shape[1]
        S[start:stop, start:stop] = kron(s, np.eye(U.shape[1]))
        start = stop
    return S, L


def recombination(sweep: Sequence[complex]) -> Array:
    """T such that ``Z = X T`` for distinct shifts solved against one right-hand side.

    X has a column ``(A − σE)⁻¹ b`` per real shift, and its real and imaginary part per pair.
    Z is what the sequential iteration gives: Zᵢ = fᵢ(E⁻¹A) E⁻¹b, for the rational function

        fᵢ(z) = αᵢ / (z − σᵢ) · ∏ⱼ (z + σ̄ⱼ) / (z − σⱼ),   with j < i.

    Partial fractions make this a sum of the solves. Row j of T holds the residues of the fᵢ at σⱼ,
    which are products and so carry no cancellation.
    """
    poles = with_conjugates(sweep)
    starts = np.cumsum([0, *map(width, sweep)])
    T = np.zeros((len(poles), len(poles)))
    for j, z in enumerate(sweep):
        row = starts[j]
        gaps = z - poles
        gaps[row] = 1  # a residue leaves out its own pole's factor
        for i in range(j, len(sweep)):
            shift, start, stop = sweep[i], starts[i], starts[i + 1]
            residue = np.prod((z + poles[:start].conj()) / gaps[:start]) / np.prod(gaps[start:stop])
            residue *= alpha(shift)
            residues = residue * np.array([z, abs(shift)] if shift.imag else [1])
            if z.imag:
                T[row : row + 2, start:stop] = 2 * residues.real, -2 * residues.imag
            else:
                T[row, start:stop] = residues.real
    return T


def cancellation(sweep: Sequence[complex]) -> float:
    """The factor by which recombining a sweep magnifies the rounding errors of its solves."""
    if len(set(sweep)) < len(sweep):
        return np.inf
    sizes: list[float] = []
    for shift in sweep:
        size = 1 / np.sqrt(2 * shift.real)
        sizes += [size, size * shift.imag / abs(shift)][: width(shift)]
    return float((np.array(sizes) @ abs(recombination(sweep))).max())
