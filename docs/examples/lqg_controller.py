"""A small LQG controller for an unstable finite-element model, and the proof that it stabilises."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

import parlyap

# A plate whose reaction releases more heat than its edges draw off: u' = Δu + 60 u + heaters.
N = 30
h = 1 / (N + 1)
mass = sp.diags([1.0, 4.0, 1.0], [-1, 0, 1], shape=(N, N)) * h / 6
stiffness = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(N, N)) / h
E = sp.kron(mass, mass)
A = 60 * E - sp.kron(stiffness, mass) - sp.kron(mass, stiffness)
x, y = (grid.ravel() for grid in np.mgrid[1 : N + 1, 1 : N + 1] * h)


def patches(*centres):
    """Their integrals."""
    return E @ np.array([np.hypot(x - a, y - b) < 0.15 for a, b in centres], dtype=float).T


B = 100 * patches((0.25, 0.25), (0.75, 0.3), (0.4, 0.75))
C = 100 * patches((0.3, 0.5), (0.7, 0.7), (0.55, 0.2)).T

with parlyap.System(A, B, C, E=E) as plant:
    rom = parlyap.reduce(plant, method="lqg", order=8)
    controller = rom.controller

# The controller's sign is included, so u is its output and y its input.
loop = np.block([[A.toarray(), B @ controller.C], [controller.B @ C, controller.A]])
loop[: N * N] = np.linalg.solve(E.toarray(), loop[: N * N])
open_poles = scipy.linalg.eigvalsh(A.toarray(), E.toarray())
rightmost = np.linalg.eigvals(loop).real.max()
assert rightmost < 0
if plant.comm.rank == 0:
    print(
        f"{np.count_nonzero(open_poles > 0)} of {plant.n} poles are unstable. With a controller of "
        f"order {controller.order}, the rightmost pole has the real part {rightmost:.2f}."
    )
