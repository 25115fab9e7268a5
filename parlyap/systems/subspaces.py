"""What may restrict a system's states: constraints, and modes that have been taken out."""

from typing import NamedTuple, Protocol

from parlyap.dense import Array


class Constraints(Protocol):
    """Of a singular E. At infinity, (sE − A)⁻¹ is a polynomial plus H / s + …. All collective."""

    @property
    def index(self) -> int:
        """One more than the polynomial's degree."""

    def inverse(self, B: Array, transposed: bool, rough: bool = False) -> Array:
        """H B, or Hᵀ B. H is E⁻¹ on the subspace of the finite eigenvalues, and zero beside it.

        A ``rough`` one may be anything cheaper whose product with A has the same eigenvalues.
        """

    def feedthrough(self, B: Array, Ct: Array) -> Array:
        """The constant term of the polynomial, between C and B."""

    def grows(self, B: Array, Ct: Array) -> bool:
        """Whether a further term is left between C and B."""

    def release(self) -> None:
        """Free memory until it is needed again."""


class Deflated(NamedTuple):
    """Invariant subspaces, with Wᵀ E V = I."""

    V: Array
    W: Array
    point: float
    """Stands in for s = 0 if they hold an eigenvalue there."""
