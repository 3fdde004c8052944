"""Truncated normal variates, worked out in single precision, which vectorises. They hold however far out."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ivbma_jax.numerics.special import Singles, normal_beyond, normal_tail
from ivbma_jax.numerics.variates import overrelax
from ivbma_jax.numerics.xla.barriers import as_float32, fusion_barrier

_FAR = 10.0  # standard deviations, a little short of where the tail's mass underflows


def excess(uniform: Singles, bound: Float[Array, "*shape"], width: Float[Array, "*shape"] | None = None) -> Array:
    """Draw how far a standard normal lies above a bound, given that it does, and by no more than `width`.

    This inverts the distribution function: `uniform` is the share of that distribution that lies higher. The interval
    must lie mostly above zero.
    """
    start = as_float32(bound)
    far = jnp.maximum(start, _FAR)
    rate = far + 1 / far  # far out, the excess passes x with probability exp(-rate x - x² / 2)
    mass, share = uniform * _mass(start), uniform
    if width is not None:
        span = as_float32(width)
        mass += (1 - uniform) * normal_tail(fusion_barrier(jnp.minimum(start, _FAR) + span))
        share += (1 - uniform) * jnp.exp(-span * (rate + span / 2))
    gap = -2 * jnp.log(share)
    far_excess = gap / (jnp.sqrt(rate**2 + gap) + rate)
    mass = fusion_barrier(jnp.minimum(mass, 1 - 2**-24))
    near_excess = fusion_barrier(normal_beyond(mass)).astype(bound.dtype) - bound
    return jnp.where(start > _FAR, far_excess, near_excess).clip(0, width)


def opposite(uniform: Singles, bound: Float[Array, "*shape"], current: Float[Array, "*shape"]) -> Singles:
    """Overrelax the `current` excess: return a share for `excess` that lies across the median from its own.

    An excess that is far out, or that new data contradict, is drawn afresh: `uniform` is then returned as it is.
    """
    start, value = as_float32(bound), as_float32(bound + current)
    draws_afresh = (start > _FAR) | (value < start)
    current_share = normal_tail(value) / _mass(start)
    return fusion_barrier(jnp.where(draws_afresh, uniform, overrelax(uniform, current_share)))


def _mass(start: Singles) -> Singles:
    """Return the standard normal's mass above a point, which is taken no further out than is safe."""
    return fusion_barrier(normal_tail(jnp.minimum(start, _FAR)))
