"""From SciPy matrices to a Gramian."""

import numpy as np
import scipy.sparse as sp

import parlyap

A = sp.diags([1.0, -2.1, 1.0], [-1, 0, 1], shape=(10_000, 10_000))
B = np.eye(10_000, 2)
result = parlyap.solve(parlyap.System(A, B), tol=1e-10)
Z = result.Z.gather()
print(f"Z has {Z.shape[1]} columns and the residual {result.residual:.1e}")
