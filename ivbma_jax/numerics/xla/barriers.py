"""Keep XLA's CPU compiler from repeating a computation for each of its users. None of these changes a value."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


def fusion_barrier(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return the same value, computed once. XLA repeats cheap operations for each user, but never a division."""
    return value / jnp.where(jnp.isnan(value), value, 1)


def as_float32(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Round to single precision, once. There logarithms vectorise, and all else is twice as quick."""
    return fusion_barrier(value.astype(jnp.float32))


@jax.jit
def scalar_barrier(value: Float[Array, ""]) -> Float[Array, ""]:
    """Return the same number, computed once, before it multiplies a vector.

    XLA's CPU compiler would repeat its arithmetic for every element, and not vectorise; in JAX 0.10 it ignores
    barriers. The platform is chosen in compiling, which leaves no conditional.
    """
    return lax.platform_dependent(value, cpu=fusion_barrier, default=lambda same: same)
