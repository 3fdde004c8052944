"""The families' part of a step: their parameters, and the latent responses."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from ivbma_jax.likelihood.families.base.sampling import Column
from ivbma_jax.model.model import Model
from ivbma_jax.model.state import Acceptance
from ivbma_jax.model.working import Working
from ivbma_jax.numerics.variates import Uniform, draw
from ivbma_jax.numerics.xla.indexing import positions
from ivbma_jax.sampler.acceptance import Acceptances, merge
from ivbma_jax.sampler.latent.noncentred import noncentred_update
from ivbma_jax.sampler.latent.response import Response


def starting_latent(model: Model, equation: int) -> Column:
    """Return latent values that one equation's observed values allow, in the data's units."""
    likelihood = model.likelihood
    values = likelihood.responses[equation].start(model.observed[equation], likelihood.guesses[equation])
    return values - model.offset(equation)


def impute(key: PRNGKeyArray, working: Working, model: Model) -> tuple[Working, Acceptances]:
    """Update each latent response in turn: first its family's parameters, and then its latent values.

    Target: each row's latent value given the observed one, and given the other equations' errors in that row.
    Proposal: the family's `impute`.
    Acceptance: 1, unless the family has a link. It then makes a Metropolis step for each row.
    """
    acceptances = []
    for alike in _alike_equations(working, model):
        working, counts = _impute_alike(key, working, model, alike)
        acceptances.append(counts)
    return working, merge(*acceptances)


def _alike_equations(working: Working, model: Model) -> list[tuple[int, ...]]:
    """Group the latent equations that one loop can update, so that the compiled code does not grow with them."""
    groups: dict[tuple, list[int]] = {}
    for equation in model.likelihood.imputed:
        shape = jax.tree.map(jnp.size, working.family_parameters[equation])
        kind = (model.likelihood.responses[equation], equation < model.layout.outcomes, shape)
        groups.setdefault(kind, []).append(equation)
    return [tuple(group) for group in groups.values()]


def _impute_alike(
    key: PRNGKeyArray, working: Working, model: Model, alike: tuple[int, ...]
) -> tuple[Working, Acceptances]:
    """Update each equation of one group in turn."""
    if len(alike) == 1:
        return _impute_one(key, Response(working, model, alike))

    def changing(working: Working) -> tuple:
        return working.parameters, working.observations.responses, working.family_parameters

    def restored(parameters: Any, responses: Any, family_parameters: Any) -> Working:
        observations = working.observations.replace(responses=responses)
        return working._replace(parameters=parameters, observations=observations, family_parameters=family_parameters)

    def update(current: tuple, place: Int[Array, ""]) -> tuple[tuple, Acceptances]:
        updated, counts = _impute_one(key, Response(restored(*current), model, alike, place))
        return changing(updated), counts

    last, counts = jax.lax.scan(update, changing(working), positions(len(alike)))
    return restored(*last), counts


def _impute_one(key: PRNGKeyArray, response: Response) -> tuple[Working, Acceptances]:
    """Update one equation's family's parameters, and then its latent values."""
    parameter_key, latent_key = jax.random.split(jax.random.fold_in(key, response.equation))
    family = response.family
    update = noncentred_update if family.has_link else _update_family_parameters
    working, counts = update(parameter_key, response)

    response = response._replace(working=working)
    conditional = response.conditional()
    latent = family.impute(latent_key, *conditional, response.family_parameters)
    if family.has_link:
        counts["latent_values"] = Acceptance.of(latent != conditional.latent)
    return response.replace(latent, response.family_parameters), counts


def _update_family_parameters(key: PRNGKeyArray, response: Response) -> tuple[Working, Acceptances]:
    """Update a family's parameters, such as cut points, by a Metropolis step.

    Target: their posterior given the coefficients and Σ.
    Proposal: the family's `propose`.
    Acceptance: the ratio that it returns, times that of the parameters' priors.
    """
    proposal_key, accept_key = jax.random.split(key)
    current = response.family_parameters
    proposal = response.family.propose(proposal_key, *response.conditional(), current)
    if proposal is None:
        return response.working, {}
    log_ratio = proposal.log_ratio + response.log_parameter_prior(proposal.parameters)
    log_ratio -= response.log_parameter_prior(current)
    accepted = jnp.log(draw(accept_key, Uniform(), response.model.dtype)) < log_ratio
    working = response.choose(accepted, response.replace(proposal.latent, proposal.parameters))
    return working, {"family_parameters": Acceptance.of(accepted)}
