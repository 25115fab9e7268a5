"""Ranks write to one file so that each page of it has only one writer.

Linux's NFS client may extend a write to the whole page that it has cached, which undoes what
another node wrote there. So a rank writes only the pages that it fills, and rank 0 all the rest.
"""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path

import numpy as np

from parlyap.dense import Array
from parlyap.io.atomic import explaining_failure, replacing, write_at
from parlyap.parallel.agree import on_root, together
from parlyap.parallel.stack import MPI

PAGE = 65536
"""The largest in common use, as on Arm and POWER. Every smaller page size divides it."""

Piece = tuple[int, Array]
"""An offset in the file, and the bytes that go there."""


@contextmanager
def replacing_together(comm: MPI.Comm, path: Path) -> Iterator[Path]:
    """Collective. ``replacing``, for a file that all ranks write to."""
    with ExitStack() as cleanup:
        yield on_root(comm, cleanup.enter_context, replacing(path))
        on_root(comm, cleanup.close)


def write_pieces(
    comm: MPI.Comm, path: Path, target: Path, pieces: Iterable[Piece], durable: bool
) -> None:
    """Collective. Put each rank's pieces into ``target``, which messages call ``path``.

    Only rank 0 may write anything else to that file. ``durable`` waits for the disk.
    """
    edges: list[Piece] = []
    with together(comm), explaining_failure(path), target.open("rb+", 0) as file:
        for start, piece in pieces:
            if edges and edges[-1][0] + len(edges[-1][1]) == start:  # together they may fill a page
                start, earlier = edges.pop()
                piece = np.concatenate([earlier, piece])
            low = min(-start % PAGE, len(piece))
            high = low + (len(piece) - low) // PAGE * PAGE
            write_at(file, start + low, piece[low:high])
            ends = (start, piece[:low]), (start + high, piece[high:])
            edges += [(offset, end.copy()) for offset, end in ends if len(end)]
        if durable:
            os.fsync(file.fileno())
    # One edge a rank at a time, since a thin block may consist of nothing but edges.
    rounds = comm.allreduce(len(edges), op=MPI.MAX)
    for k in range(rounds):
        gathered = chain.from_iterable(comm.gather(edges[k : k + 1]) or [])
        on_root(comm, write_alone, path, target, gathered, durable and k == rounds - 1)


def write_alone(path: Path, target: Path, pieces: Iterable[Piece], durable: bool = False) -> None:
    """Rank 0's part."""
    with explaining_failure(path), target.open("rb+", 0) as file:
        for start, piece in pieces:
            write_at(file, start, piece)
        if durable:
            os.fsync(file.fileno())
