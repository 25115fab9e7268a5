"""A tall matrix as users get it."""

from typing import Any

from parlyap.dense import Array
from parlyap.errors import InputError
from parlyap.parallel.layout import Layout
from parlyap.parallel.stack import MPI


class Block:
    """A tall matrix whose rows are shared out among the ranks. A pickle holds one rank's rows."""

    def __init__(self, layout: Layout, local: Array) -> None:
        self._layout = layout
        self.local = local
        """This rank's rows."""
        self.rows = range(layout.start, layout.stop)
        """Their global indices."""
        self.shape = (layout.n, local.shape[1])

    def gather(self) -> Array:
        """Collective. The whole matrix, on every rank."""
        if self._layout.n != self.shape[0]:
            raise InputError(
                "this matrix was pickled on one of several ranks, and has only that rank's rows: "
                "use its .local, or .gather() it before pickling"
            )
        return self._layout.gather(self.local)

    def __repr__(self) -> str:
        (n, k), rows = self.shape, self.rows
        here = f"rows {rows.start} to {rows.stop - 1}" if rows else "no rows"
        return f"<{n}×{k} matrix: .local has {here}, and .gather() gives all>"

    def __array__(self, *_: object, **__: object) -> Array:
        raise TypeError("this matrix is distributed: use its .local rows, or .gather() it")

    def __deepcopy__(self, _: object) -> "Block":
        copied = self.__copy__()
        copied.local = self.local.copy(order="F")
        return copied

    def __getstate__(self) -> dict[str, Any]:
        return {"local": self.local, "rows": self.rows, "shape": self.shape}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _layout=Layout.even(MPI.COMM_SELF, len(state["local"])))

    def __copy__(self) -> "Block":
        copied = Block(self._layout, self.local)
        copied.rows, copied.shape = self.rows, self.shape
        return copied
