"""The error covariance Σ, and the prior's own random scales, given the coefficients."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..model.linalg import diagonal, positions, whitener
from ..model.model import Model
from ..model.parameters import Covariance, Parameters
from ..model.scales import ErrorPrior
from .noise import GammaNoise, Normal, Uniform, gamma, logistic

Scatter = Float[Array, "equations equations"]


class CovarianceNoise(NamedTuple):
    gamma: GammaNoise
    normal: Any
    uniform: Any

    @classmethod
    def request(cls, equations: int, *batch: int) -> "CovarianceNoise":
        gammas = GammaNoise.request(*batch, equations + 2)
        return cls(gammas, Normal(*batch, equations, equations), Uniform(*batch, equations + 2))


def update_covariance(noise: CovarianceNoise, parameters: Parameters, model: Model) -> Parameters:
    """The paper's step 5, and then the scales that other priors add."""
    errors, slab = model.columns.errors(parameters.coef), model.slab
    counts = jnp.full(len(errors), model.columns.count)
    if slab.gram is None:
        drawn = draw_covariance(noise, errors @ errors.T, counts, parameters.endogeneity_factor, model.error_prior)
        return parameters.replace(covariance=drawn[0], endogeneity_factor=drawn[1])

    # Under a g-prior the coefficients count as further observations of their equation's error.
    sizes = (parameters.included & slab.covered[None]).sum(1).astype(model.dtype)
    squares = ((parameters.coef @ slab.gram) * parameters.coef).sum(1) / slab.g
    covariance, factor = draw_covariance(
        noise,
        errors @ errors.T,
        counts + sizes,
        parameters.endogeneity_factor,
        model.error_prior,
        squares / parameters.g_factor,
    )
    if model.layout.endogenous > 1:
        covariance = _correct_first_stages(noise.uniform[1], covariance, parameters.covariance, sizes[1:])
    g_factor = parameters.g_factor
    if slab.learns_g:
        g_factor = _update_g(noise, g_factor, squares * covariance.noise_precision, sizes)
    return parameters.replace(covariance=covariance, endogeneity_factor=factor, g_factor=g_factor)


def draw_covariance(
    noise: CovarianceNoise,
    scatter: Scatter,
    counts: Float[Array, " equations"],
    endogeneity_factor: Float[Array, ""],
    prior: ErrorPrior,
    extra_squares: Float[Array, " equations"] | float = 0.0,
) -> tuple[Covariance, Float[Array, ""]]:
    """Draw Σ from its inverse Wishart, as Σ₂₂ and then (ξ, φ); and then the factor in φ's prior variance."""
    r = len(scatter) - 1
    scale, tail_df = prior.scale + extra_squares, prior.endogeneity_df
    ladder = jnp.append(0, positions(r) - r).astype(scatter.dtype)
    tails = jnp.array([0, r], scatter.dtype) + (2 if tail_df is None else tail_df)
    chi_squares = 2 * gamma(noise.gamma, jnp.append(prior.df + counts + ladder, tails) / 2)

    bartlett = jnp.tril(noise.normal[1:, 1:], -1) + jnp.diag(jnp.sqrt(chi_squares[1 : r + 1]))
    root = bartlett @ whitener(scatter[1:, 1:] + jnp.diag(scale[1:]))

    ridge = prior.scale[1:] / (prior.endogeneity_variance * endogeneity_factor)
    white = whitener(scatter[1:, 1:] + jnp.diag(ridge))
    explained = white @ scatter[1:, 0]
    total = scale[0] + scatter[0, 0]
    residual = total - explained @ explained
    exogenous = jnp.array(False)
    if prior.exogeneity_log_odds is not None:
        evidence = jnp.log(diagonal(white) * jnp.sqrt(ridge)).sum() + (prior.df + counts[0]) / 2 * jnp.log(
            total / residual
        )
        exogenous = prior.exogeneity_log_odds - evidence > logistic(noise.uniform[0])
    variance = jnp.where(exogenous, total, residual) / chi_squares[0]
    endogeneity = jnp.where(exogenous, 0, (explained + jnp.sqrt(variance) * noise.normal[1:, 0]) @ white)

    if tail_df is not None:
        squares = prior.scale[1:] @ endogeneity**2 / (prior.endogeneity_variance * variance)
        endogeneity_factor = (tail_df + squares) / lax.select(exogenous, chi_squares[-2], chi_squares[-1])
    return Covariance(root.T @ root, endogeneity, variance), endogeneity_factor


def _correct_first_stages(
    uniform: Float[Array, ""], proposed: Covariance, current: Covariance, sizes: Float[Array, " endogenous"]
) -> Covariance:
    """A Metropolis test for Σ₂₂ under the g-prior.

    The prior holds each error's precision given all the others. The proposal, to be conjugate, took each one's
    given only those before it.
    """

    def log_weight(precision: Array) -> Array:
        given_earlier = diagonal(whitener(precision[::-1, ::-1]))[::-1] ** -2
        return sizes @ jnp.log(diagonal(precision) / given_earlier) / 2

    new, old = proposed.first_stage_precision, current.first_stage_precision
    kept = jnp.where(jnp.log(uniform) < log_weight(new) - log_weight(old), new, old)
    return Covariance(kept, proposed.endogeneity, proposed.variance)


def _update_g(
    noise: CovarianceNoise,
    factor: Float[Array, " equations"],
    squares: Float[Array, " equations"],
    sizes: Array,
) -> Float[Array, " equations"]:
    """A random walk on log(g / n), whose prior density is proportional to (1 + g / n)^(-3/2)."""

    def log_density(factor: Array) -> Array:
        return (1 - sizes / 2) * jnp.log(factor) - squares / (2 * factor) - 1.5 * jnp.log1p(factor)

    proposed = factor * jnp.exp(noise.normal[0] * 2.4 * jnp.sqrt(2 / (sizes + 0.5)))
    return jnp.where(jnp.log(noise.uniform[2:]) < log_density(proposed) - log_density(factor), proposed, factor)
