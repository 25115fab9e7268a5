"""All use of MPI, PETSc and SLEPc."""
