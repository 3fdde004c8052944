"""The error covariance Σ, and the prior's own random scales, given the coefficients."""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..model.covariance import Covariance, CovarianceNoise, ErrorPrior, draw_covariance
from ..model.evidence import Independent
from ..model.linalg import diagonal
from ..model.parameters import Parameters
from ..model.wishart import Wishart
from .problem import Problem


def update_covariance(noise: CovarianceNoise, parameters: Parameters, problem: Problem) -> Parameters:
    """The paper's step 5, and then the scales that other priors add. Other evidence has its covariance given."""
    evidence, model, slab = problem.evidence, problem.model, problem.model.slab
    if not isinstance(evidence, Independent):
        return parameters
    scatter = evidence.scatter(evidence.columns.errors(parameters.coef))
    counts, factor = jnp.full(len(scatter), evidence.columns.count), parameters.endogeneity_factor
    if slab.gram is None or not slab.scales_with_error:
        covariance, factor = draw_covariance(noise, scatter, counts, factor, model.error_prior)
        return parameters.replace(covariance=covariance, endogeneity_factor=factor)

    # Under a g-prior the coefficients count as further observations of their equation's error.
    sizes = (parameters.included & slab.covered[None]).sum(1).astype(model.dtype)
    squares = ((parameters.coef @ slab.gram) * parameters.coef).sum(1) / slab.g
    extra = squares / parameters.g_factor
    correct = functools.partial(_correct, noise.uniform[1:3], parameters.covariance, sizes, model.error_prior)
    covariance, factor = draw_covariance(noise, scatter, counts + sizes, factor, model.error_prior, extra, correct)
    g_factor = parameters.g_factor
    if slab.learns_g:
        g_factor = _update_g(noise, g_factor, squares * covariance.noise_precision, sizes)
    return parameters.replace(covariance=covariance, endogeneity_factor=factor, g_factor=g_factor)


def _correct(
    uniform: Float[Array, " 2"],
    current: Covariance,
    sizes: Float[Array, " equations"],
    prior: ErrorPrior,
    proposed: Covariance,
) -> Covariance:
    """Metropolis tests for Σ₂₂ and for (ξ, φ) under the g-prior.

    The prior holds each error's precision given all the others of its kind. The proposal, to be conjugate, took each
    one's given only those before it.
    """

    def accepts(uniform: Array, new: Array, old: Array, sizes: Array, shape: Wishart) -> Bool[Array, ""] | bool:
        def log_weight(precision: Array) -> Array:
            return sizes @ jnp.log(diagonal(precision) / shape.given_earlier(precision)) / 2

        return len(sizes) == 1 or jnp.log(uniform) < log_weight(new) - log_weight(old)

    m = len(current.endogeneity)
    stages = accepts(
        uniform[0], proposed.first_stage_precision, current.first_stage_precision, sizes[m:], prior.first_stage_shape
    )
    outcomes = accepts(
        uniform[1], proposed.outcome_precision, current.outcome_precision, sizes[:m], prior.outcome_shape
    )
    return Covariance(
        jnp.where(stages, proposed.first_stage_precision, current.first_stage_precision),
        jnp.where(outcomes, proposed.endogeneity, current.endogeneity),
        jnp.where(outcomes, proposed.outcome_precision, current.outcome_precision),
    )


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
    return jnp.where(jnp.log(noise.uniform[3:]) < log_density(proposed) - log_density(factor), proposed, factor)
