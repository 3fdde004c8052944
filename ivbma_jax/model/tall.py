"""Arithmetic over many rows, in the forms that XLA compiles well inside one CPU kernel.

There it vectorises the product of a matrix and a vector, but makes three scalar loops of two tall matrices'.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .linalg import positions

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


def residuals(responses: Vectors, coef: Float[Array, "vectors columns"], design: Design) -> Vectors:
    return _each(lambda response, own: response - design @ own, responses, coef)


def cross_products(
    design: Design, vectors: Vectors, weights: Float[Array, " #rows"]
) -> tuple[Float[Array, "vectors columns"], Float[Array, "vectors vectors"]]:
    """The vectors' weighted products with the design, and with one another."""

    def products(vector: Array) -> tuple[Array, Array]:
        weighted = vector * weights
        return weighted @ design, _each(lambda other: weighted @ other, vectors)

    return _each(products, vectors)


def weighted_gram(
    design: Design, parts: Sequence[Vectors], weights: Float[Array, " #rows"]
) -> Float[Array, "size size"]:
    """Of the design followed by some vectors, a block of rows at a time.

    The vectors come in parts, since what XLA computes straight into a stack it does not vectorise.
    """
    rows, size = len(design), design.shape[1] + sum(map(len, parts))
    length = min(rows, _BLOCK if size <= _NARROW else _BLOCK // 2)
    weights = jnp.broadcast_to(weights, (rows,))

    def add(gram: Array, start: Array) -> tuple[Array, None]:
        first = jnp.minimum(start, rows - length)  # the last block overlaps the one before it
        cut = functools.partial(
            lax.dynamic_slice_in_dim, start_index=first, slice_size=length, allow_negative_indices=False
        )
        block = jnp.vstack([cut(design).T, *(cut(part, axis=1) for part in parts)])
        fresh = jnp.where(first + positions(length) >= start, cut(weights), 0)
        return gram + lax.map(lambda column: block @ (column * fresh), block), None

    gram = lax.scan(add, jnp.zeros((size, size), design.dtype), length * positions(-(-rows // length)))[0]
    return (gram + gram.T) / 2


def _each(function: Callable, *arrays: Array) -> Any:
    """A map over the first axis. Written out, it lets XLA drop the copies into and out of a stack."""
    if len(arrays[0]) > _MOST_UNROLLED:
        return lax.map(lambda parts: function(*parts), arrays)
    return jax.tree.map(lambda *parts: jnp.stack(parts), *map(function, *arrays))
