"""Models with constraints, and the ordinary ones that they stand for. Only SciPy is used."""

import numpy as np
import scipy.linalg as sla
import scipy.sparse as sp
import truth


def shuffled(model, seed=0):
    rng = np.random.default_rng(seed)
    rows, columns = (rng.permutation(len(model.B)) for _ in range(2))
    A, E = (sp.csr_matrix(M)[rows][:, columns] for M in (model.A, model.E))
    return truth.Model(A, model.B[rows], model.C[:, columns], model.D, E)


def index_1(n=40, k=9, seed=0):
    """With inputs in the constraints, and outputs of the algebraic variables."""
    rng, core = np.random.default_rng(seed), truth.random_model(n, seed=seed)
    A12, A21 = (0.3 * rng.standard_normal(shape) for shape in ((n, k), (k, n)))
    A22 = -8 * np.eye(k) + rng.standard_normal((k, k))
    A = sp.bmat([[core.A, A12], [A21, A22]], "csr")
    B, C = (
        np.vstack([core.B, rng.standard_normal((k, 2))]),
        np.hstack([core.C, rng.standard_normal((2, k))]),
    )
    return truth.Model(A, B, C, core.D, sp.block_diag([core.E, np.zeros((k, k))], "csr"))


def index_2(n=40, k=9, seed=0, inputs_in_constraints=False, pressure_outputs=False):
    rng, core = np.random.default_rng(seed), truth.random_model(n, seed=seed)
    G = rng.standard_normal((n, k))
    A = sp.bmat([[core.A, G], [G.T, None]], "csr")
    B = np.vstack([core.B, inputs_in_constraints * rng.standard_normal((k, 2))])
    C = np.hstack([core.C, pressure_outputs * rng.standard_normal((2, k))])
    return truth.Model(A, B, C, core.D, sp.block_diag([core.E, np.zeros((k, k))], "csr"))


def with_dirichlet_rows(model, rows):
    """As FEniCS applies them: the rows are replaced, and the columns stay."""
    keep = sp.diags(1.0 - np.isin(np.arange(len(model.B)), rows))
    A = keep @ model.A + sp.identity(len(model.B)) - keep
    return model._replace(A=A.tocsr(), B=keep @ model.B, E=(keep @ model.E).tocsr())


def mixed_up(model, seed=0):
    """The same transfer function, with no zero row or column left in E."""
    rng, n = np.random.default_rng(seed), len(model.B)
    L, R = (sla.qr(rng.standard_normal((n, n)))[0] for _ in range(2))
    return truth.Model(L @ model.A @ R, L @ model.B, model.C @ R, model.D, L @ model.E @ R)


def proper_part(model):
    """By the QZ algorithm: an ordinary model, its states in the model's, and the left projector."""
    A, E = truth.dense(model.A), truth.dense(model.E)

    def finite(A, E):
        *_, a, b, _, Z = sla.ordqz(A, E, lambda a, b: abs(a) < 1e4 * abs(b))
        return Z[:, : np.count_nonzero(abs(a) < 1e4 * abs(b))]

    V, W = finite(A, E), finite(A.T, E.T)
    W = W @ np.linalg.inv(W.T @ E @ V).T
    return truth.Model(W.T @ A @ V, W.T @ model.B, model.C @ V), V, E @ V @ W.T
