"""Small matrix products, in the forms that XLA compiles exactly and well."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_MOST_UNROLLED = 4
_LEAST_BY_ROWS = 2**15  # multiplications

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
        if 0 < len(right) <= _MOST_UNROLLED:
            return functools.reduce(jnp.add, (outer(left[..., k], right[k]) for k in range(len(right))))
        if left.ndim == right.ndim == 2 and len(left) * right.size >= _LEAST_BY_ROWS:
            return jax.lax.platform_dependent(left, right, cpu=_row_by_row, default=jnp.matmul)
        return left @ right

    return functools.reduce(times, factors)


def _row_by_row(left: Float[Array, "rows inner"], right: Float[Array, "inner columns"]) -> Float[Array, "rows columns"]:
    """Multiply two matrices. Inside one CPU kernel only a product with one vector is vectorised."""
    return jax.lax.map(lambda row: row @ right, left)


def times_each(matrix: Float[Array, "rows columns"], vectors: Float[Array, "few columns"]) -> Float[Array, "few rows"]:
    """Multiply a matrix by each of some vectors. Inside one CPU kernel only a product with one vector is vectorised."""

    def together(matrix: Array, vectors: Array) -> Array:
        return vectors @ matrix.T

    def one_by_one(matrix: Array, vectors: Array) -> Array:
        return jnp.stack([matrix @ vector for vector in vectors])

    if len(vectors) > _MOST_UNROLLED:
        return together(matrix, vectors)
    return jax.lax.platform_dependent(matrix, vectors, cpu=one_by_one, default=together)
