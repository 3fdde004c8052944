"""A positive definite matrix under the sweep operator, stored in whichever way suits the schedule.

A sweep subtracts a rank-one update. Only the diagonal and the row of the next pivot are ever read, so the
updates can wait: for ever, if few columns are swept, or until there are enough for one pass over the matrix.
"""

import dataclasses
from abc import abstractmethod
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ivbma_jax.numerics.linalg import diagonal
from ivbma_jax.numerics.xla.barriers import fusion_barrier, scalar_barrier
from ivbma_jax.numerics.xla.indexing import positions, put, take

BLOCK = 4  # updates that are applied in one pass

Vector = Float[Array, " terms"]
Matrix = Float[Array, "terms terms"]
Active = Bool[Array, ""] | None  # whether a flip is made at all; None is yes


class Swept(eqx.Module):
    """The matrix is scaled to a unit diagonal, and then swept on some of its columns.

    Attributes:
        scale: what each row and column was multiplied by.
        pivots: the swept diagonal. It is negative at the swept columns.
    """

    scale: Vector
    pivots: Vector

    def sweep(self, column: Int[Array, ""], active: Active = None) -> tuple[Self, Vector, Float[Array, ""]]:
        """Sweep a column in, or back out. Also returns c and s, where the update subtracted s c cᵀ."""
        here, pivot = positions(len(self.pivots)) == column, take(self.pivots, column)
        strength = 1 / pivot if active is None else active / jnp.where(active, pivot, 1)
        at_pivot = self.number(pivot - jnp.sign(pivot))
        swept, update = self._pushed(jnp.where(here, at_pivot, self.row(column)), strength)
        pivots = jnp.where(here & (strength != 0), -strength, self.pivots - update * update * strength)
        return dataclasses.replace(swept, pivots=pivots), update, strength

    def number(self, value: Float[Array, ""]) -> Float[Array, ""]:
        """Prepare a number that is about to fill or multiply a vector. Its value stays the same."""
        return value

    def flip(self, column: Int[Array, ""], active: Active = None) -> Self:
        """Sweep a column in, or back out."""
        return self.sweep(column, active)[0]

    def corner(self, size: int) -> Float[Array, "size size"]:
        """Return what is left of the last columns, which are not swept, in the matrix's original scale."""
        last, on_diagonal = slice(-size, None), jnp.eye(size, dtype=bool)
        left = jnp.where(on_diagonal, self.pivots[None, last], self.entries(last, last))
        return left / jnp.outer(self.scale[last], self.scale[last])

    @abstractmethod
    def row(self, column: Int[Array, ""]) -> Vector:
        """Return one row of the swept matrix. Its diagonal entry is not valid."""

    @abstractmethod
    def entries(self, rows: slice, columns: slice) -> Float[Array, "rows columns"]:
        """Return a block of the swept matrix. Any entries on the matrix's diagonal are not valid."""

    @abstractmethod
    def paired(self, rows: slice, columns: slice) -> Float[Array, " pairs"]:
        """Return the diagonal of `entries`, for two runs that do not overlap."""

    @abstractmethod
    def keep_if(self, accepted: Bool[Array, ""], earlier: Self) -> Self:
        """Return this matrix if it is accepted, and else the one that it was swept from."""

    @abstractmethod
    def _pushed(self, update: Vector, strength: Float[Array, ""]) -> tuple[Self, Vector]:
        """Add one more update, and return the new matrix with that update as it is stored."""


class Lazy(Swept):
    """Never forms the swept matrix, so a sweep costs O(p × sweeps so far), which is small for sparse models.

    Attributes:
        matrix: the original; its diagonal is not read.
        strengths: zero from `count` on.
    """

    matrix: Matrix
    updates: Float[Array, "capacity terms"]
    strengths: Float[Array, " capacity"]
    count: Int[Array, ""]

    @classmethod
    def start(cls, matrix: Matrix, squares: Vector, sweeps: int) -> Self:
        """Store a matrix whose diagonal is `squares`, with room for this many sweeps."""
        updates = jnp.zeros((-(-sweeps // BLOCK) * BLOCK, len(squares)), squares.dtype)
        return cls(lax.rsqrt(squares), jnp.ones_like(squares), matrix, updates, updates[:, 0], jnp.int32(0))

    def row(self, column: Int[Array, ""]) -> Vector:
        def subtract(block: Array, row: Array) -> Array:
            updates = take(self.updates.reshape(-1, BLOCK, len(row)), block)
            shares = take(updates.T, column) * take(self.strengths.reshape(-1, BLOCK), block)
            return row - sum(updates[index] * shares[index] for index in range(BLOCK))

        original = take(self.matrix, column) * self.scale * take(self.scale, column)
        return lax.fori_loop(jnp.int32(0), (self.count + BLOCK - 1) // BLOCK, subtract, original)

    def entries(self, rows: slice, columns: slice) -> Float[Array, "rows columns"]:
        original = self.matrix[rows, columns] * jnp.outer(self.scale[rows], self.scale[columns])
        return original - (self.updates[:, rows].T * self.strengths[None]) @ self.updates[:, columns]

    def paired(self, rows: slice, columns: slice) -> Float[Array, " pairs"]:
        original = diagonal(self.matrix[rows, columns]) * self.scale[rows] * self.scale[columns]
        return original - self.strengths @ (self.updates[:, rows] * self.updates[:, columns])

    def keep_if(self, accepted: Bool[Array, ""], earlier: Self) -> Self:
        """Choose between the pivots, strengths and counts. The stored updates serve either."""
        names = ("pivots", "strengths", "count")
        kept = {name: jnp.where(accepted, getattr(self, name), getattr(earlier, name)) for name in names}
        return dataclasses.replace(self, **kept)

    def _pushed(self, update: Vector, strength: Float[Array, ""]) -> tuple[Self, Vector]:
        updates, strengths = put(self.updates, self.count, update), put(self.strengths, self.count, strength)
        pushed = dataclasses.replace(self, updates=updates, strengths=strengths, count=self.count + 1)
        # Read at once: a later reader would make XLA copy all the updates before the next is pushed.
        return pushed, fusion_barrier(take(updates, self.count))


class Blocked(Swept):
    """Holds the swept matrix but for its latest few updates, so that a sweep costs the same whatever came before."""

    matrix: Matrix
    pending: tuple[tuple[Vector, Float[Array, ""]], ...]

    @classmethod
    def start(cls, matrix: Matrix, squares: Vector) -> Self:
        """Store a matrix whose diagonal is `squares`."""
        scale = lax.rsqrt(squares)
        return cls(scale, jnp.ones_like(squares), matrix * jnp.outer(scale, scale), ())

    def number(self, value: Float[Array, ""]) -> Float[Array, ""]:
        return scalar_barrier(value)

    def settled(self) -> Self:
        """Apply every pending update to the matrix."""
        return dataclasses.replace(self, matrix=self.entries(slice(None), slice(None)), pending=())

    def after(self, start: int) -> Self:
        """Drop the leading columns."""
        rest = slice(start, None)
        return type(self)(self.scale[rest], self.pivots[rest], self.entries(rest, rest), ())

    def rested(self) -> Self:
        """Leave exactly one block pending, as a loop needs. XLA would otherwise redo each update for every element."""
        if len(self.pending) == BLOCK:
            return self
        nothing = (jnp.zeros_like(self.scale), jnp.zeros_like(self.scale[0]))
        return dataclasses.replace(self.settled(), pending=(nothing,) * BLOCK)

    def row(self, column: Int[Array, ""]) -> Vector:
        return take(self.matrix, column) - sum(
            update * scalar_barrier(take(update, column) * strength) for update, strength in self.pending
        )

    def entries(self, rows: slice, columns: slice) -> Float[Array, "rows columns"]:
        return self.matrix[rows, columns] - sum(
            jnp.outer(update[rows] * strength, update[columns]) for update, strength in self.pending
        )

    def paired(self, rows: slice, columns: slice) -> Float[Array, " pairs"]:
        return diagonal(self.matrix[rows, columns]) - sum(
            update[rows] * update[columns] * strength for update, strength in self.pending
        )

    def keep_if(self, accepted: Bool[Array, ""], earlier: Self) -> Self:
        if self.matrix is not earlier.matrix:
            return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), self.rested(), earlier.rested())
        later = (
            (update, jnp.where(accepted, strength, 0)) for update, strength in self.pending[len(earlier.pending) :]
        )
        pivots = jnp.where(accepted, self.pivots, earlier.pivots)
        return dataclasses.replace(self, pivots=pivots, pending=(*earlier.pending, *later))

    def _pushed(self, update: Vector, strength: Float[Array, ""]) -> tuple[Self, Vector]:
        return dataclasses.replace(self, pending=(*self.pending, (update, strength))), update
