"""The families' part of a step: their own parameters, and the latent responses."""

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..model.family import Column
from ..model.model import Model
from ..model.variates import Uniform, draw
from ..model.working import Working
from .carry import carry
from .response import Response


def starting_latent(model: Model, index: int) -> Column:
    likelihood = model.likelihood
    seen = likelihood.responses[index].start(model.observed[index], likelihood.guesses[index])
    return seen - model.offset(index)


def impute(key: PRNGKeyArray, working: Working, model: Model) -> Working:
    """Draw each latent response, given the other equations' errors in its row."""
    for index in model.likelihood.is_latent.nonzero()[0].tolist():
        move_key, latent_key = jax.random.split(jax.random.fold_in(key, index))
        family = model.likelihood.responses[index]
        working = (carry if family.has_link else _move)(move_key, Response(working, model, index))
        response = Response(working, model, index)
        working = response.replace(family.impute(latent_key, *response.given(), response.own), response.own)
    return working


def _move(key: PRNGKeyArray, response: Response) -> Working:
    """A Metropolis step on what a family proposes for its own parameters."""
    proposal_key, accept_key = jax.random.split(key)
    proposal = response.family.propose(proposal_key, *response.given(), response.own)
    if proposal is None:
        return response.working
    log_ratio = proposal.log_ratio + response.log_own_prior(proposal.own) - response.log_own_prior(response.own)
    accepted = jnp.log(draw(accept_key, Uniform(), response.model.dtype)) < log_ratio
    return response.choose(accepted, response.replace(proposal.latent, proposal.own))
