"""Special functions in plain arithmetic. JAX 0.12 calls a library for its own, which no one-kernel loop may do."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, ArrayLike, Float

_SHIFT = 8
_STIRLING = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_REACH = 13.0  # standard deviations, beyond which a tail's mass underflows in single precision

Singles = Float[Array, "*shape"]


def gammaln(x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
    """log Γ(x), by Stirling's series at x + 8 and the recurrence. It is infinite where x is not positive."""
    x = jnp.asarray(x)
    z = x + _SHIFT
    series, ratio = jnp.zeros_like(z), jnp.ones_like(z)
    for coefficient in _STIRLING:
        series = series / z**2 + coefficient
    for step in range(_SHIFT):
        ratio *= (x + step) / z
    value = (x - 0.5) * jnp.log(z) - z + math.log(2 * math.pi) / 2 + series / z - jnp.log(ratio)
    return jnp.where(x > 0, value, np.inf)


def normal_tail(x: Singles) -> Singles:
    """The chance that a standard normal exceeds x, in single precision. Even far out it has five digits."""
    inverse = 1 / (3 + jnp.minimum(jnp.abs(x), _REACH))
    smaller = _fitted(_mills_ratio, 1 / (3 + _REACH), 1 / 3, 8)(inverse) * inverse * jnp.exp(-x * x / 2)
    return jnp.where(x > 0, smaller, 1 - smaller)


def normal_beyond(chance: Singles) -> Singles:
    """The inverse of `normal_tail`, for chances from 1e-32 up to but not including 1."""
    root = jnp.sqrt(4 - jnp.log(4 * chance * (1 - chance)))
    return (1 - 2 * chance) * root * _fitted(_quantile_ratio, 1 / 8.8, 1 / 2, 15)(1 / root)


def _mills_ratio(inverse: np.ndarray) -> np.ndarray:
    return scipy.special.erfcx((1 / inverse - 3) / math.sqrt(2)) / (2 * inverse)


def _quantile_ratio(inverse: np.ndarray) -> np.ndarray:
    log_product = 4 - inverse**-2
    gap = np.sqrt(-np.expm1(log_product))
    return -scipy.special.ndtri(np.exp(log_product) / (2 + 2 * gap)) * inverse / gap


@functools.cache
def _fitted(function: Callable, low: float, high: float, degree: int) -> Callable[[Singles], Singles]:
    """The polynomial through a function's values at Chebyshev's points. It has no branch, so it vectorises."""
    series = np.polynomial.Chebyshev.interpolate(function, degree, (low, high))
    powers, (shift, scale) = np.polynomial.chebyshev.cheb2poly(series.coef).tolist(), map(float, series.mapparms())

    def polynomial(x: Singles) -> Singles:
        unit, value = shift + scale * x, jnp.full_like(x, powers[-1])
        for power in reversed(powers[:-1]):
            value = value * unit + power
        return value

    return polynomial
