"""Arithmetic over many rows, in the forms that XLA compiles well inside one CPU kernel.

There it vectorises the product of a matrix and a vector, but makes three scalar loops of two tall matrices'.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .linalg import positions, put, take

Design = Float[Array, "rows columns"]
Vectors = Float[Array, "vectors rows"]

_MOST_UNROLLED = 4
_BLOCK, _NARROW = 128, 28  # so many rows, of up to so many columns, stay in the first cache


def once(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The same value, computed once. XLA repeats a run of cheap operations for each user, but never a division."""
    return value / jnp.where(jnp.isnan(value), value, 1)


def single(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """In single precision, where logarithms vectorise and all else goes twice as far, and computed once."""
    return once(value.astype(jnp.float32))


def inner(left: Iterable[Array], right: Iterable[Array]) -> Array:
    """The sum of products along a short first axis, which as a reduction would not be vectorised."""
    return functools.reduce(jnp.add, (one * other for one, other in zip(left, right, strict=True)))


def less(vectors: Vectors, others: Vectors | None) -> Vectors:
    """Their difference, one vector at a time. XLA then sees through the stacks, and vectorises what fills them."""
    return vectors if others is None else jnp.stack([one - other for one, other in zip(vectors, others, strict=True)])


def fitted(design: Design, coef: Float[Array, "vectors columns"]) -> Vectors:
    return _each(lambda own: design @ own, coef)


def cross_products(
    design: Design, vectors: Vectors, weights: Float[Array, " #rows"]
) -> tuple[Float[Array, "vectors columns"], Float[Array, "vectors vectors"]]:
    """The vectors' weighted products with the design, and with one another."""

    def products(vector: Array) -> tuple[Array, Array]:
        weighted = vector * weights
        return weighted @ design, _each(lambda other: weighted @ other, vectors)

    return _each(products, vectors)


def weighted_gram(
    design: Design, parts: Sequence[Vectors], weights: Float[Array, "*sets #rows"]
) -> Float[Array, "*sets size size"]:
    """Of the design followed by some vectors, a block of rows at a time.

    The vectors come in parts, since what XLA computes straight into a stack it does not vectorise.
    """
    *tops, size = itertools.accumulate(map(len, parts), initial=design.shape[1])
    rows, sets = len(design), weights.shape[:-1]
    length = min(rows, _BLOCK if size <= _NARROW else _BLOCK // 2)
    weights = jnp.broadcast_to(weights, (*sets, rows)).reshape(-1, rows)

    def add(carried: tuple[Array, Array], start: Array) -> tuple[tuple[Array, Array], None]:
        (grams, block), first = carried, jnp.minimum(start, rows - length)  # the last block overlaps the one before it
        cut = functools.partial(
            lax.dynamic_slice_in_dim, start_index=first, slice_size=length, axis=1, allow_negative_indices=False
        )
        for top, piece in zip([0, *tops], [cut(design, axis=0).T, *map(cut, parts)], strict=True):
            block = lax.dynamic_update_slice_in_dim(block, piece, top, 0)
        fresh = jnp.where((first + positions(length) >= start)[None], cut(weights), 0)
        grams += _each(lambda own: lax.map(lambda column: block @ (column * own), block), fresh)
        return (grams, block), None

    blank = jnp.zeros((len(weights), size, size), design.dtype), jnp.zeros((size, length), design.dtype)
    grams = lax.scan(add, blank, length * positions(-(-rows // length)))[0][0].reshape(*sets, size, size)
    return (grams + grams.mT) / 2


def sum_by_level(
    values: Float[Array, "rows width"], codes: Int[Array, " rows"], levels: int, lock_step: bool
) -> Float[Array, "levels width"]:
    if lock_step:
        return jax.ops.segment_sum(values, codes, levels)

    def add(sums: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        return put(sums, row[0], take(sums, row[0]) + row[1]), None

    return lax.scan(add, jnp.zeros((levels, values.shape[1]), values.dtype), (codes, values))[0]


def _each(function: Callable, *arrays: Array) -> Any:
    """A map over the first axis. Written out, it lets XLA drop the copies into and out of a stack."""
    if len(arrays[0]) > _MOST_UNROLLED:
        return lax.map(lambda parts: function(*parts), arrays)
    return jax.tree.map(lambda *parts: jnp.stack(parts), *map(function, *arrays))
