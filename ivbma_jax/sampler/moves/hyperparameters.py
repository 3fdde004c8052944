"""The updates of the prior's random scales, given the coefficients and Σ. The data do not enter.

They are the factor that makes φ's prior a t; each equation's g under the hyper-g/n prior; and under the default
prior the scale of the instruments' coefficients, with their correlation between first stages.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ivbma_jax.equations.parameters import InstrumentCorrelation, Parameters
from ivbma_jax.model.state import Acceptance
from ivbma_jax.numerics.linalg import diagonal, inverse, inverse_cholesky
from ivbma_jax.numerics.variates import GammaNoise, Normal, Uniform, gamma
from ivbma_jax.numerics.wishart import Wishart
from ivbma_jax.numerics.xla.products import dot
from ivbma_jax.prior.slab import InstrumentSlab, unique_variances
from ivbma_jax.sampler.acceptance import Acceptances
from ivbma_jax.sampler.problem import Problem
from ivbma_jax.sampler.table.table import Regression

Coordinates = Float[Array, "endogenous first_stage_terms"]  # in an orthonormal basis of the instruments


class CorrelationNoise(NamedTuple):
    """The random numbers for the covariance H of the instruments' coefficients.

    Attributes:
        rescaling: normals for the step in each variance, and `acceptance` uniforms for its test.
        completion: normals for the coefficients that are imputed.
        common: normals for the common parts.
        bartlett: normals for the inverse Wishart.
    """

    rescaling: Any
    acceptance: Any
    completion: Any
    common: Any
    bartlett: Any


class HyperparameterNoise(NamedTuple):
    """The random numbers for φ's t factor, the variances and their correlation. What is not learnt has None."""

    endogeneity: GammaNoise | None
    scales: GammaNoise | None
    correlation: CorrelationNoise | None

    @classmethod
    def request(cls, parameters: Parameters, problem: Problem) -> "HyperparameterNoise":
        """Request those that this model's prior needs."""
        model, layout = problem.model, problem.model.layout
        r, terms = layout.endogenous, len(layout.first_stage_terms)
        endogeneity = scales = correlation = None
        if model.error_prior.endogeneity_df is not None:
            endogeneity = GammaNoise.request(parameters.endogeneity_factor.size)
        if model.slab.learns_g:
            scales = GammaNoise.request(2, len(layout.equations))
        elif model.slab.instruments is not None:
            scales = GammaNoise.request(2, r)
        if parameters.instrument_correlation is not None:
            correlation = CorrelationNoise(Normal(r), Uniform(r), Normal(r, terms), Normal(r, terms), Normal(r, r))
        return cls(endogeneity, scales, correlation)


def update_hyperparameters(
    noise: HyperparameterNoise, parameters: Parameters, problem: Problem
) -> tuple[Parameters, Acceptances]:
    """Draw every hyperparameter. The jump integrates out φ's factor, so this must follow it before that is read."""
    if noise.endogeneity is not None:
        parameters = _draw_endogeneity_factors(noise.endogeneity, parameters, problem)
    if noise.scales is None:
        return parameters, {}
    slab, m = problem.model.slab, problem.model.layout.outcomes
    if slab.instruments is None:  # then it is each equation's g that is learnt
        squares = (slab.gram_times(parameters.coef) * parameters.coef).sum(1) / slab.g
        sizes = slab.sizes(parameters.included)
        squares *= parameters.covariance.noise_precision
        return parameters.replace(g_factor=_draw_hyper_g(noise.scales, parameters.g_factor, squares, sizes)), {}
    if noise.correlation is not None:
        return _update_correlated_instruments(noise.scales, noise.correlation, parameters, slab.instruments, problem)
    coef, included = parameters.coef[m:], parameters.included[m:] & slab.instruments.columns[None]
    squares, sizes = slab.instruments.squares(coef) / slab.g[m:], included.sum(1).astype(coef.dtype)
    drawn = _draw_hyper_g(noise.scales, parameters.g_factor[m:], squares, sizes)
    return parameters.replace(g_factor=jnp.append(parameters.g_factor[:m], drawn)), {}


def _draw_endogeneity_factors(noise: GammaNoise, parameters: Parameters, problem: Problem) -> Parameters:
    """Draw by Gibbs the variance factor that makes φ's prior a t. A mixture has one for each component.

    Target: its InverseGamma(df / 2, df / 2) prior, times φ's normal density.
    Proposal: the exact draw (df + φ's quadratic form) / χ², whose degrees of freedom are df and one for
        each direction in which φ is free.
    Acceptance: 1.
    """
    prior, covariance = problem.model.error_prior, parameters.covariance
    assert prior.endogeneity_df is not None
    squares = problem.endogeneity_prior(parameters).squares(covariance.endogeneity)
    df = prior.endogeneity_df + prior.free_directions(parameters)
    factors = (prior.endogeneity_df + squares) / (2 * gamma(noise, jnp.full_like(squares, df / 2)))
    return parameters.replace(endogeneity_factor=factors.reshape(parameters.endogeneity_factor.shape))


def _draw_hyper_g(
    noise: GammaNoise, factor: Float[Array, " size"], squares: Float[Array, " size"], sizes: Float[Array, " size"]
) -> Float[Array, " size"]:
    """Draw by Gibbs a variance h of some normal coefficients, for each equation.

    Target: the hyper-g/n density (1 + h)^(-3/2) / 2, times h^(-size / 2) exp(-squares / 2h). That prior is
        h | a ~ InverseGamma(1/2, a) with a ~ Exponential(1).
    Proposal: exact draws of a | h ~ Gamma(3/2, rate 1 + 1/h), and then of
        h | a ~ InverseGamma((1 + size) / 2, a + squares / 2).
    Acceptance: 1.
    """
    auxiliary, precision = gamma(noise, jnp.stack([jnp.full_like(sizes, 1.5), (1 + sizes) / 2]))
    return (auxiliary / (1 + 1 / factor) + squares / 2) / precision


def _update_correlated_instruments(
    gammas: GammaNoise, noise: CorrelationNoise, parameters: Parameters, instruments: InstrumentSlab, problem: Problem
) -> tuple[Parameters, Acceptances]:
    """Update H, the covariance between first stages of the instruments' coefficients.

    In an orthonormal basis of the instruments, each direction has a vector of r coefficients from N(0, H). A first
    stage's index is the projection of its row of these on the instruments that it includes. Each vector is the sum of
    a common part and of independent unique parts, so that given the common parts the first stages are independent.

    The prior is H | a ~ InverseWishart(r + 1, 2 diag(a)) with a ~ Exponential(1), which makes each correlation
    uniform (Huang and Wand, 2013).

    Target: the posterior of H and the common parts, given the included instruments' coefficients.
    Proposal: a Metropolis step on each variance. Then exact draws of the coefficients in the directions that are left
        out, of a, of H from its inverse Wishart, and of the common parts from their normal.
    Acceptance: as `_update_variances` states it, and 1 for the draws.
    """
    correlation = parameters.instrument_correlation
    m, r = problem.model.layout.outcomes, problem.model.layout.endogenous
    assert correlation is not None
    columns, dtype = instruments.columns[r:], problem.model.dtype
    included = parameters.included[m:, r:] & columns[None]
    indices = instruments.coordinates(parameters.coef[m:]) * lax.rsqrt(problem.model.slab.g[m:, None])

    sizes = included.sum(1).astype(dtype)
    variances = _update_variances(noise, parameters.g_factor[m:], correlation, indices, sizes)
    complete = _impute_excluded(noise.completion, variances, correlation, indices, included, instruments, problem)
    complete *= columns[None]

    # H given the complete coefficients, with the common parts integrated out.
    df = r + 1 + columns.sum().astype(dtype)
    shapes = jnp.stack([jnp.full(r, (r + 3) / 2, dtype), (df + Wishart(r).df_offsets.astype(dtype)) / 2])
    auxiliary, half_chi_squares = gamma(gammas, shapes)
    auxiliary /= 1 + diagonal(inverse(correlation.matrix)) / variances
    scale = jnp.diag(2 * auxiliary) + complete @ complete.T
    covariance = inverse(Wishart(r).draw(2 * half_chi_squares, noise.bartlett, scale))
    sd = jnp.sqrt(diagonal(covariance))
    matrix = covariance / jnp.outer(sd, sd)

    # The common parts given H and the complete coefficients: a normal prior and one normal observation.
    unique = unique_variances(matrix)
    inverse_root = inverse_cholesky(inverse(matrix - jnp.diag(unique)) + jnp.diag(1 / unique))
    common = dot(inverse_root.T, dot(inverse_root, complete / (sd * unique)[:, None]) + noise.common) * columns[None]
    updated = parameters.replace(
        g_factor=jnp.append(parameters.g_factor[:m], sd**2),
        instrument_correlation=InstrumentCorrelation(matrix, common),
    )
    return updated, {"instrument_scale": Acceptance.of(variances != parameters.g_factor[m:])}


def _update_variances(
    noise: CorrelationNoise,
    variances: Float[Array, " endogenous"],
    correlation: InstrumentCorrelation,
    indices: Coordinates,
    sizes: Float[Array, " endogenous"],
) -> Float[Array, " endogenous"]:
    """Update each first stage's variance h, given the correlation matrix R and the standardised common parts.

    When few instruments are in, the others' imputed coefficients pin H in the Gibbs step. Here they are left out.

    Target: of log h, the normal density of the included coefficients, times the prior (h + R⁻¹_jj)^(-(r + 3) / 2),
        times the Jacobian h.
    Proposal: a normal random walk on log h.
    Acceptance: the ratio of the targets, for each first stage separately.
    """
    unique, inflation = unique_variances(correlation.matrix), diagonal(inverse(correlation.matrix))
    squares, cross = (indices**2).sum(1), (indices * correlation.common).sum(1)

    def log_target(variances: Array) -> Array:
        misfit = (squares / (2 * variances) - cross * lax.rsqrt(variances)) / unique
        return (1 - sizes / 2) * jnp.log(variances) - misfit - (len(sizes) + 3) / 2 * jnp.log(variances + inflation)

    proposed = variances * jnp.exp(noise.rescaling * 2.4 * jnp.sqrt(2 / (sizes / unique + 0.5)))
    return jnp.where(jnp.log(noise.acceptance) < log_target(proposed) - log_target(variances), proposed, variances)


def _impute_excluded(
    normal: Coordinates,
    variances: Float[Array, " endogenous"],
    correlation: InstrumentCorrelation,
    indices: Coordinates,
    included: Bool[Array, "endogenous first_stage_terms"],
    instruments: InstrumentSlab,
    problem: Problem,
) -> Coordinates:
    """Add to each first stage's index a draw in the directions that its included instruments do not span.

    Target: the coefficients in those directions given the common parts. The data do not see them, so it is their prior.
    Proposal: an exact draw in all directions, less its projection on the included instruments.
    Acceptance: 1.
    """
    fresh = correlation.common + jnp.sqrt(unique_variances(correlation.matrix))[:, None] * normal
    fresh *= jnp.sqrt(variances)[:, None]
    if instruments.are_orthogonal:
        return jnp.where(included, indices, fresh)
    assert instruments.root is not None
    r = len(indices)
    root, gram = instruments.root[r:, r:], instruments.gram[r:, r:]
    zeros = jnp.zeros_like(root[0])

    def project(of_stage: tuple[Array, Array]) -> Array:
        vector, columns = of_stage
        return root @ problem.schedule.table(Regression(gram, vector @ root, zeros), columns, zeros).draw()

    return indices + fresh - problem.schedule.each(project, (fresh, included))
