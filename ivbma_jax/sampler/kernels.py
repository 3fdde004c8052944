"""The kernels for the Gaussian model, each a short list of the shared moves.

A kernel first draws all the random numbers that its moves request, in one call. Each move is then a deterministic
function of its noise, the parameters and the problem. Only the jump, which is seldom made, draws more when it is.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jaxtyping import Array, Float, PRNGKeyArray

from ivbma_jax.equations.parameters import Parameters, split
from ivbma_jax.model.model import Model
from ivbma_jax.numerics.variates import draw
from ivbma_jax.prior.errors import CovarianceNoise
from ivbma_jax.sampler.acceptance import Acceptances, goes_variant_by_variant, merge
from ivbma_jax.sampler.moves.covariance import update_covariance
from ivbma_jax.sampler.moves.diffuse import DiffuseNoise, update_under_diffuse_prior
from ivbma_jax.sampler.moves.direct_effects.walk import WalkNoise
from ivbma_jax.sampler.moves.endogeneity import OutcomeNoise, update_outcomes_and_endogeneity
from ivbma_jax.sampler.moves.equations import first_stage_noise, outcome_noise, update_first_stages, update_outcomes
from ivbma_jax.sampler.moves.hyperparameters import HyperparameterNoise, update_hyperparameters
from ivbma_jax.sampler.moves.jump.jump import JumpChances, jump
from ivbma_jax.sampler.problem import Problem
from ivbma_jax.sampler.variants.moves import VariantNoise, learn_pleiotropy, update_associations, update_effects


class Transition(NamedTuple):
    """The new parameters, each term's conditional inclusion probability, and the Metropolis moves' counts."""

    parameters: Parameters
    outcome_probabilities: Float[Array, "outcomes outcome_terms"]
    first_stage_probabilities: Float[Array, "endogenous first_stage_terms"]
    acceptances: Acceptances


def mc3(key: PRNGKeyArray, parameters: Parameters, problem: Problem) -> Transition:
    """Make one iteration of the IVBMA algorithm of Karl and Lenkoski (2012), section 3.4."""
    requests = (
        outcome_noise(problem),
        first_stage_noise(problem),
        CovarianceNoise.request(len(parameters.coef)),
        HyperparameterNoise.request(parameters, problem),
    )
    for_outcomes, for_first_stages, for_covariance, for_prior = draw(key, requests, problem.model.dtype)
    # Steps 1 and 2: update L, then ρ.
    parameters, outcomes = update_outcomes(for_outcomes, parameters, problem)
    # Steps 3 and 4: update M, then λ.
    parameters, first_stages = update_first_stages(for_first_stages, parameters, problem)
    # Step 5: update Σ.
    parameters, of_covariance = update_covariance(for_covariance, parameters, problem)
    # The paper's prior has no hyperparameters, and others do.
    parameters, of_prior = update_hyperparameters(for_prior, parameters, problem)
    acceptances = merge(outcomes.acceptances, first_stages.acceptances, of_covariance, of_prior)
    return Transition(parameters, outcomes.probabilities, first_stages.probabilities, acceptances)


def scan(key: PRNGKeyArray, parameters: Parameters, problem: Problem) -> Transition:
    """Make one iteration of the default kernel, which explores the same posterior by larger blocks.

    The first stages come first. A chain starts at φ = 0, so they are then fitted on their own, and the
    outcome equation never sees the random first stages that could lead it into a poor local mode.
    """
    key, jump_key = jax.random.split(key)
    requests = (
        first_stage_noise(problem),
        JumpChances.request(problem),
        HyperparameterNoise.request(parameters, problem),
        CovarianceNoise.request(len(parameters.coef)),
        OutcomeNoise.request(problem),
    )
    for_first_stages, for_jump, for_prior, for_covariance, for_outcomes = draw(key, requests, problem.model.dtype)
    parameters, first_stages = update_first_stages(for_first_stages, parameters, problem)
    parameters, of_jump = jump(for_jump, jump_key, parameters, problem)
    parameters, of_prior = update_hyperparameters(for_prior, parameters, problem)
    parameters, of_covariance = update_covariance(for_covariance, parameters, problem)
    parameters, outcomes = update_outcomes_and_endogeneity(for_outcomes, parameters, problem)
    acceptances = merge(of_jump, of_prior, of_covariance, outcomes.acceptances)
    return Transition(parameters, outcomes.probabilities, first_stages.probabilities, acceptances)


def variant_by_variant(key: PRNGKeyArray, parameters: Parameters, problem: Problem) -> Transition:
    """Make one iteration for summary statistics of many independent variants, in O(p) operations."""
    requests = (VariantNoise.request(parameters, problem), HyperparameterNoise.request(parameters, problem))
    for_variants, for_prior, for_walk = draw(key, (*requests, WalkNoise.request(problem)), problem.model.dtype)
    parameters, first_stages = update_associations(for_variants, parameters, problem)
    parameters, of_prior = update_hyperparameters(for_prior, parameters, problem)
    parameters, of_walk = learn_pleiotropy(for_walk, parameters, problem)
    parameters, outcome = update_effects(for_variants, parameters, problem)
    acceptances = merge(first_stages.acceptances, of_prior, of_walk, outcome.acceptances)
    return Transition(parameters, outcome.probabilities, first_stages.probabilities, acceptances)


def without_first_stages(key: PRNGKeyArray, parameters: Parameters, problem: Problem) -> Transition:
    """Make one iteration of plain model averaging: the paper's steps 1, 2 and 5, with either kernel's flips."""
    requests = (
        outcome_noise(problem),
        CovarianceNoise.request(len(parameters.coef)),
        HyperparameterNoise.request(parameters, problem),
    )
    for_outcomes, for_covariance, for_prior = draw(key, requests, problem.model.dtype)
    parameters, outcomes = update_outcomes(for_outcomes, parameters, problem)
    parameters, of_covariance = update_covariance(for_covariance, parameters, problem)
    parameters, of_prior = update_hyperparameters(for_prior, parameters, problem)
    acceptances = merge(outcomes.acceptances, of_covariance, of_prior)
    return Transition(parameters, outcomes.probabilities, outcomes.probabilities[:0], acceptances)


def collapsed(key: PRNGKeyArray, parameters: Parameters, problem: Problem) -> Transition:
    """Make one iteration under an improper prior, which has one model, and under which β has a known marginal."""
    noise = draw(key, DiffuseNoise.request(problem), problem.model.dtype)
    parameters, acceptances = update_under_diffuse_prior(noise, parameters, problem)
    outcome, first_stages = split(parameters.included.astype(problem.model.dtype), problem.model.layout)
    return Transition(parameters, outcome[None], first_stages, acceptances)


def kernel_of(model: Model) -> Callable[[PRNGKeyArray, Parameters, Problem], Transition]:
    """Return the kernel that a model's steps use."""
    if not model.layout.endogenous:
        return without_first_stages
    if model.error_prior.diffuse:
        return collapsed
    if model.kernel == "mc3":
        return mc3
    return variant_by_variant if goes_variant_by_variant(model) else scan
