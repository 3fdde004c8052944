"""The working scale of equations whose scale the data leave open, as a probit's.

The state fixes such an error's variance at 1, and carries the scale at which the kernel works as a separate
parameter with a proper prior (McCulloch and Rossi, 1994). That keeps Σ conjugate, and rescaling speeds the chain up.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ivbma_jax.likelihood.families.sampling import log_parameter_prior
from ivbma_jax.model.model import Model
from ivbma_jax.model.state import Acceptance, State
from ivbma_jax.model.working import standardise
from ivbma_jax.numerics.variates import Normal, Uniform, draw
from ivbma_jax.numerics.xla.products import dot
from ivbma_jax.sampler.acceptance import Acceptances


def rescale(key: PRNGKeyArray, state: State, model: Model) -> tuple[State, Acceptances]:
    """Update each working scale, which only the prior sees.

    Target: scaling an equation by c multiplies the density of log c by
        c^power exp(linear c - (rising c² + falling / c²) / 2), and by the change in the prior of its family's parameters.
    Proposal: a normal random walk on log c. The equations of a multinomial share one.
    Acceptance: that density at c, over the same at 1.
    """
    if state.latent is None or not model.likelihood.has_free_scale.any():
        return state, {}
    working, prior, slab = standardise(state, model), model.error_prior, model.slab
    parameters, covariance, equations = working.parameters, working.parameters.covariance, len(model.layout.equations)
    normal, uniform = draw(key, (Normal(equations), Uniform(equations)), model.dtype)

    # Zellner's prior scales along with the error, and so drops out.
    sizes = (parameters.included & ~(slab.covered & slab.scales_with_error)[None]).sum(1).astype(model.dtype)
    coef, normal_prior = parameters.coef, slab.given(parameters)
    rising = (coef * (slab.ridge * coef if slab.scales_with_error else normal_prior.times(coef))).sum(1)
    m, phi = model.layout.outcomes, covariance.endogeneity
    power = sizes - prior.df + ((np.arange(equations) >= m) & covariance.exogenous).astype(model.dtype) * m
    stages = (prior.first_stage_scale * covariance.first_stage_precision).sum(1)
    stages += prior.squares(phi, covariance.outcome_precision) / parameters.endogeneity_factor
    falling = jnp.append((prior.outcome_scale * covariance.outcome_precision).sum(1), stages)
    for index, layer in enumerate(model.likelihood.layers):
        own_power, own_falling = layer.scale_prior(working.work(index))
        power, falling = power + own_power, falling + own_falling

    # The equations of a choice are scaled together, by the first one's random numbers.
    shared = model.likelihood.shares_scale | np.eye(equations, dtype=bool)
    power, rising, falling, sizes = (dot(shared.astype(model.dtype), own) for own in (power, rising, falling, sizes))
    normal, uniform = normal[shared.argmax(1)], uniform[shared.argmax(1)]
    log_factor = normal * 1.7 / jnp.sqrt(2 * sizes - power + 1)
    log_ratio = power * log_factor - (rising * jnp.expm1(2 * log_factor) + falling * jnp.expm1(-2 * log_factor)) / 2
    if normal_prior.linear is not None:
        log_ratio += dot(shared.astype(model.dtype), (normal_prior.linear * coef).sum(1)) * jnp.expm1(log_factor)
    owns = zip(working.family_parameters, model.likelihood.guesses, jnp.exp(log_factor), strict=True)
    log_ratio += jnp.array(
        [
            0 if own is None else log_parameter_prior(own * c, guess) - log_parameter_prior(own, guess)
            for own, guess, c in owns
        ]
    )
    accepted = model.likelihood.has_free_scale & (jnp.log(uniform) < log_ratio)
    factor = jnp.where(accepted, jnp.exp(log_factor), 1)
    latent = dataclasses.replace(state.latent, working_sd=state.latent.working_sd * factor)
    acceptance = Acceptance.of(accepted, model.likelihood.has_free_scale)
    return dataclasses.replace(state, latent=latent), {"working_scale": acceptance}
