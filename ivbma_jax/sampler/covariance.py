"""The error covariance Σ, given the coefficients."""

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
    """The paper's step 5. Other evidence has its covariance given."""
    evidence, model, slab = problem.evidence, problem.model, problem.model.slab
    if not isinstance(evidence, Independent):
        return parameters
    scatter = evidence.scatter(evidence.columns.errors(parameters.coef))
    counts, factor = jnp.full(len(scatter), evidence.columns.count), parameters.endogeneity_factor
    if slab.gram is None or not slab.scales_with_error:
        return parameters.replace(covariance=draw_covariance(noise, scatter, counts, factor, model.error_prior))

    # Under a g-prior the coefficients count as further observations of their equation's error.
    sizes = (parameters.included & slab.covered[None]).sum(1).astype(model.dtype)
    extra = ((parameters.coef @ slab.gram) * parameters.coef).sum(1) / (slab.g * parameters.g_factor)
    correct = functools.partial(_correct, noise.uniform[1:], parameters.covariance, sizes, model.error_prior)
    covariance = draw_covariance(noise, scatter, counts + sizes, factor, model.error_prior, extra, correct)
    return parameters.replace(covariance=covariance)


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
