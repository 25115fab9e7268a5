"""A parameter study: two teams of ranks, each of which solves its own share of the models."""

from mpi4py import MPI

from parlyap.analysis import h2_norm
from parlyap.models import generate

world = MPI.COMM_WORLD
teams = min(2, world.size)
team = world.Split(world.rank % teams)

norms = {}
for velocity in [0, 10, 20, 40][world.rank % teams :: teams]:
    with generate("convdiff2d", 40, velocity=velocity, comm=team) as system:
        norms[velocity] = h2_norm(system)
team.Free()

shares = world.gather(norms)
if world.rank == 0:
    for velocity, norm in sorted({k: v for share in shares for k, v in share.items()}.items()):
        print(f"velocity {velocity:2}: H2 norm {norm:.6f}")
