"""The two kernels, each a short list of the shared parts."""

from typing import NamedTuple

from jaxtyping import Array, Float, PRNGKeyArray

from ..model.covariance import CovarianceNoise
from ..model.parameters import Parameters
from ..model.variates import draw
from .covariance import update_covariance
from .endogeneity import OutcomeNoise, update_outcomes_and_endogeneity
from .equations import equation_noise, update_first_stages, update_outcomes
from .hyperparameters import HyperparameterNoise, update_hyperparameters
from .jump import JumpNoise, jump
from .problem import Problem


class Transition(NamedTuple):
    """The new parameters, and the conditional inclusion probabilities that were seen on the way."""

    parameters: Parameters
    outcomes: Float[Array, "outcomes outcome_terms"]
    first_stages: Float[Array, "endogenous first_stage_terms"]


def mc3(key: PRNGKeyArray, parameters: Parameters, problem: Problem) -> Transition:
    """The IVBMA algorithm of Karl and Lenkoski (2012), section 3.4."""
    requests = (
        *equation_noise(problem),
        CovarianceNoise.request(len(parameters.coef)),
        HyperparameterNoise.request(parameters, problem),
    )
    outcome_noise, first_stage_noise, covariance_noise, prior_noise = draw(key, requests, problem.model.dtype)
    # Steps 1 and 2: update L, then ρ.
    parameters, outcomes = update_outcomes(outcome_noise, parameters, problem)
    # Steps 3 and 4: update M, then λ.
    parameters, first_stages = update_first_stages(first_stage_noise, parameters, problem)
    # Step 5: update Σ.
    parameters = update_covariance(covariance_noise, parameters, problem)
    # The paper's prior has no hyperparameters.
    return Transition(update_hyperparameters(prior_noise, parameters, problem), outcomes, first_stages)


def scan(key: PRNGKeyArray, parameters: Parameters, problem: Problem) -> Transition:
    """The default: the same posterior, explored by larger blocks.

    The first stages come first. A chain starts at φ = 0, so they are then fitted on their own, and the
    outcome equation never sees the random first stages that could lead it into a poor local mode.
    """
    requests = (
        equation_noise(problem)[1],
        JumpNoise.request(problem),
        HyperparameterNoise.request(parameters, problem),
        CovarianceNoise.request(len(parameters.coef)),
        OutcomeNoise.request(problem),
    )
    first_stage_noise, jump_noise, prior_noise, covariance_noise, outcome_noise = draw(
        key, requests, problem.model.dtype
    )
    parameters, first_stages = update_first_stages(first_stage_noise, parameters, problem)
    parameters = jump(jump_noise, parameters, problem)
    parameters = update_hyperparameters(prior_noise, parameters, problem)
    parameters = update_covariance(covariance_noise, parameters, problem)
    parameters, outcomes = update_outcomes_and_endogeneity(outcome_noise, parameters, problem)
    return Transition(parameters, outcomes, first_stages)


KERNELS = {"scan": scan, "mc3": mc3}
