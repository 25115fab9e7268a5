"""G at a complex point from solves with a real shift, for symmetric terms with a definite Q(σ).

Whatever x and y are, and with their residuals r_b and r_c in the full model,

    G(s) = Cx + yᵀ r_b + r_cᵀ Q(s)⁻¹ r_b.

So a poor x or y cannot make the result wrong, but only the last term large.
"""

import numpy as np

from parlyap.dense import Array
from parlyap.projection.terms import Terms
from parlyap.shifted.solver import ShiftedSolver


def checked_gain(
    terms: Terms, solver: ShiftedSolver, s: complex, q: Array, shift: float, amplification: float
) -> tuple[Array, Array]:
    """Collective. G(s) − D from the projected states q, and how far each entry may be off.

    ``amplification`` is the largest |Q(shift) / Q(s)| of any mode.
    """
    model, layout = terms.model, terms.basis.columns.layout
    (b, c), m = terms.sides(terms.ports, s), model.ports[0].shape[1]
    X = _complex(terms.basis @ _real(np.hstack(terms.sides(q, s))))
    R, noise = np.hstack([b, c]), 0.0
    for theta, M in zip(terms.coefficients(s), model.matrices, strict=True):
        R = R - theta * (M @ X)
        noise = noise + abs(theta) * M.rounding(X[:, :m], np.eye(m))
    [solves] = solver.solve([complex(shift)], [(model.rhs(_real(R)), False)])
    sizes = np.sqrt(abs(layout.sum((R.conj() * _complex(model.solutions(solves))).sum(axis=0))))
    G = layout.inner(c, X[:, :m]) + layout.inner(X[:, m:], R[:, :m])
    rounding = np.sqrt(layout.inner(abs(X[:, m:]) ** 2, np.square(noise)))  # rows round apart
    return G, amplification * np.outer(sizes[m:], sizes[:m]) + rounding


def _real(X: Array) -> Array:
    return np.hstack([X.real, X.imag])


def _complex(X: Array) -> Array:
    real, imaginary = np.hsplit(X, 2)
    return real + 1j * imaginary
