"""Student t errors: each row has a random precision weight, which lasts for one step."""

import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ivbma_jax.equations.parameters import Parameters
from ivbma_jax.likelihood.layers.layer import Context, ErrorModel, Work
from ivbma_jax.likelihood.layers.reporting import Components, Draws
from ivbma_jax.numerics.special import gammaln, normal_beyond
from ivbma_jax.numerics.variates import Uniform, categorical, draw
from ivbma_jax.numerics.xla.barriers import as_float32, fusion_barrier
from ivbma_jax.numerics.xla.indexing import largest, positions, take

DF_GRID = np.geomspace(1, 100, 48)
_DF_LOG_PRIOR = 2 * np.log(DF_GRID) - 0.1 * DF_GRID  # Gamma(2, rate 0.1), on a logarithmic grid
_MOST_AT_FLOOR = 0.25
_WINDOW, _STRIDES = 12, (1, 1, 1, 4)  # how many of the grid's points a step weighs, and how far apart they may be
_SHARING = 16  # rows whose factors are multiplied before one logarithm is taken
_NORMAL_REACH, _DEGREE = 5.4, 16  # the largest normal variate, and the degree of the series in it


class StudentErrors(ErrorModel):
    """The error model of `errors="t"`. Its `layer_state` is the degrees of freedom."""

    name: ClassVar[str] = "t"
    state_name: ClassVar[str] = "error_df"
    parameters: ClassVar = {"error_df": ()}

    def start(self, work: Work, context: Context) -> Work:
        return work._replace(layer_state=jnp.asarray(DF_GRID[-1], work.parameters.coef.dtype))

    def apply(self, work: Work, stored: Any, context: Context) -> Work:
        return work._replace(layer_state=stored)

    def update(self, key: PRNGKeyArray, work: Work, context: Context) -> Work:
        """Draw the degrees of freedom with the rows' weights integrated out, and then the weights.

        Target: their posterior given the errors and Σ.
        Proposal: exact draws. `_draw_df` makes the first. A row's weight is then χ² / (df + its squared Mahalanobis
            distance), where χ² has df + the number of equations degrees of freedom.
        Acceptance: 1.
        """
        observations, parameters, df = work
        equations, rows = observations.responses.shape
        dtype = parameters.coef.dtype
        uniforms, chances = draw(key, (Uniform(3), Uniform(rows)), jnp.float32)
        distances = observations.distances(parameters.coef, parameters.covariance)
        index = _draw_df(uniforms.astype(dtype), df, distances, observations.count, equations)
        df = take(jnp.asarray(DF_GRID, dtype), index)
        series = take(jnp.float32(_chi_square_series(equations)), index)
        chi_squares = jnp.exp(_chebyshev(series, fusion_barrier(normal_beyond(chances) / _NORMAL_REACH)))
        weights = chi_squares.astype(dtype) / (df + distances)
        return Work(observations.weighted(weights), parameters, df)

    def store(self, work: Work, context: Context) -> tuple[Parameters, Any]:
        return work.parameters, work.layer_state

    def log_kernel(self, work: Work) -> Float[Array, ""]:
        observations, parameters, df = work
        distances, size = observations.distances(parameters.coef, parameters.covariance), len(parameters.coef)
        by_row = _log_t_constant(df, size) - (df + size) / 2 * jnp.log1p(distances / df)
        return observations.where_present(by_row).sum()

    def log_prior(self, work: Work, context: Context) -> Float[Array, ""]:
        df = work.layer_state
        return jnp.interp(df, DF_GRID.astype(df.dtype), jax.nn.log_softmax(_DF_LOG_PRIOR.astype(df.dtype)))

    def record(self, stored: Any) -> dict[str, Array]:
        return {"error_df": stored}

    def monitored(self, draws: Draws) -> dict[str, np.ndarray]:
        return {"the errors' degrees of freedom": draws["error_df"]}

    def components(self, draws: Draws) -> Components:
        return super().components(draws)._replace(df=draws["error_df"])

    def doubts(self, draws: Draws) -> list[str]:
        if np.isclose(draws["error_df"], DF_GRID[0]).mean() <= _MOST_AT_FLOOR:
            return []
        return [
            f"The errors' degrees of freedom sit at their floor of {DF_GRID[0]:g}, so t errors do not suit these data. "
            "Look for a response that is discrete, heaped at one value or wildly skewed, and give it a family or "
            "a transformation."
        ]

    def describe(self, draws: Draws) -> str:
        return f"t errors with about {np.median(draws['error_df']):.1f} degrees of freedom"


def _draw_df(
    uniforms: Float[Array, " 3"], df: Float[Array, ""], distances: Float[Array, " rows"], count: Array, size: int
) -> Int[Array, ""]:
    """Draw the place on the grid of the degrees of freedom. The weights are integrated out, as they would pin it.

    Target: the prior times the rows' multivariate t densities.
    Proposal: Gibbs within a random window of the grid, since each point costs a pass over the rows. The window wraps
        around, and the current point is equally likely to be at each of its places.
    Acceptance: 1.
    """
    grid, log_prior = DF_GRID.astype(df.dtype), _DF_LOG_PRIOR.astype(df.dtype)
    stride = take(jnp.array(_STRIDES, jnp.int32), (uniforms[0] * len(_STRIDES)).astype(jnp.int32))
    offsets = positions(_WINDOW) - (uniforms[1] * _WINDOW).astype(jnp.int32)
    current = largest(-jnp.abs(grid - df))
    window = (current + stride * offsets) % len(grid)
    points, log_prior = (jnp.asarray(values)[window] for values in (grid, log_prior))
    misfit = (points + size) / 2 * _log_sums(distances, points, df)
    log_posterior = log_prior + count * _log_t_constant(points, size) - misfit
    return take(window, categorical(uniforms[2], log_posterior))


def _log_sums(
    distances: Float[Array, " rows"], points: Float[Array, " window"], df: Float[Array, ""]
) -> Float[Array, " window"]:
    """Sum log(1 + distance / point) over the rows, for each point.

    Over its value at `df`, each row's factor lies between 0.01 and 100, so sixteen rows can share a logarithm.
    """
    scaled = as_float32(distances / df)
    share = fusion_barrier(jnp.pad(scaled / (1 + scaled), (0, -len(scaled) % _SHARING))).reshape(_SHARING, 1, -1)
    change = (df / points - 1).astype(jnp.float32)[:, None]
    products = functools.reduce(jnp.multiply, [1 + change * part for part in share])
    return jnp.log(1 + scaled).sum(dtype=df.dtype) + jnp.log(products).sum(1, dtype=df.dtype)


@functools.cache
def _chi_square_series(size: int) -> Float[np.ndarray, "grid terms"]:
    """Fit, for each df + size, the log quantile of a chi-square as a Chebyshev series in that of a normal.

    It is right to five digits, and takes one normal a row where rejection in lock step takes eight variates.
    """
    points = np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
    quantiles = 2 * scipy.special.gammaincinv((DF_GRID + size) / 2, scipy.special.ndtr(_NORMAL_REACH * points)[:, None])
    return np.polynomial.chebyshev.chebfit(points, np.log(quantiles), _DEGREE).T


def _chebyshev(series: Float[Array, " terms"], x: Float[Array, " rows"]) -> Float[Array, " rows"]:
    """Evaluate a Chebyshev series by Clenshaw's recurrence."""
    last, before = jnp.zeros_like(x), jnp.zeros_like(x)
    for index in range(len(series) - 1, 0, -1):
        last, before = series[index] + 2 * x * last - before, last
    return series[0] + x * last - before


def _log_t_constant(df: Float[Array, "*shape"], size: int) -> Float[Array, "*shape"]:
    """Return the log of a standard t's density at zero, over the normal's."""
    return gammaln((df + size) / 2) - gammaln(df / 2) - size / 2 * jnp.log(df / 2)
