"""Indexing and searching without the gathers, scatters and sorts that keep a loop from being one CPU kernel."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped

_MOST_UNROLLED = 4


def take(array: Shaped[Array, "first *rest"], index: Int[Array, ""] | int) -> Shaped[Array, "*rest"]:
    """Return `array[index]` for an index that is not negative, which saves the test for one."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(
    array: Shaped[Array, "first *rest"], index: Int[Array, ""] | int, value: Shaped[Array, "*rest"]
) -> Shaped[Array, "first *rest"]:
    """Return `array.at[index].set(value)`, without a scatter."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def select_rows(picks: Bool[Array, "chosen rows"], array: Shaped[Array, "rows *rest"]) -> Shaped[Array, "chosen *rest"]:
    """Return the rows that `picks` marks, one in each of its own rows.

    A few are chosen one by one, since under `vmap` XLA would hand so short a sum to a library, at great cost.
    """
    picks = picks.reshape(*picks.shape, *[1] * (array.ndim - 1))
    if len(array) > _MOST_UNROLLED:
        return (picks & array[None]).any(1) if array.dtype == bool else jnp.where(picks, array[None], 0).sum(1)
    chosen = jnp.broadcast_to(array[:1], (len(picks), *array.shape[1:]))
    for row in range(1, len(array)):
        chosen = jnp.where(picks[:, row], array[row][None], chosen)
    return chosen


def positions(size: int) -> Int[Array, " size"]:
    """Return 0, 1, ..., size - 1 as 32-bit integers."""
    return lax.iota(np.int32, size)


def first(mask: Bool[Array, " size"]) -> Int[Array, ""]:
    """Find the first true position, or the length if there is none."""
    return jnp.min(lax.select(mask, positions(mask.size), jnp.full(mask.size, mask.size, np.int32)))


def largest(values: Float[Array, " size"]) -> Int[Array, ""]:
    """Find the position of the maximum, to single precision. It compares integers, whose maximum vectorises."""
    bits = lax.bitcast_convert_type(values.astype(np.float32), np.int32)
    ordered = jnp.where(bits < 0, bits ^ np.int32(2**31 - 1), bits)
    return first(ordered == ordered.max())


def ranks(values: Float[Array, " size"], among: Bool[Array, " size"]) -> Int[Array, " size"]:
    """Count how many of those `among` exceed each value, with ties going to the earlier. It needs no sort."""
    order = positions(len(values))
    is_larger = values[None] > values[:, None]
    wins_tie = (values[None] == values[:, None]) & (order[None] < order[:, None])
    return (among[None] & (is_larger | wins_tie)).sum(1, dtype=np.int32)
