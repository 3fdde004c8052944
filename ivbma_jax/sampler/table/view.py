"""What a move may read of a sweep table, in deciding whether to flip a column."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ivbma_jax.numerics.xla.indexing import positions, take
from ivbma_jax.sampler.table.readings import Number, Readings

Mask = Bool[Array, " terms"]


class Column(NamedTuple):
    """The column at `start + offset`. The sum is never computed, since on a GPU that would be a launch of its own."""

    start: Int[Array, ""]
    offset: int

    def read(self, vector: Array) -> Array:
        """Return a vector's entry, or a matrix's row."""
        return take(vector[self.offset :], self.start)

    def among(self, size: int) -> Mask:
        """Mark it among so many columns."""
        return positions(size) - self.offset == self.start


class Change(NamedTuple):
    """A visit to a column: `step` is 1 if it was added, -1 if it was dropped, and else 0."""

    column: Column
    step: Int[Array, ""]


class View(NamedTuple):
    """A table as seen from one column, or from all of them at once.

    Attributes:
        readings: of the columns in view.
        earlier_mask: the model before the `changes`.
        accumulated: the table's.
        column: None for all.
        changes: flips that are decided, but not yet made on the whole table.
    """

    readings: Readings
    earlier_mask: Mask
    accumulated: Number | None
    column: Column | None = None
    changes: tuple[Change, ...] = ()

    @property
    def included(self) -> Mask:
        """The model."""
        mask = self.earlier_mask
        for column, step in self.changes:
            mask ^= column.among(len(mask)) & (step != 0)
        return mask

    def at(self, vector: Array) -> Array:
        """Read a vector at the columns in view."""
        return vector if self.column is None else self.column.read(vector)

    def count_included(self, members: Mask) -> Int[Array, ""]:
        """Count the members that the model includes. That needs no new pass over the mask after each change."""
        count = (members & self.earlier_mask).sum(dtype=jnp.int32)
        return count + sum(column.read(members) * step for column, step in self.changes)

    def log_bayes_factors(self) -> Float[Array, "*terms"]:
        """Return the log Bayes factor for including each column in view."""
        return self.readings.log_bayes_factors()


Wanted = Callable[[View], Bool[Array, "*terms"]]  # tells whether to flip each column in view
