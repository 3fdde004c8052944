"""The two kernels for Gaussian errors, each a short list of the shared parts."""

from jaxtyping import Array, Float, PRNGKeyArray

from ..model.model import Model
from ..model.parameters import Parameters
from ..model.state import State
from .covariance import CovarianceNoise, update_covariance
from .endogeneity import OutcomeNoise, update_outcome_and_endogeneity
from .equations import gaussian_conditional, update_first_stages, update_outcome
from .moves import MoveNoise
from .noise import draw
from .pairs import PairNoise, update_pair

# The new parameters, and the conditional inclusion probabilities of the outcome and the first stages.
Transition = tuple[Parameters, Float[Array, " outcome_terms"], Float[Array, "endogenous first_stage_terms"]]
Update = tuple[State, Float[Array, " outcome_terms"], Float[Array, "endogenous first_stage_terms"]]


def gaussian_kernel(key: PRNGKeyArray, parameters: Parameters, model: Model) -> Transition:
    """One iteration of the model's kernel, in working units."""
    return (scan if model.kernel == "scan" else mc3)(key, parameters, model)


def mc3(key: PRNGKeyArray, parameters: Parameters, model: Model) -> Transition:
    """The IVBMA algorithm of Karl and Lenkoski (2012), section 3.4."""
    requests = (*equation_noise(model), CovarianceNoise.request(model.layout.endogenous + 1))
    outcome_noise, first_stage_noise, covariance_noise = draw(key, requests, model.dtype)
    conditional = gaussian_conditional(parameters.covariance.precision(), model)
    # Steps 1 and 2: update L, then ρ.
    parameters, outcome = update_outcome(outcome_noise, parameters, conditional, model)
    # Steps 3 and 4: update M, then λ.
    parameters, first_stages = update_first_stages(first_stage_noise, parameters, conditional, model)
    # Step 5: update Σ.
    return update_covariance(covariance_noise, parameters, model), outcome, first_stages


def scan(key: PRNGKeyArray, parameters: Parameters, model: Model) -> Transition:
    """The default: the same posterior, explored by larger blocks.

    The first stages come first. A chain starts at φ = 0, so they are then fitted on their own, and the
    outcome equation never sees the random first stages that could lead it into a poor local mode.
    """
    covariance_request = CovarianceNoise.request(model.layout.endogenous + 1)
    requests = (
        equation_noise(model)[1],
        PairNoise.request(model),
        covariance_request,
        OutcomeNoise.request(model),
    )
    first_stage_noise, pair_noise, covariance_noise, outcome_noise = draw(key, requests, model.dtype)
    conditional = gaussian_conditional(parameters.covariance.precision(), model)
    parameters, first_stages = update_first_stages(first_stage_noise, parameters, conditional, model)
    parameters = update_pair(pair_noise, parameters, model)
    parameters = update_covariance(covariance_noise, parameters, model)
    parameters, outcome = update_outcome_and_endogeneity(outcome_noise, parameters, model)
    return parameters, outcome, first_stages


def equation_noise(model: Model) -> tuple[MoveNoise, MoveNoise]:
    """What `update_outcome` and `update_first_stages` need."""
    layout, moves = model.layout, model.space.has_moves
    return (
        MoveNoise.request(len(layout.outcome_terms), moves=moves),
        MoveNoise.request(layout.endogenous, len(layout.first_stage_terms), moves=moves),
    )
