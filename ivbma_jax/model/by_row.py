"""Each row's residuals and log likelihood under a state."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, log_ndtr, logsumexp
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from ivbma_jax.errors import InputError
from ivbma_jax.likelihood.families.base.confined import Confined
from ivbma_jax.likelihood.families.base.family import Family
from ivbma_jax.likelihood.families.base.sampling import Column, ConditionalNormal, FamilyParameters
from ivbma_jax.likelihood.layers.reporting import Components
from ivbma_jax.model.density import canonical
from ivbma_jax.model.model import Model
from ivbma_jax.model.state import State
from ivbma_jax.model.working import Working, standardise
from ivbma_jax.numerics.linalg import diagonal, inverse, inverse_cholesky
from ivbma_jax.numerics.xla.products import exact_products

Errors = Float[Array, "equations observations"]

_LOG_TWO_PI = math.log(2 * math.pi)
_NODES = np.linspace(-3.2, 3.2, 48)  # a latent value is integrated over sinh(node) approximate sds from its mode


@jax.jit
@exact_products
def residuals(state: State, model: Model) -> Float[Array, "*draws observations equations"]:
    """Compute each row's errors (ε, η): its responses, less their fit and any fixed effects.

    They are in the data's units, and are not multiplied by the weights. A response that has a family is represented
    by the state's latent value. A row whose weight is zero has zeros. They are differentiable in the state and the
    data.

    Args:
        state: from `init` or `step`, or several that are stacked along leading axes.
        model: the data, with their rows.

    Returns:
        A column for each of `model.layout.equations`, and so the outcomes first.

    Raises:
        InputError: if the model has kept no rows, or the state is not of this model's shape.

    Example:
        ```python
        first_stage_errors = ivb.residuals(state, model)[:, 1]  # the control function
        ```
    """
    _check(state, model, "residuals")

    def of_state(state: State) -> Array:
        working = _working(state, model)
        return jnp.where(_weights(model) != 0, _errors(working, model), 0).T

    return _for_each(of_state, state)


@functools.partial(jax.jit, static_argnames="complete")
@exact_products
def log_likelihood(state: State, model: Model, *, complete: bool = False) -> Float[Array, "*draws observations"]:
    """Compute each row's log likelihood, log p(yᵢ, Xᵢ | Zᵢ, Wᵢ, parameters), in the data's units.

    It is the joint density of the outcomes and the endogenous variables, given any fixed effects that the state holds.
    A row whose weight is zero has 0. It is differentiable in the state and the data. For the outcomes alone, as model
    comparison needs them, use `Fit.to_arviz(log_likelihood=True)`.

    Args:
        state: from `init` or `step`, or several that are stacked along leading axes.
        model: the data, with their rows.
        complete: give the complete-data likelihood, which is the joint density of the observed values and the state's
            latent ones. That is what `log_density` sums. By default a latent value is integrated out.

    Returns:
        A number for each row.

    Raises:
        InputError: if the model has kept no rows, or the state is not of this model's shape; if the rows are not
            independent, as with clusters or fixed effects that are integrated out; or, unless `complete`, if several
            responses are latent, or one is and the errors are not normal.

    Example:
        ```python
        least_expected = ivb.log_likelihood(state, model).argmin()
        ```
    """
    likelihood = model.likelihood
    if likelihood.fixes_covariance and not likelihood.is_approximate:
        raise InputError(
            "log_likelihood is not supported with cluster, robust or summary statistics: the likelihood is then that "
            "of a few estimates, and no row has a term of its own. Use residuals or log_density."
        )
    _check(state, model, "log_likelihood")
    if model.absorbed:
        raise InputError(
            "log_likelihood is not supported with absorb under normal errors: the fixed effects are integrated out, "
            "which makes a level's rows dependent. Enter them as controls, or use residuals or log_density."
        )
    integrated = [] if complete else np.flatnonzero(likelihood.is_latent).tolist()
    if len(integrated) > 1 or (integrated and likelihood.errors != "normal"):
        names = " and ".join(repr(model.layout.equations[index]) for index in integrated)
        raise InputError(
            f"log_likelihood integrates out one latent value under normal errors, and this model has {names} under "
            f"{likelihood.errors} errors. Pass complete=True to include the state's latent values, or use "
            "Fit.from_states(states, model).to_arviz(log_likelihood=True)."
        )

    def of_state(state: State) -> Array:
        working = _working(state, model)
        errors, weights = _errors(working, model), _weights(model)
        is_present, weights = weights != 0, jnp.where(weights != 0, weights, 1)
        if integrated:
            by_row = _without_latent(integrated[0], errors, weights, canonical(state), model)
        else:
            by_row = _log_error_density(errors, weights, _components(canonical(state), model))
            by_row += _log_observed_given_latent(state, working, model)
        return jnp.where(is_present, by_row, 0)

    return _for_each(of_state, state)


def _check(state: State, model: Model, function: str) -> None:
    """Refuse a model without rows, and a state whose coefficients or latent values are another model's."""
    if model.likelihood.is_approximate:
        raise InputError(
            f"{function} needs the outcome's latent values, and none are drawn under cluster, robust or approximate. "
            "Leave those out, or use log_density."
        )
    if model.rows is None:
        raise InputError(
            f"{function} needs the rows, and this model keeps only their cross-products, as a fit's does. Build it "
            "with Model.from_formula or Model.from_arrays."
        )
    layout = model.layout
    found = (state.outcome_coef.shape[-1], state.first_stage_coef.shape[-1], state.error_cov.shape[-1])
    wanted = (len(layout.outcome_terms), len(layout.first_stage_terms), len(layout.equations))
    latent_rows = None if state.latent is None else state.latent.responses.shape[-2]
    if found != wanted or latent_rows != (len(model.rows) if model.likelihood.has_latent else None):
        raise InputError(f"The state given to {function} has other terms or rows than the model. Use one of its own.")


def _for_each(function: Callable[[State], Array], states: State) -> Array:
    """Apply a function to each state along the leading axes, of which there may be none."""
    for _ in range(states.error_cov.ndim - 2):
        function = jax.vmap(function)
    return function(states)


def _working(state: State, model: Model) -> Working:
    assert model.rows is not None
    return standardise(canonical(state), model, columns=model.units.columns(model.rows))


def _weights(model: Model) -> Float[Array, " #observations"]:
    return jnp.ones(1, model.dtype) if model.weights is None else model.weights


def _errors(working: Working, model: Model) -> Errors:
    """Compute the errors in the data's units, about the error model's mean."""
    errors = working.observations.errors(working.parameters.coef)
    if (mean := model.likelihood.error_model.mean(working.work(0))) is not None:
        errors = errors - mean[:, None]
    return errors * working.context.units.response_spread[:, None]


def _components(state: State, model: Model) -> Components:
    """Return the errors' distribution under one state."""
    error_model = model.likelihood.error_model
    draw = error_model.record(state.of_layer(error_model.state_name)) | {"error_cov": state.error_cov}
    components = error_model.components({name: value[None] for name, value in draw.items()})  # type: ignore[misc]
    return jax.tree.map(lambda values: jnp.asarray(values[0], model.dtype), components)


def _log_error_density(errors: Errors, weights: Column, components: Components) -> Column:
    """Compute each row's density under a mixture of normals or of t's. Its weight divides their covariances."""
    size, df = len(errors), components.df

    def of_component(mean: Array, cov: Array) -> Column:
        root = inverse_cholesky(cov)
        distances = weights * ((root @ (errors - mean[:, None])) ** 2).sum(0)
        log_scale = jnp.log(diagonal(root)).sum() + size / 2 * (jnp.log(weights) - _LOG_TWO_PI)
        if df is None:
            return log_scale - distances / 2
        constant = gammaln((df + size) / 2) - gammaln(df / 2) - size / 2 * jnp.log(df / 2)
        return log_scale + constant - (df + size) / 2 * jnp.log1p(distances / df)

    by_component = jax.vmap(of_component)(jnp.asarray(components.means), jnp.asarray(components.covs))
    return logsumexp(by_component, axis=0, b=components.weights[:, None])


def _log_observed_given_latent(state: State, working: Working, model: Model) -> Float[Array, " #observations"]:
    """Compute the log probability of each row's observed values, given its latent ones."""
    total = jnp.zeros(1, model.dtype)
    if (latent := state.latent) is not None:
        responses = latent.responses.T * latent.working_sd[:, None]
        for index, family in enumerate(model.likelihood.responses):
            observed = model.observed[index]
            values = family.complete(observed, responses[index]) + model.offset(index, responses)
            total += family.log_probability(observed, values, working.family_parameters[index])
    return total


def _without_latent(equation: int, errors: Errors, weights: Column, state: State, model: Model) -> Column:
    """Compute the density of the other equations' errors, times the probability of this response given them."""
    assert state.latent is not None
    family, observed = model.likelihood.responses[equation], model.observed[equation]
    precision = inverse(state.error_cov)[equation]
    excess = precision @ errors / precision[equation]  # this equation's error, less its conditional mean
    latent = family.complete(observed, state.latent.responses[:, equation])
    normal = ConditionalNormal(latent - excess + model.offset(equation), (precision[equation] * weights) ** -0.5)
    # The others' density is the joint one over the conditional one, both at the conditional mean.
    at_mean = _log_error_density(errors.at[equation].add(-excess), weights, _components(state, model))
    of_others = at_mean + jnp.log(normal.sd) + _LOG_TWO_PI / 2
    parameters = state.latent.parameters[equation] if state.latent.parameters else None
    if isinstance(family, Confined):
        return of_others + _log_interval_probability(family, observed, normal, parameters)
    return of_others + _log_integral(family, observed, normal, parameters)


def _log_interval_probability(
    family: Confined, observed: Column, normal: ConditionalNormal, parameters: FamilyParameters
) -> Column:
    """Compute the probability of the interval that holds each latent value, or the density if it is one point."""
    bound, side, length = family.interval(observed, normal.mean, parameters)
    start = side * (bound - normal.mean) / normal.sd
    log_mass = log_ndtr(-start)
    if length is not None:
        has_end = jnp.isfinite(length)
        log_past_end = log_ndtr(-start - jnp.where(has_end, length, 1) / normal.sd)
        log_mass += jnp.where(has_end, jnp.log(-jnp.expm1(log_past_end - log_mass)), 0)
    return jnp.where(side == 0, norm.logpdf(bound, normal.mean, normal.sd), log_mass)


def _log_integral(family: Family, observed: Column, normal: ConditionalNormal, parameters: FamilyParameters) -> Column:
    """Integrate each observed value's probability over its latent one, by the trapezium rule."""
    mode, variance = family.moments(*jax.lax.stop_gradient((observed, normal, parameters)))
    nodes = jnp.asarray(_NODES, mode.dtype)[:, None]
    latent = mode + jnp.sqrt(variance) * jnp.sinh(nodes)
    log_widths = jnp.log(float(_NODES[1] - _NODES[0]) * jnp.sqrt(variance) * jnp.cosh(nodes))
    log_joint = family.log_probability(observed, latent, parameters) + norm.logpdf(latent, normal.mean, normal.sd)
    return logsumexp(log_widths + log_joint, axis=0)
