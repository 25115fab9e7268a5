"""A tall block that grows by columns without ever being copied."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg.blas import dgemm

from parlyap.dense import Array
from parlyap.parallel.layout import Layout, even_offsets
from parlyap.parallel.resources import forget_contents, return_free_memory
from parlyap.parallel.sketch import Sketch

LARGE_BYTES = 256 * 2**20
"""A block that takes more on a rank is not copied whole."""

_PAGE_COLUMNS = 96
_NARROW = 8  # columns; a sparse product is no faster with more
_SLICE_BYTES = 64 * 2**20  # of a large block's rows; a product takes a few times this much memory


class Columns:
    """Columns kept in wide pages. Those not yet written take no physical memory."""

    def __init__(self, layout: Layout, local: Array | None = None) -> None:
        self.layout = layout
        self._pages = [] if local is None else [np.asfortranarray(local)]
        self._filled = [page.shape[1] for page in self._pages]
        self.is_consumed = False

    def __len__(self) -> int:
        return sum(self._filled)

    @property
    def is_large(self) -> bool:
        return self._bytes > LARGE_BYTES

    def make_room(self) -> None:
        """Beside a large block, memory that was freed must go back to the system."""
        if self.is_large:
            return_free_memory()

    def append(self, X: Array) -> Array:
        """Add columns, and return a view of where they are kept."""
        k = X.shape[1]
        if not self._pages or self._filled[-1] + k > self._pages[-1].shape[1]:
            self._pages.append(np.empty((len(X), max(k, _PAGE_COLUMNS)), order="F"))
            self._filled.append(0)
        view = self._pages[-1][:, self._filled[-1] : self._filled[-1] + k]
        view[...] = X
        self._filled[-1] += k
        return view

    def local(self) -> Array:
        """This rank's rows as one array; not a copy if they were given as one."""
        if self._is_one_array:
            return self._pages[0]
        whole = np.empty((self.layout.n_local, len(self)), order="F")
        for columns, page in self._parts():
            whole[:, columns] = page
        return whole

    def inner(self, X: Array) -> Array:
        """Collective. selfᵀ X."""
        product = np.empty((len(self), X.shape[1]))
        for columns, page in self._parts():
            product[columns] = (X.T @ page).T  # OpenBLAS takes half as long again for pageᵀ X
        return self.layout.sum(product)

    def outer(self, X: Array) -> Array:
        """Collective. self selfᵀ X."""
        return self @ self.inner(X)

    def pages(self) -> list[Array]:
        """This rank's rows, some columns at a time."""
        return [page for _, page in self._parts()]

    def narrow_parts(self) -> Iterator[Array]:
        """The same, a few at a time."""
        for page in self.pages():
            for first in range(0, page.shape[1], _NARROW):
                yield page[:, first : first + _NARROW]

    def mapped(self, operator: Callable[[Array], Array]) -> "Columns":
        """The operator's product with these columns."""
        image = Columns(self.layout)
        image._pages = [operator(page) for page in self.pages()]
        image._filled = list(self._filled)
        return image

    def between(self, first: int, stop: int | None = None) -> "Columns":
        """These columns, on the same storage. Not to be appended to."""
        view, stop = Columns(self.layout), len(self) if stop is None else stop
        for columns, page in self._parts():
            part = page[:, max(first - columns.start, 0) : max(stop - columns.start, 0)]
            view._pages.append(part)
            view._filled.append(part.shape[1])
        return view

    def squared_norm(self) -> float:
        """Collective. Frobenius's."""
        local = sum(np.einsum("ij,ij->", page, page) for page in self.pages())
        return float(self.layout.sum(np.array([float(local)]))[0])

    def row_norms(self) -> Array:
        """A column."""
        squares = np.zeros(self.layout.n_local)
        for page in self.pages():
            squares += np.einsum("ij,ij->i", page, page)
        return np.sqrt(squares)[:, None]

    def __matmul__(self, M: Array) -> Array:
        return self._rows_times(slice(None), M)

    def slices(self) -> list[slice]:
        """Of this rank's rows, equally many on all ranks: one, unless the block is large."""
        count = -(-self._bytes // _SLICE_BYTES) if self.is_large else 1
        ends = even_offsets(self.layout.n_local, count)
        return list(map(slice, ends[:-1], ends[1:]))

    def consumed(self) -> Array:
        """``local``, for which the pages of a large block give up their memory."""
        if self._is_one_array or not self.is_large:
            return self.local()
        whole = np.empty((self.layout.n_local, len(self)), order="F")
        for j, column in enumerate(column for page in self.pages() for column in page.T):
            whole[:, j] = column
            forget_contents(column)
        return whole

    def consumed_times(self, M: Array) -> Array:
        """self @ M, for which the pages give up their memory. Their contents are lost."""
        self.make_room()
        self.is_consumed = True
        product = np.empty((self.layout.n_local, M.shape[1]), order="F")
        for rows in self.slices():
            product[rows] = self._rows_times(rows, M)
            for page in self.pages():
                for column in page.T:
                    forget_contents(column[: rows.stop])
        return product

    def sketch(self, height: int) -> Array:
        """Collective. Ω self, for a sparse random sign matrix Ω that nearly preserves norms."""
        sketch = Sketch(self.layout, height)
        return self.layout.sum(np.hstack([sketch.of(part) for part in self.narrow_parts()]))

    @property
    def _bytes(self) -> int:
        """On an average rank."""
        return 8 * len(self) * self.layout.n // self.layout.ranks

    @property
    def _is_one_array(self) -> bool:
        return len(self._pages) == 1 and self._filled[0] == self._pages[0].shape[1]

    def _rows_times(self, rows: slice, M: Array) -> Array:
        parts = [(page[rows], M[columns]) for columns, page in self._parts() if page.shape[1]]
        # The light columns tend to come last, so the sum starts there.
        product = combine(*parts.pop()) if parts else combine(np.empty((self.layout.n_local, 0)), M)
        for page, mix in reversed(parts):
            add_combination(product, page, mix)
        return product

    def _parts(self) -> Iterator[tuple[slice, Array]]:
        start = 0
        for page, filled in zip(self._pages, self._filled, strict=True):
            yield slice(start, start + filled), page[:, :filled]
            start += filled


def combine(X: Array, M: Array) -> Array:
    """X M for a tall X, with contiguous columns like X itself."""
    return (M.T @ X.T).T


def add_combination(Y: Array, X: Array, M: Array) -> None:
    """Y += X M in one pass, for a Y with contiguous columns."""
    if Y.size and X.size:
        dgemm(1.0, X, M, beta=1.0, c=Y, overwrite_c=True)
