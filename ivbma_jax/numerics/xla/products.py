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


def times_each(matrix: Float[Array, "rows columns"], vectors: Float[Array, "few columns"]) -> Float[Array, "few rows"]:
    """Multiply a matrix by each of some vectors. Inside one CPU kernel only a product with one vector is vectorised."""

    def together(matrix: Array, vectors: Array) -> Array:
        return vectors @ matrix.T

    def one_by_one(matrix: Array, vectors: Array) -> Array:
        return jnp.stack([matrix @ vector for vector in vectors])

    if len(vectors) > _MOST_UNROLLED:
        return together(matrix, vectors)
    return jax.lax.platform_dependent(matrix, vectors, cpu=one_by_one, default=together)
