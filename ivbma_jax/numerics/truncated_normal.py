"""Truncated normal variates, worked out in single precision, which vectorises. They hold however far out."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ivbma_jax.numerics.special import Singles, normal_beyond, normal_tail
from ivbma_jax.numerics.variates import across
from ivbma_jax.numerics.xla.barriers import as_float32, fusion_barrier

_FAR = 10.0  # standard deviations, a little short of where the tail's mass underflows


def excess(uniform: Singles, bound: Float[Array, "*shape"], width: Float[Array, "*shape"] | None = None) -> Array:
    """How far a standard normal lies above a bound, given that it does, and by no more than `width`.

    `uniform` is the share of that distribution that lies higher. The interval must lie mostly above zero.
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
    by_inversion = (
        fusion_barrier(normal_beyond(fusion_barrier(jnp.minimum(mass, 1 - 2**-24)))).astype(bound.dtype) - bound
    )
    return jnp.where(start > _FAR, gap / (jnp.sqrt(rate**2 + gap) + rate), by_inversion).clip(0, width)


def opposite(uniform: Singles, bound: Float[Array, "*shape"], current: Float[Array, "*shape"]) -> Singles:
    """In place of `uniform`, a share across the median from that of the `current` excess.

    An excess that is far out, or that new data contradict, is drawn afresh.
    """
    start, value = as_float32(bound), as_float32(bound + current)
    return fusion_barrier(
        jnp.where((start > _FAR) | (value < start), uniform, across(uniform, normal_tail(value) / _mass(start)))
    )


def _mass(start: Singles) -> Singles:
    return fusion_barrier(normal_tail(jnp.minimum(start, _FAR)))
