"""Ranks split into groups, each of which holds the whole pencil and solves shifts of its own."""

from collections.abc import Sequence

import numpy as np

from parlyap.dense import Array
from parlyap.parallel.layout import Layout, even_offsets
from parlyap.parallel.stack import MPI
from parlyap.parallel.transfer import Transfer


class Groups:
    """Groups of neighbouring ranks, whose sizes differ by one at most."""

    def __init__(self, world: Layout, count: int) -> None:
        """Collective."""
        self.world = world
        self.count = count
        comm = world.comm
        sizes = np.diff(even_offsets(comm.size, count))
        self._group_of_rank = np.repeat(np.arange(count), sizes)
        self.index = int(self._group_of_rank[comm.rank])
        splits = [even_offsets(world.n, size) for size in sizes]
        self.layout = Layout(comm.Split(self.index, comm.rank), splits[self.index])
        starts = np.concatenate([split[:-1] for split in splits])
        stops = np.concatenate([split[1:] for split in splits])
        self.spread = Transfer(world, starts, stops)
        """Gives every group a copy of a block or a sparse matrix."""

    def collect(self, X: Array, sources: Sequence[int], widths: Sequence[int]) -> Array:
        """Collective. The blocks X of the source groups, side by side, in the world's layout."""
        if self.world.comm.size == 1:
            return X
        n_local = self.world.n_local
        first_column, width = np.zeros((2, self.count), dtype=np.int64)
        first_column[list(sources)] = np.cumsum([0, *widths[:-1]])
        width[list(sources)] = widths
        joined = np.empty((n_local, sum(widths)), order="F")
        for j in range(max(widths)):
            sending = j < width[self.index]
            places = self.spread.sent + (first_column[self._group_of_rank] + j) * n_local
            self.spread.exchange(
                X[:, j] if sending else np.zeros(0),
                self.spread.received * sending,
                joined.ravel(order="F"),
                places * (j < width[self._group_of_rank]),
            )
        return joined

    def destroy(self) -> None:
        """Collective."""
        if self.layout.comm != MPI.COMM_NULL:
            self.layout.comm.Free()
