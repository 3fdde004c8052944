"""The update of the error covariance Σ, given the coefficients. This is the paper's step 5."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ivbma_jax.equations.covariance import Covariance
from ivbma_jax.equations.parameters import Parameters
from ivbma_jax.likelihood.sufficient_statistics import IndependentRows
from ivbma_jax.model.state import Acceptance
from ivbma_jax.numerics.linalg import diagonal
from ivbma_jax.numerics.wishart import Wishart
from ivbma_jax.prior.errors import CovarianceNoise, draw_covariance
from ivbma_jax.sampler.acceptance import Acceptances
from ivbma_jax.sampler.moves.restricted_covariance import update_restricted_covariance
from ivbma_jax.sampler.problem import Problem

Precision = Float[Array, "size size"]


def update_covariance(
    noise: CovarianceNoise, parameters: Parameters, problem: Problem
) -> tuple[Parameters, Acceptances]:
    """Update Σ given the coefficients.

    Target: Σ's conditional posterior, which is an inverse Wishart unless the prior is Zellner's.
    Proposal: the conjugate draw of `draw_covariance`.
    Acceptance: 1, except under Zellner's prior.

    Statistics other than independent rows come with their covariance, and then nothing is drawn. If each
    variable may be exogenous on its own, `restricted_covariance.py` makes the move.
    """
    statistics, model = problem.statistics, problem.model
    if not isinstance(statistics, IndependentRows):
        return parameters, {}
    scatter = statistics.scatter(statistics.errors(parameters))
    if parameters.exogenous is not None:
        return update_restricted_covariance(noise, scatter, statistics.columns.count, parameters, model)
    counts = jnp.full(len(scatter), statistics.columns.count)
    if model.slab.scales_with_error:
        return _update_under_g_prior(noise, scatter, counts, parameters, problem)
    covariance = draw_covariance(noise, scatter, counts, parameters.endogeneity_factor, model.error_prior)
    return parameters.replace(covariance=covariance), {}


def _update_under_g_prior(
    noise: CovarianceNoise,
    scatter: Float[Array, "equations equations"],
    counts: Float[Array, " equations"],
    parameters: Parameters,
    problem: Problem,
) -> tuple[Parameters, Acceptances]:
    """Update Σ under Zellner's prior, where an equation's coefficients count as further observations of its error.

    Target: Σ's conditional posterior, in which k coefficients multiply the density by the k/2-th power of their
        error's precision given all the other errors of its kind.
    Proposal: the conjugate draw, which takes that precision given only the earlier errors.
    Acceptance: the ratio of those two powers at the proposal, over the same at present. Σ₂₂ and (ξ, φ) are each
        accepted or refused separately.
    """
    slab, prior, current = problem.model.slab, problem.model.error_prior, parameters.covariance
    sizes = slab.sizes(parameters.included)
    squares = (slab.gram_times(parameters.coef) * parameters.coef).sum(1) / (slab.g * parameters.g_factor)
    proposed = draw_covariance(noise, scatter, counts + sizes, parameters.endogeneity_factor, prior, squares)

    m = len(current.endogeneity)
    _, for_stages, for_outcomes = noise.uniform
    stages_move = _accepts(
        for_stages, proposed.first_stage_precision, current.first_stage_precision, sizes[m:], prior.first_stage_shape
    )
    outcomes_move = _accepts(
        for_outcomes, proposed.outcome_precision, current.outcome_precision, sizes[:m], prior.outcome_shape
    )
    covariance = Covariance(
        jnp.where(stages_move, proposed.first_stage_precision, current.first_stage_precision),
        jnp.where(outcomes_move, proposed.endogeneity, current.endogeneity),
        jnp.where(outcomes_move, proposed.outcome_precision, current.outcome_precision),
    )
    is_tested = jnp.array([len(sizes) - m, m]) > 1
    acceptance = Acceptance.of(jnp.array([stages_move, outcomes_move]), is_tested)
    return parameters.replace(covariance=covariance), {"covariance": acceptance}


def _accepts(
    uniform: Float[Array, ""], proposed: Precision, current: Precision, sizes: Float[Array, " size"], shape: Wishart
) -> Bool[Array, ""] | bool:
    """Make the Metropolis test for one block of Σ. With one error in the block, the proposal is exact."""

    def log_weight(precision: Precision) -> Float[Array, ""]:
        return sizes @ jnp.log(diagonal(precision) / shape.precisions_given_earlier(precision)) / 2

    return len(sizes) == 1 or jnp.log(uniform) < log_weight(proposed) - log_weight(current)
