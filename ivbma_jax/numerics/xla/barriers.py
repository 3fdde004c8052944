"""Keep XLA from repeating a computation for each of its users. None of these changes a value.

Those that choose by platform are jitted, since `vmap` would otherwise go through both choices at every call.
"""

from typing import Any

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
def cpu_barrier(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Put a `fusion_barrier` on a CPU alone. The platform is chosen in compiling, which leaves no conditional."""
    return lax.platform_dependent(value, cpu=fusion_barrier, default=lambda same: same)


@jax.jit
def accelerator_barrier(arrays: Any) -> Any:
    """Return a PyTree of arrays, which an accelerator computes once. In JAX 0.10 a CPU ignores this kind of barrier."""
    return lax.platform_dependent(arrays, cpu=lambda same: same, default=lax.optimization_barrier)


@jax.jit
def numbers_barrier(numbers: Any) -> Any:
    """Return a PyTree of numbers, computed once and together, before they multiply vectors.

    XLA would repeat their arithmetic for every element, and on a CPU it would then not vectorise.
    """
    leaves, structure = jax.tree.flatten(numbers)
    if not leaves:
        return numbers
    return jax.tree.unflatten(structure, list(accelerator_barrier(cpu_barrier(jnp.stack(leaves)))))
