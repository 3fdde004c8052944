"""The updates of the prior's random scales, given the coefficients and Σ. The data do not enter.

They are the factor that makes φ's prior a t; each equation's g under the hyper-g/n prior; and under the default
prior the scale of the instruments' coefficients, with their correlation between first stages.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ivbma_jax.equations.parameters import Parameters
from ivbma_jax.numerics.variates import GammaNoise, Normal, Uniform, gamma
from ivbma_jax.sampler.acceptance import Acceptances
from ivbma_jax.sampler.moves.instrument_covariance import CorrelationNoise, update_instrument_covariance
from ivbma_jax.sampler.problem import Problem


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
        return update_instrument_covariance(noise.scales, noise.correlation, parameters, slab.instruments, problem)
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
