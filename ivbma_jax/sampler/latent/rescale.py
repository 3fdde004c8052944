"""The working scale of equations whose scale the data leave open, as a probit's.

The state fixes such an error's variance at 1, and holds the scale at which the kernel works as a separate
parameter with a proper prior (McCulloch and Rossi, 1994). That keeps Σ conjugate, and rescaling speeds the chain up.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ivbma_jax.equations.parameters import Parameters
from ivbma_jax.likelihood.families.base.sampling import log_parameter_prior
from ivbma_jax.model.model import Model
from ivbma_jax.model.state import Acceptance, State
from ivbma_jax.model.working import Working, standardise
from ivbma_jax.numerics.variates import Normal, Uniform, draw
from ivbma_jax.numerics.xla.products import dot
from ivbma_jax.prior.exogeneity import log_volume
from ivbma_jax.sampler.acceptance import Acceptances

ByEquation = Float[Array, " equations"]


class _PriorTerms(NamedTuple):
    """The numbers in the target of `rescale`, and the number of `coefficients`, which sets the step size."""

    power: ByEquation
    linear: ByEquation | None
    rising: ByEquation
    falling: ByEquation
    coefficients: ByEquation


def rescale(key: PRNGKeyArray, state: State, model: Model) -> tuple[State, Acceptances]:
    """Update each working scale, which only the prior sees.

    Target: scaling an equation by c multiplies the density of log c by the change in the prior of its family's
        parameters, and by c^power exp(linear (c - 1) - rising (c² - 1) / 2 - falling (1 / c² - 1) / 2).
    Proposal: a normal random walk on log c. The equations of a multinomial share one.
    Acceptance: that factor. If each variable may be exogenous on its own, the constant in ψ's prior depends on all
        the first stages' scales at once, and a second test of the whole move takes that in.
    """
    if state.latent is None or not model.likelihood.has_free_scale.any():
        return state, {}
    working, equations = standardise(state, model), len(model.layout.equations)
    normal, uniform = draw(key, (Normal(equations), Uniform(equations)), model.dtype)

    # The equations of a multinomial are scaled together, by the first one's random numbers.
    shared = model.likelihood.shares_scale | np.eye(equations, dtype=bool)
    terms = jax.tree.map(lambda term: dot(shared.astype(model.dtype), term), _prior_terms(working, model))
    normal, uniform = normal[shared.argmax(1)], uniform[shared.argmax(1)]

    log_factor = normal * 1.7 / jnp.sqrt(2 * terms.coefficients - terms.power + 1)
    squares = terms.rising * jnp.expm1(2 * log_factor) + terms.falling * jnp.expm1(-2 * log_factor)
    log_ratio = terms.power * log_factor - squares / 2
    if terms.linear is not None:
        log_ratio += terms.linear * jnp.expm1(log_factor)
    log_ratio += _log_parameter_prior_ratios(jnp.exp(log_factor), working, model)

    accepted = model.likelihood.has_free_scale & (jnp.log(uniform) < log_ratio)
    if working.parameters.exogenous is not None:
        last_uniform = draw(jax.random.fold_in(key, 1), Uniform(), model.dtype)
        factor = jnp.where(accepted, jnp.exp(log_factor), 1)
        accepted &= jnp.log(last_uniform) < _log_constant_ratio(factor[1:], working.parameters, model)
    factor = jnp.where(accepted, jnp.exp(log_factor), 1)
    latent = dataclasses.replace(state.latent, working_sd=state.latent.working_sd * factor)
    acceptance = Acceptance.of(
        accepted, model.likelihood.has_free_scale & ~np.tril(model.likelihood.shares_scale, -1).any(1)
    )
    return dataclasses.replace(state, latent=latent), {"working_scale": acceptance}


def _prior_terms(working: Working, model: Model) -> _PriorTerms:
    """Collect how the priors of the coefficients, of Σ and of the layers' states depend on each equation's scale."""
    parameters, prior, slab = working.parameters, model.error_prior, model.slab
    coef, covariance, m = parameters.coef, parameters.covariance, model.layout.outcomes

    # Zellner's prior scales along with the error, and so drops out.
    coefficient_prior = slab.given(parameters)
    drops_out = slab.covered & slab.scales_with_error
    coefficients = (parameters.included & ~drops_out[None]).sum(1).astype(model.dtype)
    precision_times_coef = slab.ridge * coef if slab.scales_with_error else coefficient_prior.times(coef)
    rising = (coef * precision_times_coef).sum(1)
    linear = None if coefficient_prior.linear is None else (coefficient_prior.linear * coef).sum(1)

    # While φ = 0, a first stage has m fewer parameters that shrink as it grows.
    has_no_phi = (np.arange(len(coef)) >= m) & (covariance.exogenous & (parameters.exogenous is None))
    power = coefficients - prior.df + has_no_phi.astype(model.dtype) * m
    of_outcomes = (prior.outcome_scale * covariance.outcome_precision).sum(1)
    of_stages = (prior.first_stage_scale * covariance.first_stage_precision).sum(1)
    of_stages += prior.squares(covariance.endogeneity, covariance.outcome_precision) / parameters.endogeneity_factor
    falling = jnp.append(of_outcomes, of_stages)

    for index, layer in enumerate(model.likelihood.layers):
        layer_power, layer_falling = layer.scale_prior(working.work(index))
        power += layer_power
        falling += layer_falling
    return _PriorTerms(power, linear, rising, falling, coefficients)


def _log_constant_ratio(factors: Float[Array, " endogenous"], parameters: Parameters, model: Model) -> Float[Array, ""]:
    """Compute what `_prior_terms` misses by taking every variable for endogenous, when the first stages are scaled."""
    covariance, exogenous, scale = parameters.covariance, parameters.exogenous, model.error_prior.first_stage_scale
    assert exogenous is not None
    precision = covariance.first_stage_precision / jnp.outer(factors, factors)
    change = log_volume(precision, exogenous, scale) - log_volume(covariance.first_stage_precision, exogenous, scale)
    return change + (jnp.log(factors) * jnp.where(exogenous, 1, 2)).sum()


def _log_parameter_prior_ratios(factors: ByEquation, working: Working, model: Model) -> ByEquation:
    """Compute the change in the log prior of each family's parameters, when a factor multiplies them."""
    ratios: list[Array | float] = []
    for parameters, guess, factor in zip(working.family_parameters, model.likelihood.guesses, factors, strict=True):
        if parameters is None:
            ratios.append(0)
        else:
            ratios.append(log_parameter_prior(parameters * factor, guess) - log_parameter_prior(parameters, guess))
    return jnp.array(ratios)
