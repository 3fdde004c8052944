"""The joint log density of the data and a state."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import multigammaln
from jaxtyping import Array, Float

from ivbma_jax.equations.parameters import Parameters
from ivbma_jax.likelihood.families.base.sampling import increments, log_parameter_prior
from ivbma_jax.model.model import Model
from ivbma_jax.model.state import State
from ivbma_jax.model.working import Working, standardise
from ivbma_jax.numerics.linalg import diagonal, inverse, inverse_cholesky, log_determinant, on_columns
from ivbma_jax.numerics.special import gammaln
from ivbma_jax.numerics.xla.products import exact_products
from ivbma_jax.prior.diffuse import log_diffuse_prior
from ivbma_jax.prior.errors import ErrorPrior
from ivbma_jax.prior.exogeneity import log_volume
from ivbma_jax.prior.slab import unique_variances

_LOG_TWO_PI = math.log(2 * math.pi)


@jax.jit
@exact_products
def log_density(state: State, model: Model) -> Float[Array, ""]:
    """Compute the joint log density of the data and a state, log p(y, X, state | Z, W).

    It is a density in the data's units over the included coefficients, the distinct entries of Σ, the state's
    scale factors and any latent responses and fixed effects; a probit equation enters at its working scale. Two
    constants are left out: that of a flat intercept or an improper prior, and the normaliser that the rules and size
    weights give the prior over models. It is differentiable in the state, the data and the prior's numbers. An excluded
    coefficient counts as zero, whatever the state holds. A covariance counts as the mean of its two triangles, so its
    gradient is symmetric.

    Args:
        state: from `init` or `step`.
        model: the data and the prior.

    Returns:
        The log density. It is -inf for a model that the prior does not allow, and for latent values that the data
        contradict.

    Raises:
        InputError: for mixture errors and for summary statistics, under which a state has no density.

    Example:
        ```python
        def objective(scale):
            return ivb.log_density(state, model.with_prior(ivb.Prior(slab_scale=scale)))

        slope = jax.grad(objective)(1.0)
        ```
    """
    state = canonical(state)
    # From the rows themselves: gradients through their triangular factor fail for a rank-deficient design.
    columns = model.columns_of_rows()
    working, choices = standardise(state, model, columns=columns), model.space.choices
    parameters, layers = working.parameters, model.likelihood.layers
    normaliser = jnp.where(choices.counted, jax.nn.softplus(choices.log_odds), 0).sum()
    total = model.space.log_weight(parameters.included) - normaliser
    context = working.context._replace(units=model.units)
    total += sum(layer.log_prior(working.work(index), context) for index, layer in enumerate(layers))
    total += _log_slab(parameters, model) + _log_hyperprior(parameters, model)
    if model.slab.direct_effects is not None and parameters.direct_effects is not None:
        total += model.slab.direct_effects.log_prior(parameters.direct_effects)
    total += _log_error_prior(parameters, model) + _log_jacobian(parameters, model)
    return total + _log_likelihood(state, working, columns.count, model)


def canonical(state: State) -> State:
    """Put a state's excluded coefficients at zero, and make its covariances symmetric."""

    def symmetric(holder: Any, field: str) -> Any:
        if holder is None:
            return None
        matrices = getattr(holder, field)
        return dataclasses.replace(holder, **{field: (matrices + matrices.mT) / 2})

    return dataclasses.replace(
        symmetric(state, "error_cov"),
        outcome_coef=jnp.where(state.outcome_included, state.outcome_coef, 0),
        first_stage_coef=jnp.where(state.first_stage_included, state.first_stage_coef, 0),
        effects=symmetric(state.effects, "covs"),
        mixture=symmetric(state.mixture, "covs"),
        instrument_correlation=symmetric(state.instrument_correlation, "matrix"),
    )


def _log_likelihood(state: State, working: Working, count: Float[Array, ""], model: Model) -> Float[Array, ""]:
    """Compute the log density of the responses, latent and observed, with the prior of the families' parameters."""
    for index, layer in enumerate(model.likelihood.layers):
        if (of_layer := layer.log_likelihood(working.work(index), working.context)) is not None:
            return of_layer
    covariance, size = working.parameters.covariance, len(model.layout.equations)
    log_volume = -log_determinant(covariance.outcome_precision) - log_determinant(covariance.first_stage_precision)
    weights = working.observations.row_weights if model.weights is None else model.weights
    total = size / 2 * jnp.log(jnp.where(weights == 0, 1, weights)).sum()
    total -= count * ((log_volume + size * _LOG_TWO_PI) / 2 + jnp.log(model.units.response_spread).sum())
    if (latent := state.latent) is not None:
        responses = latent.responses.T * latent.working_sd[:, None]
        for index, family in enumerate(model.likelihood.responses):
            observed, parameters = model.observed[index], working.family_parameters[index]
            values = family.complete(observed, responses[index]) + model.offset(index, responses)
            total += working.observations.where_present(family.log_probability(observed, values, parameters)).sum()
            if parameters is not None:
                log_jacobian = jnp.log(increments(parameters)).sum()
                total += log_parameter_prior(parameters, model.likelihood.guesses[index]) - log_jacobian
    return total + model.likelihood.error_model.log_kernel(working.work(0))


def log_prior_given_model(parameters: Parameters, model: Model) -> Float[Array, ""]:
    """Sum the terms of the log prior that depend on the coefficients or on Σ, as a density over its entries."""
    slab = model.slab
    prior = slab.given(parameters)
    total = _log_error_prior(parameters, model) + prior.log_kernel(parameters.coef)
    if not slab.scales_with_error:
        return total
    return total + (slab.sizes(parameters.included) * jnp.log(prior.strength)).sum() / 2


def _log_slab(parameters: Parameters, model: Model) -> Float[Array, ""]:
    """Compute the coefficients' normal log density, given the hyperparameters."""
    slab, included, m = model.slab, parameters.included, model.layout.outcomes
    prior = slab.given(parameters)
    proper = included & (slab.covered[None] | (slab.ridge > 0))  # all but a flat intercept
    total = prior.log_kernel(jnp.where(included, parameters.coef, 0))
    total -= proper.sum().astype(model.dtype) * _LOG_TWO_PI / 2
    if slab.gram is None:
        return total + jnp.log(jnp.where(proper, slab.ridge, 1)).sum() / 2

    def log_normaliser(of_equation: Callable, equation: Array) -> Array:
        columns = proper[equation]
        precision = of_equation(equation, slice(None)) + jnp.diag(slab.ridge[equation])
        inverse_root = inverse_cholesky(on_columns(precision, columns))
        mean = 0 if prior.linear is None else inverse_root @ jnp.where(columns, prior.linear[equation], 0)
        return -jnp.log(diagonal(inverse_root)).sum() - jnp.sum(mean**2) / 2

    equations = jnp.arange(len(included))
    total += jax.vmap(functools.partial(log_normaliser, prior.of_outcome))(equations[:m]).sum()
    total += jax.vmap(functools.partial(log_normaliser, prior.of_first_stage))(equations[m:]).sum()
    if not slab.scales_with_error:
        return total
    return jnp.where(jax.vmap(slab.is_collinear)(included).any(), -jnp.inf, total)


def _log_hyperprior(parameters: Parameters, model: Model) -> Float[Array, ""] | float:
    """Compute the log prior of the slab's learnt variances, and of any correlation between first stages."""
    slab, correlation = model.slab, parameters.instrument_correlation
    if slab.instruments is None and not slab.learns_g:
        return 0.0
    variances = parameters.g_factor[0 if slab.learns_g else model.layout.outcomes :]
    if correlation is None or slab.instruments is None:
        return (math.log(0.5) - 1.5 * jnp.log1p(variances)).sum()
    r, directions = len(variances), slab.instruments.columns.sum().astype(model.dtype)
    # The inverse Wishart's density with each auxiliary scale integrated out, in the variances and the correlations.
    total = -(r + 1) * log_determinant(correlation.matrix) - multigammaln((r + 1) / 2, r) + r * math.lgamma((r + 3) / 2)
    total -= (r + 3) / 2 * jnp.log(variances + diagonal(inverse(correlation.matrix))).sum()
    inverse_root = inverse_cholesky(correlation.matrix - jnp.diag(unique_variances(correlation.matrix)))
    total += directions * (jnp.log(diagonal(inverse_root)).sum() - r * _LOG_TWO_PI / 2)
    return total - ((inverse_root @ correlation.common) ** 2).sum() / 2


def _log_error_prior(parameters: Parameters, model: Model) -> Float[Array, ""]:
    """Compute the log prior of Σ₂₂, ξ and φ, with the Jacobian from those to Σ."""
    prior, covariance, factor = model.error_prior, parameters.covariance, parameters.endogeneity_factor
    if prior.diffuse:
        return log_diffuse_prior(prior.diffuse, parameters, model.columns.gram)
    m, r = covariance.endogeneity.shape
    stages, outcomes = covariance.first_stage_precision, covariance.outcome_precision
    total = _log_inverse_wishart(stages, prior.df - m, prior.first_stage_scale)
    total += _log_inverse_wishart(outcomes, prior.df, prior.outcome_scale)
    if prior.endogeneity_df is not None:
        total += _log_inverse_gamma(factor, prior.endogeneity_df / 2, prior.endogeneity_df / 2)
    if parameters.exogenous is not None:
        return total + _log_covariances_prior(parameters, prior)
    twice = m * log_determinant(prior.first_stage_scale / (prior.endogeneity_variance * factor))
    twice += r * log_determinant(outcomes) - prior.squares(covariance.endogeneity, outcomes).sum() / factor
    endogeneity = (twice - m * r * _LOG_TWO_PI) / 2 + m * log_determinant(stages)
    if (odds := prior.exogeneity_log_odds) is None:
        return total + endogeneity
    return total + jnp.where(covariance.exogenous, jax.nn.log_sigmoid(odds), jax.nn.log_sigmoid(-odds) + endogeneity)


def _log_covariances_prior(parameters: Parameters, prior: ErrorPrior) -> Float[Array, ""]:
    """Compute the log prior of which variables are exogenous, and of the others' ψ."""
    covariance, exogenous, odds = parameters.covariance, parameters.exogenous, prior.variable_log_odds
    assert exogenous is not None and odds is not None
    precision = covariance.outcome_precision[0, 0] / (prior.endogeneity_variance * parameters.endogeneity_factor)
    twice = prior.free_directions(parameters) * (jnp.log(precision) - _LOG_TWO_PI)
    twice -= prior.squares(covariance.endogeneity, covariance.outcome_precision).sum() / parameters.endogeneity_factor
    total = twice / 2 + log_volume(covariance.first_stage_precision, exogenous, prior.first_stage_scale)
    return total + jax.nn.log_sigmoid(jnp.where(exogenous, odds, -odds)).sum()


def _log_jacobian(parameters: Parameters, model: Model) -> Float[Array, ""]:
    """Compute the log Jacobian from standardised units to the data's."""
    equations, m = len(parameters.coef), model.layout.outcomes
    log_spread = jnp.log(model.units.response_spread)
    coefficients = jnp.where(parameters.included, jnp.log(model.units.spread)[None] - log_spread[:, None], 0).sum()
    covariance = -(equations + 1) * log_spread.sum()
    if model.error_prior.allows_exogeneity:  # then some cross-covariances may be no parameters
        is_zero = model.error_prior.exogenous(parameters)[None]
        covariance += jnp.where(is_zero, log_spread[:m, None] + log_spread[None, m:], 0).sum()
    return coefficients + covariance


def _log_inverse_wishart(precision: Float[Array, "size size"], df: Array, scale: Float[Array, "size size"]) -> Array:
    size = len(scale)
    twice = df * log_determinant(scale / 2) + (df + size + 1) * log_determinant(precision) - (scale * precision).sum()
    log_gammas = gammaln((df - jnp.arange(size, dtype=df.dtype)) / 2).sum()
    return twice / 2 - log_gammas - size * (size - 1) / 4 * math.log(math.pi)


def _log_inverse_gamma(value: Array, shape: Array, scale: Array) -> Array:
    return shape * jnp.log(scale) - gammaln(shape) - (shape + 1) * jnp.log(value) - scale / value
