"""Special functions in plain arithmetic. JAX 0.12 calls a library for its own, which no one-kernel loop may do."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jaxtyping import Array, ArrayLike, Float

_STIRLING = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_ARTANH = tuple(2 / power for power in range(19, 0, -2))

Singles = Float[Array, "*shape"]


def gammaln(x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
    """Compute log Γ(x), by Stirling's series at x + 8 and the recurrence. It is infinite where x is not positive."""
    x = jnp.asarray(x)
    z = x + 8
    inverse = 1 / z
    series = _horner(_STIRLING, inverse**2)
    ends = x * inverse * ((x + 7) * inverse)  # x (x + 1) ... (x + 7), in pairs from both ends, over z⁸
    ratio = ends * (ends + 6 * inverse**2) * ((ends + 10 * inverse**2) * (ends + 12 * inverse**2))
    value = (x - 0.5) * log(z) - z + math.log(2 * math.pi) / 2 + series * inverse - log(ratio)
    return jnp.where(x > 0, value, np.inf)


@jax.custom_jvp
def log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Take the logarithm of positive, finite numbers. In double precision XLA's own would not vectorise on a CPU."""
    return lax.platform_dependent(x, cpu=_log_by_series, default=jnp.log) if x.dtype == np.float64 else jnp.log(x)


def _log_by_series(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Split a double into its exponent and a number near 1, by its bits, which a TPU could not do."""
    bits = lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - np.float64(0.5**0.5).view(np.int64)) >> 52
    near_one = lax.bitcast_convert_type(bits - (exponent << 52), np.float64)
    tanh = (near_one - 1) / (near_one + 1)
    return exponent.astype(np.int32).astype(x.dtype) * math.log(2) + tanh * _horner(_ARTANH, tanh**2)


log.defjvps(lambda tangent, _, x: tangent / x)


def normal_tail(x: Singles, past: Singles | float = 0.0) -> Singles:
    """Compute the chance that a standard normal exceeds x, in single precision and to five digits even far out.

    It is multiplied by exp(past² / 2), lest it underflow. `past` is 0, or lies between that and x.
    """
    inverse = 1 / (3 + jnp.abs(x))
    smaller = _interpolant(_mills_ratio, 0, 1 / 3, 9)(inverse) * inverse * jnp.exp((past - x) * (past + x) / 2)
    return jnp.where(x > 0, smaller, 1 - smaller)


def normal_beyond(chance: Singles) -> Singles:
    """Invert `normal_tail`, for chances from 1e-32 up to but not including 1."""
    root = jnp.sqrt(4 - jnp.log(4 * chance * (1 - chance)))
    return (1 - 2 * chance) * root * _interpolant(_quantile_ratio, 1 / 8.8, 1 / 2, 15)(1 / root)


def _mills_ratio(inverse: np.ndarray) -> np.ndarray:
    """Return the smooth factor of `normal_tail`, as a function of 1 / (3 + |x|)."""
    return scipy.special.erfcx((1 / inverse - 3) / math.sqrt(2)) / (2 * inverse)


def _quantile_ratio(inverse: np.ndarray) -> np.ndarray:
    """Return the smooth factor of `normal_beyond`, as a function of 1 / root."""
    log_product = 4 - inverse**-2
    gap = np.sqrt(-np.expm1(log_product))
    return -scipy.special.ndtri(np.exp(log_product) / (2 + 2 * gap)) * inverse / gap


@functools.cache
def _interpolant(function: Callable, low: float, high: float, degree: int) -> Callable[[Singles], Singles]:
    """Fit a polynomial through a function's values at Chebyshev's points. It has no branch, so it vectorises."""
    series = np.polynomial.Chebyshev.interpolate(function, degree, (low, high))
    coefficients = np.polynomial.chebyshev.cheb2poly(series.coef).tolist()
    shift, scale = map(float, series.mapparms())
    return lambda x: _horner(coefficients[::-1], shift + scale * x)


def _horner(coefficients: Sequence[float], x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Evaluate a polynomial whose coefficients run from the highest power down."""
    return functools.reduce(lambda value, lower: value * x + lower, coefficients[1:], jnp.full_like(x, coefficients[0]))
