"""Small algebra on NumPy arrays. Nothing here communicates."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

EPS = 2.0**-52
