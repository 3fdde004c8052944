"""JAX's random bits, made by straight-line code."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray, UInt32

_PARITY, _ROTATIONS = 0x1BD11BDA, ((17, 29, 16, 24), (13, 15, 26, 6))  # Threefry's (Salmon et al., 2011)


def random_bits(key: PRNGKeyArray, start: int, count: int, total: int) -> UInt32[Array, " count"]:
    """Return `count` of the `total` words that `jax.random.bits` would give, from `start` on.

    On a CPU, JAX's Threefry would copy all the words on each trip of a loop.
    """
    if jax.random.key_impl(key) != "threefry2x32":
        return jax.random.bits(key, (total,), jnp.uint32)[start : start + count]
    return _threefry(key, start + lax.iota(jnp.uint32, count))


@jax.jit
def _threefry(key: PRNGKeyArray, counters: UInt32[Array, " size"]) -> UInt32[Array, " size"]:
    """Hash some counters by Threefry, with its twenty rounds written out."""
    first, second = jax.random.key_data(key)
    words = (first, second, first ^ second ^ _PARITY)
    left, right = first, counters + second
    for block in range(1, 6):
        for shift in _ROTATIONS[block % 2]:
            left += right
            right = ((right << shift) | (right >> (32 - shift))) ^ left
        left, right = left + words[block % 3], right + (words[(block + 1) % 3] + block)
    return left ^ right
