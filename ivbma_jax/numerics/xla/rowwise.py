"""Arithmetic over many rows, in the forms that XLA compiles well inside one CPU kernel.

There it vectorises the product of a matrix and a vector, but multiplies two matrices by three scalar loops.
"""

import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ivbma_jax.numerics.xla.barriers import fusion_barrier
from ivbma_jax.numerics.xla.indexing import positions, put, select_rows, take

Design = Float[Array, "rows columns"]
Vectors = Float[Array, "vectors rows"]
Gram = Float[Array, "columns columns"]
Weights = Float[Array, "*sets #rows"]
Table = Float[Array, "rows width"]

_MOST_UNROLLED = 4
_BLOCK, _NARROW = 128, 28  # so many rows, of up to so many columns, stay in the first cache


def inner(left: Iterable[Array], right: Iterable[Array]) -> Array:
    """Sum products along a short first axis, term by term, since a reduction would not be vectorised."""
    return functools.reduce(jnp.add, (one * other for one, other in zip(left, right, strict=True)))


def subtract(vectors: Vectors, others: Vectors | None) -> Vectors:
    """Subtract any others, one vector at a time. XLA then sees through the stacks, and vectorises what fills them."""
    if others is None:
        return vectors
    return jnp.stack([one - other for one, other in zip(vectors, others, strict=True)])


def categorical_by_row(uniform: Float[Array, " rows"], log_odds: Float[Array, "options rows"]) -> Int[Array, " rows"]:
    """Draw one of a few options for each row, from log odds in single precision.

    The sums over the options are written out, so that they vectorise.
    """
    odds = jnp.exp(log_odds - fusion_barrier(functools.reduce(jnp.maximum, log_odds))[None])
    threshold = fusion_barrier(uniform.astype(jnp.float32) * functools.reduce(jnp.add, odds))
    passed = [(total < threshold).astype(jnp.int32) for total in itertools.accumulate(odds[:-1])]
    return functools.reduce(jnp.add, passed)


class RowProducts(ABC):
    """The sums over rows that a step needs. The two ways of computing them give the same values up to rounding."""

    @abstractmethod
    def fitted(self, design: Design, coef: Float[Array, "vectors columns"]) -> Vectors:
        """Multiply the design by each vector of coefficients."""

    @abstractmethod
    def gram(self, design: Design, weights: Float[Array, " #rows"]) -> Gram:
        """Compute the design's weighted cross-products."""

    @abstractmethod
    def augmented_gram(self, design: Design, gram: Gram | None, vectors: Vectors, weights: Weights) -> Array:
        """Compute the cross-products of the design followed by some vectors, for each set of weights.

        `gram` is the design's part, if that is known.
        """

    @abstractmethod
    def scatter(self, parts: Sequence[Vectors], weights: Float[Array, " rows"]) -> Array:
        """Compute the weighted cross-products of some vectors, which come in parts."""

    @abstractmethod
    def sum_by_level(self, values: Table, codes: Int[Array, " rows"], levels: int) -> Float[Array, "levels width"]:
        """Sum the rows at each of many levels."""

    def sum_by_label(self, values: Table, codes: Int[Array, " rows"], labels: int) -> Float[Array, "labels width"]:
        """Sum the rows under each of a few labels."""
        return self.sum_by_level(values, codes, labels)


@dataclass(frozen=True)
class WholeProducts(RowProducts):
    """Whole matrix products, for a batch of chains or an accelerator."""

    def fitted(self, design: Design, coef: Float[Array, "vectors columns"]) -> Vectors:
        return coef @ design.T

    def gram(self, design: Design, weights: Float[Array, " #rows"]) -> Gram:
        return design.T @ (design * weights[:, None])

    def augmented_gram(self, design: Design, gram: Gram | None, vectors: Vectors, weights: Weights) -> Array:
        if weights.ndim > 1:
            # On a GPU the host would place a slice of the weights, and the loop would then be no command buffer.
            def of_set(index: Int[Array, ""]) -> Array:
                chosen = select_rows((positions(len(weights)) == index)[None], weights)[0]
                return self.augmented_gram(design, gram, vectors, chosen)

            return lax.map(of_set, positions(len(weights)))
        gram = self.gram(design, weights) if gram is None else gram
        cross, corner = (vectors * weights[None]) @ design, (vectors * weights[None]) @ vectors.T
        return jnp.block([[gram, cross.T], [cross, corner]])

    def scatter(self, parts: Sequence[Vectors], weights: Float[Array, " rows"]) -> Array:
        return (jnp.vstack(parts) * weights[None]) @ jnp.vstack(parts).T

    def sum_by_level(self, values: Table, codes: Int[Array, " rows"], levels: int) -> Float[Array, "levels width"]:
        return jax.ops.segment_sum(values, codes, levels)

    def sum_by_label(self, values: Table, codes: Int[Array, " rows"], labels: int) -> Float[Array, "labels width"]:
        """Sum by a matrix product, since a GPU would add a scatter's terms in any order."""
        return (codes[None] == positions(labels)[:, None]).astype(values.dtype) @ values


@dataclass(frozen=True)
class VectorProducts(RowProducts):
    """A matrix times one vector at a time, and no scatter, for a chain that is compiled as one CPU kernel."""

    def fitted(self, design: Design, coef: Float[Array, "vectors columns"]) -> Vectors:
        return _each(lambda vector: design @ vector, coef)

    def gram(self, design: Design, weights: Float[Array, " #rows"]) -> Gram:
        return _weighted_gram(design, [], weights)

    def augmented_gram(self, design: Design, gram: Gram | None, vectors: Vectors, weights: Weights) -> Array:
        if gram is None:
            return _weighted_gram(design, [vector[None] for vector in vectors], weights)
        if weights.ndim > 1:
            return lax.map(functools.partial(self.augmented_gram, design, gram, vectors), weights)
        cross, corner = _cross_products(design, vectors, weights)
        return jnp.block([[gram, cross.T], [cross, corner]])

    def scatter(self, parts: Sequence[Vectors], weights: Float[Array, " rows"]) -> Array:
        empty_design = parts[0][:0].T
        return _weighted_gram(empty_design, parts, weights)

    def sum_by_level(self, values: Table, codes: Int[Array, " rows"], levels: int) -> Float[Array, "levels width"]:
        def add(sums: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
            level, value = row
            return put(sums, level, take(sums, level) + value), None

        return lax.scan(add, jnp.zeros((levels, values.shape[1]), values.dtype), (codes, values))[0]


def _cross_products(
    design: Design, vectors: Vectors, weights: Float[Array, " #rows"]
) -> tuple[Float[Array, "vectors columns"], Float[Array, "vectors vectors"]]:
    """Compute the vectors' weighted products with the design, and with one another."""

    def products(vector: Array) -> tuple[Array, Array]:
        weighted = vector * weights
        return weighted @ design, _each(lambda other: weighted @ other, vectors)

    return _each(products, vectors)


def _weighted_gram(
    design: Design, parts: Sequence[Vectors], weights: Float[Array, "*sets #rows"]
) -> Float[Array, "*sets size size"]:
    """Compute the weighted cross-products of the design followed by some vectors, a block of rows at a time.

    The vectors come in parts, since what XLA computes straight into a stack it does not vectorise.
    """
    *tops, size = itertools.accumulate(map(len, parts), initial=design.shape[1])
    rows, sets = len(design), weights.shape[:-1]
    length = min(rows, _BLOCK if size <= _NARROW else _BLOCK // 2)
    weights = jnp.broadcast_to(weights, (*sets, rows)).reshape(-1, rows)

    def add_block(so_far: tuple[Array, Array], start: Array) -> tuple[tuple[Array, Array], None]:
        grams, block = so_far
        first = jnp.minimum(start, rows - length)  # the last block overlaps the one before it
        cut = functools.partial(
            lax.dynamic_slice_in_dim, start_index=first, slice_size=length, axis=1, allow_negative_indices=False
        )
        for top, piece in zip([0, *tops], [cut(design, axis=0).T, *map(cut, parts)], strict=True):
            block = lax.dynamic_update_slice_in_dim(block, piece, top, 0)
        is_new_row = first + positions(length) >= start
        block_weights = jnp.where(is_new_row[None], cut(weights), 0)
        grams += _each(lambda one_set: lax.map(lambda column: block @ (column * one_set), block), block_weights)
        return (grams, block), None

    blank = jnp.zeros((len(weights), size, size), design.dtype), jnp.zeros((size, length), design.dtype)
    (grams, _), _ = lax.scan(add_block, blank, length * positions(math.ceil(rows / length)))
    grams = grams.reshape(*sets, size, size)
    return (grams + grams.mT) / 2


def _each(function: Callable, *arrays: Array) -> Any:
    """Map a function over the first axis. Written out, that lets XLA drop the copies into and out of a stack."""
    if len(arrays[0]) > _MOST_UNROLLED:
        return lax.map(lambda parts: function(*parts), arrays)
    return jax.tree.map(lambda *parts: jnp.stack(parts), *map(function, *arrays))
