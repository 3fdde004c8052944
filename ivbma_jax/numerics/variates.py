"""The randomness of a step, from as few calls to the generator as can be.

Each call has a fixed cost, in run time and in compile time, that is larger than the arithmetic of most
moves. So a move states what it needs as a PyTree of `Normal` and `Uniform`, and is then deterministic.
Every variate is made in single precision, whatever the dtype, since that is several times quicker.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ivbma_jax.numerics.xla.barriers import fusion_barrier
from ivbma_jax.numerics.xla.random_bits import random_bits

_GAMMA_TRIES = 4
_GIBBS_WEIGHT = 0.25  # c in `flip_threshold`
_JITTER = 0.25  # without it, a value's distance from the median would never change
_LONG = 512  # a request of this size is made on its own


class Uniform:
    """A request for uniform variates on the open interval (0, 1)."""

    def __init__(self, *shape: int) -> None:
        self.shape = shape


class Normal(Uniform):
    """A request for standard normal variates."""


def draw(key: PRNGKeyArray, requests: PyTree[Uniform], dtype: Any) -> PyTree[Array]:
    """Replace every request in a PyTree by an array of variates. Short requests of one kind are made together."""
    leaves, structure = jax.tree.flatten(requests)
    sizes = [math.prod(leaf.shape) for leaf in leaves]
    batches: dict[Any, list[int]] = {}
    for index, leaf in enumerate(leaves):
        batches.setdefault(type(leaf) if sizes[index] < _LONG else index, []).append(index)

    variates: dict[int, Array] = {}
    used = 0
    for batch in batches.values():
        batch_sizes = [sizes[index] for index in batch]
        bits = random_bits(key, used, sum(batch_sizes), sum(sizes))
        used += sum(batch_sizes)
        transform = _normal if isinstance(leaves[batch[0]], Normal) else _uniform
        values = fusion_barrier(transform(bits)).astype(dtype)
        variates |= zip(batch, lax.split(values, batch_sizes), strict=True)
    return jax.tree.unflatten(structure, [variates[index].reshape(leaf.shape) for index, leaf in enumerate(leaves)])


def _uniform(bits: Array) -> Array:
    return ((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


def _normal(bits: Array) -> Array:
    """Turn random bits into normal variates by inversion. Their tails end at 5.3, beyond which lies 1e-7."""
    return math.sqrt(2) * lax.erf_inv(2 * fusion_barrier(_uniform(bits)) - 1)


def logistic(uniform: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Make logistic variates. Log odds exceed one with the probability that they stand for."""
    return quick_log(uniform / (1 - uniform))


def flip_threshold(uniform: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Make a threshold that a flip's log posterior ratio, log r, must exceed for the flip to be made.

    The flip then has probability r / (max(1, r) + c min(1, r)), which is reversible for any c. At c = 1 that is
    Gibbs. Nearer to Metropolis, at c = 0, the chain moves more (Liu, 1996), but at 0 itself it can cycle.
    """
    return quick_log(uniform * jnp.maximum(1 / (1 - _GIBBS_WEIGHT * uniform), _GIBBS_WEIGHT / (1 - uniform)))


def overrelax(uniform: Float[Array, "*shape"], share: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Move a quantile u to about 1 - u.

    The new quantile is jittered, and reflected at 0 and 1. That makes the move symmetric, so it leaves the uniform
    distribution invariant.
    """
    share = 1 - share + _JITTER * (2 * uniform - 1)
    return jnp.minimum(jnp.abs(share), 2 - share).clip(2**-24, 1 - 2**-24)


def gumbel(uniform: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Make Gumbel variates. Added to log weights, they make the largest a draw in proportion to the weights."""
    return -quick_log(-jnp.log1p(-uniform.astype(jnp.float32))).astype(uniform.dtype)


def quick_log(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Take the logarithm to seven digits, which is ample for log odds and, unlike float64's, vectorises."""
    return jnp.log(value.astype(jnp.float32)).astype(value.dtype)


class GammaNoise(NamedTuple):
    """The random numbers from which `gamma` makes its variates."""

    normal: Any
    uniform: Any

    @classmethod
    def request(cls, *shape: int) -> "GammaNoise":
        """Request enough for an array of variates of this shape."""
        return cls(Normal(*shape, _GAMMA_TRIES), Uniform(*shape, _GAMMA_TRIES))


def gamma(noise: GammaNoise, shape: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Make Gamma(shape, 1) variates."""
    value, log_factor = gamma_parts(noise, shape)
    return value * jnp.exp(log_factor)


def gamma_parts(
    noise: GammaNoise, shape: Float[Array, "*shape"]
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """Make a Gamma variate as value × exp(log factor), which does not underflow at a small shape.

    This is Marsaglia and Tsang's method with its tries made side by side. All four fail with probability
    under 1e-5 at shape 1 and under 1e-11 from shape 30; the mean is used then.
    """
    boosted = shape < 1  # then Gamma(shape) is Gamma(shape + 1) × exp(-exponential / shape)
    d = (jnp.where(boosted, shape + 1, shape) - 1 / 3)[..., None]
    step = jnp.maximum(noise.normal * lax.rsqrt(9 * d), -1)
    slack = noise.normal**2 / 2 + d * (3 * jnp.log1p(step) - step * (3 + step * (3 + step))) - quick_log(noise.uniform)
    value, exponential = d[..., 0] + 1 / 3, jnp.ones_like(shape)
    for index in range(_GAMMA_TRIES):
        accepted = slack[..., index] > 0
        value = jnp.where(accepted, d[..., 0] * (1 + step[..., index]) ** 3, value)
        exponential = jnp.where(accepted, slack[..., index], exponential)
    # Given acceptance, the slack is exponential and independent of the value.
    return value, jnp.where(boosted, -exponential / shape, 0)


def categorical(uniform: Float[Array, "*batch"], log_weights: Float[Array, "options *batch"]) -> Int[Array, "*batch"]:
    """Draw an index along the first axis, in proportion to the weights."""
    weights = jnp.exp(log_weights - log_weights.max(0, keepdims=True))
    cumulative = jnp.tri(len(weights), dtype=weights.dtype) @ weights
    return (cumulative[:-1] < (uniform * cumulative[-1])[None]).sum(0, dtype=jnp.int32)
