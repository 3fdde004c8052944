"""The families' part of a step: their own parameters, and the latent responses."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ..model.covariance import Covariance
from ..model.density import log_covariance_prior
from ..model.family import Column, log_own_prior
from ..model.model import Model
from ..model.variates import Uniform, draw
from ..model.working import Working


def starting_latent(model: Model, index: int) -> Column:
    likelihood = model.likelihood
    seen = likelihood.responses[index].start(model.observed[index], likelihood.guesses[index])
    return seen - model.offset(index)


def impute(key: PRNGKeyArray, working: Working, model: Model) -> Working:
    """Draw each latent response, given the other equations' errors in its row."""
    for index in model.likelihood.is_latent.nonzero()[0].tolist():
        move_key, latent_key = jax.random.split(jax.random.fold_in(key, index))
        working = _move(move_key, working, model, index)
        given = _conditional(working, model, index)
        drawn = model.likelihood.responses[index].impute(latent_key, *given, working.family_parameters[index])
        working = _with_response(working, model, index, drawn)
    return working


def _move(key: PRNGKeyArray, working: Working, model: Model, index: int) -> Working:
    """A Metropolis step on what a family proposes, which may include the variance of its equation's own error."""
    proposal_key, accept_key = jax.random.split(key)
    own, guess, parameters = working.family_parameters[index], model.likelihood.guesses[index], working.parameters
    proposal = model.likelihood.responses[index].propose(proposal_key, *_conditional(working, model, index), own)
    if proposal is None:
        return working
    owns = (*working.family_parameters[:index], proposal.own, *working.family_parameters[index + 1 :])
    new = _with_response(working, model, index, proposal.latent)._replace(family_parameters=owns)
    log_ratio = proposal.log_ratio + log_own_prior(proposal.own, guess) - log_own_prior(own, guess)
    if proposal.variance_factor is not None:  # on Σ's diagonal alone, which moves no conditional mean
        change = (proposal.variance_factor - 1) / parameters.covariance.precision()[index, index]
        matrix = parameters.covariance.matrix() + jnp.diag(change * (np.arange(len(owns)) == index))
        new = new._replace(
            parameters=parameters.replace(covariance=Covariance.from_matrix(matrix, model.layout.outcomes))
        )
        log_ratio += log_covariance_prior(new.parameters, model) - log_covariance_prior(parameters, model)
    accepted = jnp.log(draw(accept_key, Uniform(), model.dtype)) < log_ratio
    return jax.tree.map(
        lambda after, before: after if after is before else jnp.where(accepted, after, before), new, working
    )


def _conditional(working: Working, model: Model, index: int) -> tuple[Column, Column, Column, Column]:
    """The observed and the latent response, and the latter's mean and sd, in the units that a family works in."""
    observations, parameters = working.observations, working.parameters
    precisions, latent = observations.row_precisions(parameters.covariance)[index], observations.responses[index]
    mean = latent - (precisions * observations.deviations(parameters.coef)).sum(0) / precisions[index]
    centre, spread = _centre(working, model, index), model.units.response_spread[index]
    sd = spread * jax.lax.rsqrt(precisions[index])
    return model.observed[index], centre + spread * latent, centre + spread * mean, sd


def _with_response(working: Working, model: Model, index: int, latent: Column) -> Working:
    responses = list(working.observations.responses)
    responses[index] = (latent - _centre(working, model, index)) / model.units.response_spread[index]
    return working._replace(observations=working.observations.replace(responses=jnp.stack(responses)))


def _centre(working: Working, model: Model, index: int) -> Column:
    return model.units.response_centre[index] + model.offset(index, working.observations.responses)
