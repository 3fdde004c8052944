"""The joint log density of the data and a state."""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, multigammaln
from jaxtyping import Array, Float

from ..errors import InputError
from .likelihood import T_DF_GRID, T_DF_LOG_PRIOR
from .linalg import diagonal, whitener
from .model import Model
from .parameters import Parameters, to_parameters, units_of
from .state import State

_LOG_TWO_PI = math.log(2 * math.pi)


@jax.jit
def log_density(state: State, model: Model) -> Float[Array, ""]:
    """log p(y, X, state | Z, W), differentiable in the state, the data and the prior's numbers.

    It is a density in the data's units over the included coefficients, the distinct entries of Σ, the state's
    scale factors and any latent responses; a probit equation enters at its working scale. Two constants are
    left out: a flat intercept's, and the normaliser that the rules and size weights give the prior over models.
    A model that the prior does not allow gets -inf.
    """
    if model.likelihood.errors == "mixture":
        raise InputError("log_density is not supported with errors='mixture'. Use errors='normal' or 't'.")
    parameters, choices = to_parameters(state, model), model.space.choices
    normaliser = jnp.where(choices.counted, jax.nn.softplus(choices.log_odds), 0).sum()
    models = model.space.log_weight(parameters.included) - normaliser
    working = _log_slab(parameters, model) + _log_error_prior(parameters, model)
    return models + working + _log_jacobian(parameters, model) + _log_likelihood(state, parameters, model)


def _log_likelihood(state: State, parameters: Parameters, model: Model) -> Float[Array, ""]:
    # From the rows themselves: gradients through their triangular factor fail for a rank-deficient design.
    columns = model.columns if model.rows is None else model.units.columns(model.rows)
    errors, covariance = columns.errors(parameters.coef), parameters.covariance
    if state.latent is not None:
        units = units_of(state.latent, model)
        latent = (state.latent.responses - units.response_centre[None]) / units.response_spread[None]
        errors += jnp.where(model.likelihood.is_latent[None], latent - columns.responses, 0).T
    distances = (errors * (covariance.precision() @ errors)).sum(0)
    log_determinant = jnp.log(covariance.variance) - _log_determinant(covariance.first_stage_precision)
    scaling = -columns.count * (log_determinant / 2 + jnp.log(model.units.response_spread).sum())
    size, df = len(errors), state.error_df
    if df is None:
        return scaling - (distances.sum() + columns.count * size * _LOG_TWO_PI) / 2
    constant = gammaln((df + size) / 2) - gammaln(df / 2) - size / 2 * jnp.log(df * math.pi)
    df_prior = jnp.interp(df, T_DF_GRID.astype(df.dtype), jax.nn.log_softmax(T_DF_LOG_PRIOR.astype(df.dtype)))
    return scaling + columns.count * constant - (df + size) / 2 * jnp.log1p(distances / df).sum() + df_prior


def _log_slab(parameters: Parameters, model: Model) -> Float[Array, ""]:
    slab, included = model.slab, parameters.included
    coef = jnp.where(included, parameters.coef, 0)
    proper = included & (slab.ridge > 0)
    ridge = jnp.where(proper, slab.ridge, 1)
    total = jnp.where(proper, jnp.log(ridge) - ridge * coef**2 - _LOG_TWO_PI, 0).sum() / 2
    if slab.gram is None:
        return total
    strength = parameters.covariance.noise_precision / (slab.g * parameters.g_factor)
    sizes = (included & slab.covered[None]).sum(1).astype(coef.dtype)
    squares = ((coef @ slab.gram) * coef).sum(1)
    each = jax.vmap(slab.log_determinant)(included) + sizes * (jnp.log(strength) - _LOG_TWO_PI) - strength * squares
    hyper = (math.log(0.5) - 1.5 * jnp.log1p(parameters.g_factor)).sum() if slab.learns_g else 0
    return total + each.sum() / 2 + hyper


def _log_error_prior(parameters: Parameters, model: Model) -> Float[Array, ""]:
    """Of Σ₂₂, ξ and φ, with the Jacobian from those to Σ."""
    prior, covariance, r = model.error_prior, parameters.covariance, model.layout.endogenous
    df, scale, precision = prior.df - 1, prior.scale[1:], covariance.first_stage_precision
    log_precision = _log_determinant(precision)
    total = (df * jnp.log(scale / 2).sum() + (df + r + 1) * log_precision - scale @ diagonal(precision)) / 2
    total += _log_inverse_gamma(covariance.variance, prior.df / 2, prior.scale[0] / 2) - multigammaln(df / 2, r)
    if prior.endogeneity_df is not None:
        total += _log_inverse_gamma(parameters.endogeneity_factor, prior.endogeneity_df / 2, prior.endogeneity_df / 2)
    ridge = scale / (prior.endogeneity_variance * parameters.endogeneity_factor * covariance.variance)
    endogeneity = (jnp.log(ridge) - ridge * covariance.endogeneity**2 - _LOG_TWO_PI).sum() / 2 + log_precision
    if (odds := prior.exogeneity_log_odds) is None:
        return total + endogeneity
    return total + jnp.where(covariance.exogenous, jax.nn.log_sigmoid(odds), jax.nn.log_sigmoid(-odds) + endogeneity)


def _log_jacobian(parameters: Parameters, model: Model) -> Float[Array, ""]:
    """From working units to the data's."""
    log_spread, equations = jnp.log(model.units.response_spread), len(parameters.coef)
    coefficients = jnp.where(parameters.included, jnp.log(model.units.spread)[None] - log_spread[:, None], 0).sum()
    covariance = -(equations + 1) * log_spread.sum()
    if model.error_prior.exogeneity_log_odds is not None:  # then the cross-covariances may be no parameters
        covariance += jnp.where(parameters.covariance.exogenous, (log_spread[0] + log_spread[1:]).sum(), 0)
    return coefficients + covariance


def _log_inverse_gamma(value: Array, shape: Array, scale: Array) -> Array:
    return shape * jnp.log(scale) - gammaln(shape) - (shape + 1) * jnp.log(value) - scale / value


def _log_determinant(matrix: Float[Array, "size size"]) -> Float[Array, ""]:
    return -2 * jnp.log(diagonal(whitener(matrix))).sum()
