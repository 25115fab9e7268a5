"""Small systems, and what NumPy and SciPy say about them. Nothing here uses parlyap."""

from typing import NamedTuple

import h5py
import numpy as np
import scipy.io
import scipy.linalg as sla
import scipy.sparse as sp
from scipy.sparse.linalg import splu


class Model(NamedTuple):
    """In the order of System's arguments."""

    A: object
    B: np.ndarray
    C: np.ndarray = None
    D: np.ndarray = None
    E: object = None

    @property
    def mass(self):
        return sp.identity(len(self.B), format="csr") if self.E is None else self.E

    def dual(self):
        return Model(self.A.T, self.C.T, self.B.T, None, None if self.E is None else self.E.T)

    def variables(self):
        return {name: value for name, value in self._asdict().items() if value is not None}


def random_model(n=60, m=2, p=2, mass="nonsymmetric", symmetric=False, seed=0):
    """Stable, with a spectrum of magnitude 1 to 100 that is complex unless ``symmetric``."""
    rng = np.random.default_rng(seed)

    def coupling(size):
        return (
            sp.diags(
                [size * rng.uniform(-1, 1, max(n - k, 0)) for k in (1, 3) if k < n],
                [k for k in (1, 3) if k < n],
                (n, n),
            )
            if n > 1
            else sp.csr_matrix((1, 1))
        )

    weak, strong = coupling(0.2), coupling(3)
    A = -sp.diags(rng.permutation(np.geomspace(1.5, 100, n))) + weak + weak.T
    if not symmetric:
        A = A + strong - strong.T
    weak = coupling(0.15)
    E = sp.diags(rng.uniform(1, 2, n)) + weak + weak.T
    if mass == "nonsymmetric":
        E = E + coupling(0.1)
    B, C, D = rng.standard_normal((n, m)), rng.standard_normal((p, n)), rng.standard_normal((p, m))
    return Model(A.tocsr(), B, C, D, None if mass == "absent" else E.tocsr())


def read_mat(path):
    found = scipy.io.loadmat(path)
    A, E = (sp.csr_matrix(found[k], dtype=float) if k in found else None for k in "AE")
    return Model(A, dense(found["B"]), dense(found["C"]), None, E)


def read_h5(path):
    with h5py.File(path) as file:

        def matrix(name):
            if name not in file or isinstance(file[name], h5py.Dataset):
                return file[name][()] if name in file else None
            csr = tuple(file[name][part][()] for part in ("data", "indices", "indptr"))
            return sp.csr_matrix(csr, shape=tuple(file[name]["shape"]))

        return Model(*map(matrix, "ABCDE"))


def dense(M):
    return np.asarray(M.toarray() if sp.issparse(M) else M, dtype=float)


def gramian(model):
    E = dense(model.mass)
    F, G = np.linalg.solve(E, dense(model.A)), np.linalg.solve(E, model.B)
    return sla.solve_continuous_lyapunov(F, -G @ G.T)


def residual(model, Z):
    r = Z.shape[1]
    R = np.linalg.qr(np.hstack([model.A @ Z, model.mass @ Z, model.B]), mode="r")
    cross = R[:, :r] @ R[:, r : 2 * r].T
    small = cross + cross.T + R[:, 2 * r :] @ R[:, 2 * r :].T
    return np.linalg.norm(small, 2) / np.linalg.norm(model.B, 2) ** 2


def transfer(model, s):
    shifted = sp.csc_matrix(s * model.mass - sp.csr_matrix(model.A), dtype=complex)
    return model.C @ splu(shifted).solve(model.B + 0j) + (0 if model.D is None else model.D)


def model_of(reduced):
    return Model(reduced.A, reduced.B, reduced.C, reduced.D)


def h2_norm(model):
    return np.sqrt(np.trace(model.C @ gramian(model) @ model.C.T))


def h2_error(full, reduced):
    A, E = (
        sla.block_diag(*map(dense, pair))
        for pair in ((full.A, reduced.A), (full.mass, reduced.mass))
    )
    return h2_norm(
        Model(A, np.vstack([full.B, reduced.B]), np.hstack([full.C, -reduced.C]), None, E)
    )


def distance(X, Y):
    """Relative to Y."""
    return np.linalg.norm(
        dense(X) - dense(Y) if sp.issparse(X) or sp.issparse(Y) else X - Y, 2
    ) / np.linalg.norm(Y.toarray() if sp.issparse(Y) else Y, 2)


def hankel_values(model):
    E = dense(model.mass)
    product = gramian(model) @ E.T @ gramian(model.dual()) @ E
    return np.sort(np.sqrt(abs(np.linalg.eigvals(product))))[::-1]


def largest_error(full, reduced, points):
    return max(np.linalg.norm(transfer(full, s) - transfer(reduced, s), 2) for s in points)


def layered(n=400, m=2, seed=0, contrast=4):
    """A graded rod of layers whose conductivities span so many decades, cooled at one end."""
    rng = np.random.default_rng(seed)
    h = np.geomspace(1e-2, 1, n) * rng.uniform(0.5, 1.5, n)
    k, c = (np.repeat(10 ** rng.uniform(0, d, 8), -(-n // 8))[:n] for d in (contrast, 2))
    k, c = k / h, c * h / 6
    K = sp.diags([-k[1:], k + np.append(k[1:], 0), -k[1:]], [-1, 0, 1], format="csr")
    E = sp.diags([c[1:], 2 * (c + np.append(c[1:], 0)), c[1:]], [-1, 0, 1], format="csr")
    places = np.eye(n)[rng.choice(n, m + 1, replace=False)]
    return Model(-K, places[:m].T, places, None, E)
