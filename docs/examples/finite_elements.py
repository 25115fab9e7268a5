"""Assemble a heated rod as distributed PETSc Mats, reduce it, and compare both models in time."""

import numpy as np
from petsc4py import PETSc

import parlyap

nodes = 2000
h = 1 / (nodes - 1)
stiffness = np.array([[1, -1], [-1, 1]]) / h
mass = np.array([[2, 1], [1, 2]]) * h / 6

# E x' = A x + B u: heat enters on the left and escapes on the right; y is the middle's temperature.
A, E = (PETSc.Mat().createAIJ(nodes, nnz=(3, 2)) for _ in range(2))
first, last = A.getOwnershipRange()
for element in range(first, min(last, nodes - 1)):
    ends = [element, element + 1]
    A.setValues(ends, ends, -stiffness - np.diag([0, 5 * (element == nodes - 2)]), addv=True)
    E.setValues(ends, ends, mass, addv=True)
A.assemble()
E.assemble()
B, C = A.createVecs()
B.array[:] = np.arange(first, last) == 0
C.array[:] = np.arange(first, last) == nodes // 2

with parlyap.System(A, B, C, E=E) as system:
    rom = parlyap.reduce(system, method="bt", tol=1e-6)

# Step responses by the implicit Euler method.
dt = 0.01
stepper = E.copy()
stepper.axpy(-dt, A)
ksp = PETSc.KSP().create()
ksp.setOperators(stepper)
ksp.setType("preonly")
ksp.getPC().setType("lu")
ksp.getPC().setFactorSolverType("mumps")
x, rhs = A.createVecs()
x_r = np.zeros(rom.order)
output_error = 0.0
for _ in range(200):
    E.multAdd(x, dt * B, rhs)
    ksp.solve(rhs, x)
    x_r = np.linalg.solve(np.eye(rom.order) - dt * rom.A, x_r + dt * rom.B[:, 0])
    output_error = max(output_error, abs(C.dot(x) - rom.C[0] @ x_r))

# V lifts the reduced state to this rank's nodes. The bound covers only y, so this is rougher.
state_error = system.comm.allreduce(abs(rom.V.local @ x_r - x.array).max(initial=0), op=max)
PETSc.Sys.Print(f"order {rom.order}, error bound {rom.error_bound:.1e}")
PETSc.Sys.Print(f"output error {output_error:.1e}, final state error {state_error:.1e}")
assert output_error < 1e-5 and state_error < 0.02 * x.norm(PETSc.NormType.INFINITY)
