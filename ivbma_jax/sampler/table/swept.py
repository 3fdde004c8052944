"""A positive definite matrix under the sweep operator, stored in whichever way suits the schedule.

A sweep subtracts a rank-one update. Only the row of the next pivot is ever read, so the updates can wait. The diagonal
is not valid here: it is kept in a `Margin`, where it loses no digits.
"""

import dataclasses
from abc import abstractmethod
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ivbma_jax.numerics.linalg import diagonal
from ivbma_jax.numerics.xla.barriers import cpu_barrier, fusion_barrier, numbers_barrier
from ivbma_jax.numerics.xla.indexing import positions, put, take

_TOGETHER = 4  # stored updates that one trip of a loop applies to a row

Vector = Float[Array, " terms"]
Matrix = Float[Array, "terms terms"]


class Swept(eqx.Module):
    """The matrix is scaled to a unit diagonal, and then swept on some of its columns.

    Attributes:
        scale: what each row and column was multiplied by.
    """

    scale: Vector

    @staticmethod
    def numbers(values: Any) -> Any:
        """Prepare some numbers that are about to fill or multiply vectors. Their values stay the same."""
        return values

    def mark(self, column: Int[Array, ""]) -> Bool[Array, " terms"]:
        """Return the mask of one column."""
        return positions(len(self.scale)) == column

    @abstractmethod
    def row(self, column: Int[Array, ""]) -> Vector:
        """Return one row of the swept matrix."""

    @abstractmethod
    def entries(self, rows: slice, columns: slice) -> Float[Array, "rows columns"]:
        """Return a block of the swept matrix."""

    @abstractmethod
    def paired(self, rows: slice, columns: slice) -> Float[Array, " pairs"]:
        """Return the diagonal of `entries`, for two runs that do not overlap."""

    @abstractmethod
    def less(self, update: Vector, strength: Float[Array, ""]) -> tuple[Self, Vector]:
        """Subtract strength × update updateᵀ. Returns the new matrix, and the update as it is stored."""

    @abstractmethod
    def keep_if(self, accepted: Bool[Array, ""], earlier: Self) -> Self:
        """Return this matrix if it is accepted, and else the one that it was swept from."""


class Lazy(Swept):
    """Never forms the swept matrix, so a sweep costs O(p × sweeps so far), which is small for sparse models.

    Attributes:
        matrix: the original.
        strengths: zero from `count` on.
    """

    matrix: Matrix
    updates: Float[Array, "capacity terms"]
    strengths: Float[Array, " capacity"]
    count: Int[Array, ""]

    @classmethod
    def start(cls, matrix: Matrix, squares: Vector, sweeps: int) -> Self:
        """Store a matrix whose diagonal is `squares`, with room for this many sweeps."""
        updates = jnp.zeros((-(-sweeps // _TOGETHER) * _TOGETHER, len(squares)), squares.dtype)
        return cls(lax.rsqrt(squares), matrix, updates, updates[:, 0], jnp.int32(0))

    def row(self, column: Int[Array, ""]) -> Vector:
        def subtract(trip: Array, row: Array) -> Array:
            updates = take(self.updates.reshape(-1, _TOGETHER, len(row)), trip)
            shares = take(updates.T, column) * take(self.strengths.reshape(-1, _TOGETHER), trip)
            return row - sum(updates[index] * shares[index] for index in range(_TOGETHER))

        original = take(self.matrix, column) * self.scale * take(self.scale, column)
        return lax.fori_loop(jnp.int32(0), (self.count + _TOGETHER - 1) // _TOGETHER, subtract, original)

    def entries(self, rows: slice, columns: slice) -> Float[Array, "rows columns"]:
        original = self.matrix[rows, columns] * jnp.outer(self.scale[rows], self.scale[columns])
        return original - (self.updates[:, rows].T * self.strengths[None]) @ self.updates[:, columns]

    def paired(self, rows: slice, columns: slice) -> Float[Array, " pairs"]:
        original = diagonal(self.matrix[rows, columns]) * self.scale[rows] * self.scale[columns]

        def subtract(index: Array, pairs: Array) -> Array:
            update = take(self.updates, index)
            return pairs - update[rows] * update[columns] * take(self.strengths, index)

        return lax.fori_loop(jnp.int32(0), self.count, subtract, original)

    def less(self, update: Vector, strength: Float[Array, ""]) -> tuple[Self, Vector]:
        updates, strengths = put(self.updates, self.count, update), put(self.strengths, self.count, strength)
        swept = dataclasses.replace(self, updates=updates, strengths=strengths, count=self.count + 1)
        # Read at once: a later reader would make XLA copy all the updates before the next is stored.
        return swept, fusion_barrier(take(updates, self.count))

    def keep_if(self, accepted: Bool[Array, ""], earlier: Self) -> Self:
        """Choose between the strengths and the counts. The stored updates serve either."""
        strengths = jnp.where(accepted, self.strengths, earlier.strengths)
        return dataclasses.replace(self, strengths=strengths, count=jnp.where(accepted, self.count, earlier.count))


class Dense(Swept):
    """Holds the swept matrix but for its latest few updates, so that a sweep costs the same whatever came before."""

    matrix: Matrix
    pending: tuple[tuple[Vector, Float[Array, ""]], ...] = ()

    @classmethod
    def start(cls, matrix: Matrix, squares: Vector) -> Self:
        """Store a matrix whose diagonal is `squares`."""
        scale = lax.rsqrt(squares)
        return cls(scale, matrix * jnp.outer(scale, scale))

    @staticmethod
    def numbers(values: Any) -> Any:
        return numbers_barrier(values)

    def mark(self, column: Int[Array, ""]) -> Bool[Array, " terms"]:
        """Compare floats. With a batch of integers and a table of eight columns, LLVM can abort on AVX-512."""
        return lax.iota(self.scale.dtype, len(self.scale)) == cpu_barrier(column.astype(self.scale.dtype))

    def settled(self, start: int = 0) -> Self:
        """Apply every pending update, in one pass over the matrix. Any columns before `start` are dropped."""
        rest = slice(start, None)
        return type(self)(self.scale[rest], self.entries(rest, rest))

    def row(self, column: Int[Array, ""]) -> Vector:
        shares = numbers_barrier([take(update, column) * strength for update, strength in self.pending])
        each = zip(self.pending, shares, strict=True)
        return take(self.matrix, column) - sum(update * share for (update, _), share in each)

    def entries(self, rows: slice, columns: slice) -> Float[Array, "rows columns"]:
        return self.matrix[rows, columns] - sum(
            jnp.outer(update[rows] * strength, update[columns]) for update, strength in self.pending
        )

    def paired(self, rows: slice, columns: slice) -> Float[Array, " pairs"]:
        return diagonal(self.matrix[rows, columns]) - sum(
            update[rows] * update[columns] * strength for update, strength in self.pending
        )

    def less(self, update: Vector, strength: Float[Array, ""]) -> tuple[Self, Vector]:
        return dataclasses.replace(self, pending=(*self.pending, (update, strength))), update

    def keep_if(self, accepted: Bool[Array, ""], earlier: Self) -> Self:
        if self.matrix is not earlier.matrix:
            return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), self.settled(), earlier.settled())
        later = self.pending[len(earlier.pending) :]
        undone = ((update, jnp.where(accepted, strength, 0)) for update, strength in later)
        return dataclasses.replace(self, pending=(*earlier.pending, *undone))
