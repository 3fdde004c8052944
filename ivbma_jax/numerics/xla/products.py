"""Small matrix products, in the forms that XLA compiles exactly and well."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_MOST_UNROLLED = 4

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def exact_products(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Ask for full precision in every product. A GPU otherwise multiplies float32 with ten bits of mantissa."""

    @functools.wraps(function)
    def exact(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **keywords)

    return exact


def dot(*factors: Float[Array, "..."]) -> Float[Array, "..."]:
    """Multiply vectors and matrices from left to right, and write out the sums that have few terms.

    Under `vmap` XLA hands each small product to a library, where it could have fused it with its neighbours.
    """

    def outer(left: Array, right: Array) -> Array:
        return left[:, None] * right[None] if left.ndim == right.ndim == 1 else left * right

    def times(left: Array, right: Array) -> Array:
        if not 0 < len(right) <= _MOST_UNROLLED:
            return left @ right
        return functools.reduce(jnp.add, (outer(left[..., k], right[k]) for k in range(len(right))))

    return functools.reduce(times, factors)
