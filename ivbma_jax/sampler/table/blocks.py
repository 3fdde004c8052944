"""Flips of a few neighbouring columns, in one pass over a dense table.

Whether each column flips depends on the earlier flips, but only through the small square of the matrix in which these
columns meet. So the flips are first worked out on that square's numbers alone, and then made on the whole table at
once. The result is that of `Table.flip` for each column in turn, and an accelerator launches far fewer kernels.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ivbma_jax.numerics.xla.barriers import accelerator_barrier, cpu_barrier, numbers_barrier
from ivbma_jax.sampler.table.readings import Flip, Number, Readings
from ivbma_jax.sampler.table.swept import Dense, Swept, Vector
from ivbma_jax.sampler.table.table import Table
from ivbma_jax.sampler.table.view import Change, Column, View, Wanted

# For each update, the multiples of the earlier ones that were taken from its column's row: multiples[later][earlier].
Multiples = list[list[Number]]

# A block calls these for each column or pair of columns. Jitted, they are traced and batched only once.
_flip, _accumulate, _after = jax.jit(Readings.flip), jax.jit(Readings.accumulate), jax.jit(Readings.after)


def settled(table: Table, start: int = 0) -> Table:
    """Apply a dense table's pending updates. Any columns before `start` are dropped."""
    matrices = tuple(_dense(matrix).settled(start) for matrix in table.matrices)
    return Table(matrices, jax.tree.map(lambda vector: vector[start:], table.readings), table.accumulated)


def flip_block(table: Table, start: Int[Array, ""], size: int, stop: int, wanted: Wanted) -> Table:
    """Visit a settled table's next `size` columns from `start`, but none from `stop` on, and flip those wanted."""
    width = len(table.included)
    size = min(size, width)
    first = jnp.minimum(start, width - size) if width % size else start  # a last block must not reach past the end
    columns = [Column(first, offset) for offset in range(size)]

    def wanted_if_due(view: View) -> Bool[Array, ""]:
        assert view.column is not None
        offset = view.column.offset
        return (start - first <= offset) & (first < stop - offset) & wanted(view)

    flips, multiples, accumulated = _decide(table, columns, wanted_if_due)
    flips, multiples = numbers_barrier((flips, multiples))

    matrices, updates = [], []
    for index, (matrix, margin) in enumerate(zip(table.matrices, table.readings.margins, strict=True)):
        strengths = [flip.sweeps[index].strength for flip in flips]
        swept, of_matrix = _sweep(_dense(matrix), margin.pivots, columns, strengths, multiples[index])
        matrices.append(swept)
        updates.append(of_matrix)
    readings = table.readings
    for column, flip, *of_flip in zip(columns, flips, *updates, strict=True):
        readings = _after(readings, flip, of_flip, column.among(width))
    return Table(tuple(matrices), readings, accumulated)


def _decide(table: Table, columns: list[Column], wanted: Wanted) -> tuple[list[Flip], list[Multiples], Number | None]:
    """Sweep the block's own square: return the flips, each matrix's multiples, and the accumulated log Bayes factor."""
    size = len(columns)
    readings = [jax.tree.map(column.read, table.readings) for column in columns]
    squares = [_upper_triangle(_dense(matrix), columns[0].start, size) for matrix in table.matrices]
    accumulated = table.accumulated
    changes: list[Change] = []
    flips: list[Flip] = []
    multiples: list[Multiples] = [[[] for _ in columns] for _ in squares]

    for place, column in enumerate(columns):
        now = readings[place]
        flip = _flip(now, wanted(View(now, table.included, accumulated, column, tuple(changes))))
        flips.append(flip)
        changes.append(Change(column, flip.is_made * (1 - 2 * now.included.astype(jnp.int32))))
        accumulated = _accumulate(now, accumulated, flip)
        for later in range(place + 1, size):
            readings[later] = _after(readings[later], flip, [square[place, later] for square in squares], None)
            for square, sweep, of_matrix in zip(squares, flip.sweeps, multiples, strict=True):
                multiple = square[place, later] * sweep.strength
                of_matrix[later].append(multiple)
                for last in range(later + 1, size):
                    square[later, last] -= multiple * square[place, last]
    return flips, multiples, accumulated


def _upper_triangle(matrix: Dense, first: Int[Array, ""], size: int) -> dict[tuple[int, int], Number]:
    """Read the entries above the diagonal in which the block's columns meet, by their places in the block."""
    square = lax.dynamic_slice(matrix.matrix, (first, first), (size, size), allow_negative_indices=False)
    return {(row, column): square[row, column] for column in range(size) for row in range(column)}


def _sweep(
    matrix: Dense, pivots: Vector, columns: list[Column], strengths: list[Number], multiples: Multiples
) -> tuple[Dense, list[Vector]]:
    """Make the block's sweeps in one pass over a matrix, and return their updates too.

    A column's update is its row as `Table.flip` takes it, less multiples of the earlier updates.
    """
    updates: list[Vector] = []
    for column, of_earlier in zip(columns, multiples, strict=True):
        row = jnp.where(column.among(len(pivots)), pivots - jnp.sign(pivots), column.read(matrix.matrix))
        earlier = sum(update * multiple for update, multiple in zip(updates, of_earlier, strict=True))
        updates.append(cpu_barrier(row - earlier))
    scaled = [update * strength for update, strength in zip(updates, strengths, strict=True)]
    updates, scaled = accelerator_barrier((updates, scaled))
    return Dense(matrix.scale, matrix.matrix - sum(map(jnp.outer, scaled, updates))), updates


def _dense(matrix: Swept) -> Dense:
    assert isinstance(matrix, Dense)
    return matrix
