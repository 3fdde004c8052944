"""Probit and censored responses: draw their latent values, then take a Gaussian step on those.

The data do not identify a probit equation's scale. The state fixes its error variance at 1, and carries the
scale at which the Gaussian kernel works as a separate parameter with a proper prior (McCulloch and Rossi,
1994). That keeps Σ conjugate, and rescaling speeds the chain up.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..model.likelihood import Censored, Family
from ..model.linalg import diagonal, put
from ..model.model import Model
from ..model.parameters import Parameters, to_parameters, to_state, units_of
from ..model.state import Latent, State
from .kernels import Update, gaussian_kernel
from .noise import Normal, Uniform, draw, normal_excess


def start(parameters: Parameters, model: Model) -> State:
    responses = _observed(model) - 0.5 * model.likelihood.probit.astype(model.dtype)[None]
    return _normalised(
        parameters, (responses - model.units.response_centre[None]) / model.units.response_spread[None], model
    )


def update(key: PRNGKeyArray, state: State, model: Model) -> Update:
    assert state.latent is not None
    rows, equations = model.columns.responses.shape
    latent_key, kernel_key = jax.random.split(key)
    families = {index: family for index, family in enumerate(model.likelihood.families) if family != "gaussian"}
    requests = ({index: Uniform(rows) for index in families}, Normal(equations), Uniform(equations))
    uniforms, normal, uniform = draw(latent_key, requests, model.dtype)
    latent = state.latent
    if model.likelihood.probit.any():
        latent = Latent(
            latent.responses,
            latent.working_sd * _rescaling(normal, uniform, to_parameters(state, model), model),
        )
    parameters, units = (
        to_parameters(dataclasses.replace(state, latent=latent), model),
        units_of(latent, model),
    )

    # Each side is +1 where the latent value lies above its bound, -1 where below, and 0 where it is observed.
    observed = _observed(model).T
    bounds = {index: _bounds(family, observed[index]) for index, family in families.items()}
    values = observed
    for index, (side, _) in bounds.items():
        values = put(values, index, jnp.where(side == 0, observed[index], latent.responses[:, index]))
    fitted = parameters.coef @ model.columns.design.T
    errors = (values - units.response_centre[:, None]) / units.response_spread[:, None] - fitted
    precision = parameters.covariance.precision()
    for index, (side, bound) in bounds.items():
        mean, sd = (
            errors[index] - precision[index] @ errors / precision[index, index],
            precision[index, index] ** -0.5,
        )
        edge = (bound - units.response_centre[index]) / units.response_spread[index] - fitted[index]
        drawn = edge + side * sd * normal_excess(uniforms[index], side * (edge - mean) / sd)
        errors = put(errors, index, jnp.where(side == 0, errors[index], drawn))

    responses = (errors + fitted).T
    completed = dataclasses.replace(model, columns=dataclasses.replace(model.columns, responses=responses))
    parameters, *probabilities = gaussian_kernel(kernel_key, parameters, completed)
    return _normalised(parameters, responses, model), probabilities[0], probabilities[1]


def _observed(model: Model) -> Float[Array, "rows equations"]:
    assert model.rows is not None
    return jnp.hstack([model.rows[:, -1:], model.rows[:, : model.layout.endogenous]])


def _bounds(family: Family, observed: Float[Array, " rows"]) -> tuple[Float[Array, " rows"], Float[Array, " rows"]]:
    if isinstance(family, Censored):
        side = (observed >= family.upper).astype(observed.dtype) - (observed <= family.lower).astype(observed.dtype)
        return side, jnp.clip(observed, family.lower, family.upper)
    return jnp.sign(observed - 0.5), jnp.zeros_like(observed)


def _normalised(parameters: Parameters, responses: Float[Array, "rows equations"], model: Model) -> State:
    """The state in which every probit error has variance 1."""
    working_sd = jnp.where(model.likelihood.probit, jnp.sqrt(diagonal(parameters.covariance.matrix())), 1)
    units = units_of(Latent(responses, working_sd), model)
    latent = Latent(responses * units.response_spread[None] + units.response_centre[None], working_sd)
    return to_state(parameters, units, model, latent=latent)


def _rescaling(
    normal: Float[Array, " equations"],
    uniform: Float[Array, " equations"],
    parameters: Parameters,
    model: Model,
) -> Float[Array, " equations"]:
    """A Metropolis step on each probit equation's working scale, which only the prior sees.

    Scaling an equation by c multiplies the density of log c by c^power exp(-(rising c² + falling / c²) / 2).
    """
    prior, covariance, slab = model.error_prior, parameters.covariance, model.slab
    scales_with_error = slab.covered & (slab.gram is not None)
    sizes = (parameters.included & ~scales_with_error[None]).sum(1).astype(model.dtype)
    spread = prior.endogeneity_variance * parameters.endogeneity_factor * covariance.variance
    endogenous = jnp.append(1, jnp.full(len(sizes) - 1, ~covariance.exogenous).astype(model.dtype))
    power = sizes - (prior.df - 1 + endogenous)
    rising = (slab.ridge * parameters.coef**2).sum(1)
    falling = prior.scale * (covariance.noise_precision + jnp.append(0, covariance.endogeneity**2 / spread))
    log_factor = normal * 1.7 / jnp.sqrt(sizes + prior.df)
    log_ratio = power * log_factor - (rising * jnp.expm1(2 * log_factor) + falling * jnp.expm1(-2 * log_factor)) / 2
    return jnp.where(model.likelihood.probit & (jnp.log(uniform) < log_ratio), jnp.exp(log_factor), 1)
