"""Indexing and searching without the gathers, scatters and sorts that keep a loop from being one CPU kernel."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped


def take(array: Shaped[Array, "first *rest"], index: Int[Array, ""] | int) -> Shaped[Array, "*rest"]:
    """Return `array[index]` for an index that is not negative, which saves the test for one."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(
    array: Shaped[Array, "first *rest"], index: Int[Array, ""] | int, value: Shaped[Array, "*rest"]
) -> Shaped[Array, "first *rest"]:
    """Return `array.at[index].set(value)`, without a scatter."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def positions(size: int) -> Int[Array, " size"]:
    """Return 0, 1, ..., size - 1 as 32-bit integers."""
    return lax.iota(np.int32, size)


def first(mask: Bool[Array, " size"]) -> Int[Array, ""]:
    """Find the first true position, or the length if there is none."""
    return jnp.min(lax.select(mask, positions(mask.size), jnp.full(mask.size, mask.size, np.int32)))


def largest(values: Float[Array, " size"]) -> Int[Array, ""]:
    """Find the position of the maximum."""
    return first(values == values.max())


def ranks(values: Float[Array, " size"], among: Bool[Array, " size"]) -> Int[Array, " size"]:
    """Count how many of those `among` exceed each value, with ties going to the earlier. It needs no sort."""
    order = positions(len(values))
    is_larger = values[None] > values[:, None]
    wins_tie = (values[None] == values[:, None]) & (order[None] < order[:, None])
    return (among[None] & (is_larger | wins_tie)).sum(1, dtype=np.int32)
