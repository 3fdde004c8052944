"""From a `State` in the data's units to what a step works on, and back."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ivbma_jax.equations.columns import Columns
from ivbma_jax.equations.covariance import Covariance
from ivbma_jax.equations.parameters import Parameters, join, split
from ivbma_jax.equations.units import Units
from ivbma_jax.errors import DataWarning
from ivbma_jax.likelihood.families.base.sampling import FamilyParameters
from ivbma_jax.likelihood.layers.layer import Context, Layer, Work
from ivbma_jax.likelihood.observations import Observations
from ivbma_jax.model.model import Model
from ivbma_jax.model.state import Latent, State
from ivbma_jax.numerics.linalg import diagonal
from ivbma_jax.numerics.xla.rowwise import RowProducts, WholeProducts
from ivbma_jax.prior.exogeneity import with_exact_zeros
from ivbma_jax.prior.slab import uncorrelated

_WHOLE_PRODUCTS = WholeProducts()


class Working(NamedTuple):
    """A state in standardised units, with the rows that it implies, the layers' states and the families' parameters."""

    observations: Observations
    parameters: Parameters
    layer_states: tuple[Any, ...]
    context: Context
    family_parameters: tuple[FamilyParameters, ...]

    @classmethod
    def bare(
        cls, parameters: Parameters, model: Model, columns: Columns, units: Units, row_products: RowProducts
    ) -> "Working":
        """Pair some parameters with the rows, before any family or layer has acted."""
        context = Context(model.layout, units, model.slab, model.error_prior)
        observations = Observations(columns.design, columns.responses.T, columns.gram, row_products)
        return cls(observations, parameters, (None,) * len(model.likelihood.layers), context, model.likelihood.guesses)

    def work(self, layer: int) -> Work:
        """Return what the layer in this position is handed."""
        return Work(self.observations, self.parameters, self.layer_states[layer])

    def through_layers(self, model: Model, act: Callable[[int, Layer, Work], Work]) -> "Working":
        """Hand the work to each layer in turn."""
        working = self
        for index, layer in enumerate(model.likelihood.layers):
            observations, parameters, layer_state = act(index, layer, working.work(index))
            states = (*working.layer_states[:index], layer_state, *working.layer_states[index + 1 :])
            working = working._replace(observations=observations, parameters=parameters, layer_states=states)
        return working

    def with_latent(self, model: Model, values: Callable[[int], Float[Array, " rows"]]) -> "Working":
        """Put values in the data's units in the place of each latent response."""
        units, responses = self.context.units, list(self.observations.responses)
        for index in model.likelihood.imputed:
            responses[index] = (values(index) - units.response_centre[index]) / units.response_spread[index]
        return self._replace(observations=self.observations.replace(responses=jnp.stack(responses)))


def standardise(
    state: State, model: Model, row_products: RowProducts = _WHOLE_PRODUCTS, columns: Columns | None = None
) -> Working:
    """Convert a state to standardised units, and apply its latent values and its layers to the rows.

    `columns`, if given, replace the model's.
    """
    units = _units_at(None if state.latent is None else state.latent.working_sd, model)
    working = Working.bare(_to_parameters(state, units, model), model, columns or model.columns, units, row_products)
    if (latent := state.latent) is not None:
        families = model.likelihood.responses
        working = working.with_latent(model, lambda j: families[j].complete(model.observed[j], latent.responses[:, j]))
        if latent.parameters:
            working = working._replace(family_parameters=_scaled(latent.parameters, latent.working_sd))
    return working.through_layers(
        model, lambda _, layer, work: layer.apply(work, state.of_layer(layer.state_name), working.context)
    )


def unstandardise(working: Working, model: Model) -> State:
    """Convert back to a `State` in the data's units, in which an error with a free scale has variance 1."""
    parameters, units = working.parameters, model.units
    latent = None
    if model.likelihood.imputed:
        working_sd = _working_sd(parameters.covariance, model)
        units = _units_at(working_sd, model)
        responses = working.observations.responses.T * units.response_spread[None] + units.response_centre[None]
        latent = Latent(responses, working_sd, _scaled(working.family_parameters, 1 / working_sd))
    context = working.context._replace(units=units, error_mean=model.likelihood.error_model.mean(working.work(0)))
    stored = {}
    for layer, layer_state in zip(model.likelihood.layers, working.layer_states, strict=True):
        parameters, kept = layer.store(Work(working.observations, parameters, layer_state), context)
        if layer.state_name is not None:
            stored[layer.state_name] = kept
    return _to_state(parameters, units, model, latent).with_layers(stored)


def _working_sd(covariance: Covariance, model: Model) -> Float[Array, " equations"]:
    """Return the root mean error variance of the equations that share each free scale, and 1 for the others."""
    shared = model.likelihood.shares_scale
    totals = jnp.where(shared, diagonal(covariance.matrix())[None], 0).sum(1)
    variances = totals / shared.sum(1).clip(1).astype(model.dtype)
    return jnp.sqrt(jnp.where(shared.any(1), variances, 1))


def _scaled(
    by_equation: tuple[FamilyParameters, ...], factors: Float[Array, " equations"]
) -> tuple[FamilyParameters, ...]:
    """Multiply each family's parameters by a factor, since on a latent scale that is free they are lengths."""
    if all(values is None for values in by_equation):
        return ()
    return tuple(
        None if values is None else values * factor for values, factor in zip(by_equation, factors, strict=True)
    )


def _units_at(working_sd: Float[Array, " equations"] | None, model: Model) -> Units:
    """Return the model's units, with each probit response at the scale that the sampler works on."""
    if working_sd is None:
        return model.units
    return dataclasses.replace(model.units, response_spread=model.units.response_spread / working_sd)


def _centring(coef: Float[Array, "equations columns"], units: Units, model: Model) -> Array | float:
    """Compute what centring the columns adds to the intercepts, in the data's units."""
    if not model.centred:
        return 0.0
    return jnp.where(model.layout.is_intercept[None], (coef @ units.centre - units.response_centre)[:, None], 0)


def _to_parameters(state: State, units: Units, model: Model) -> Parameters:
    if state.instrument_correlation is None and uncorrelated(model.slab, model.layout.endogenous) is not None:
        warnings.warn(
            "This State has no instrument_correlation, so the first stages' coefficients get independent priors. To "
            "learn their correlation, start from ivb.init and change fields with dataclasses.replace.",
            DataWarning,
            stacklevel=2,
        )
    if state.direct_effects is None and model.slab.direct_effects is not None:
        warnings.warn(
            "This State has no direct_effects, so those keep the mean zero and their largest scale. To learn both, "
            "start from ivb.init and change fields with dataclasses.replace.",
            DataWarning,
            stacklevel=2,
        )
    coef, spread = join(state.outcome_coef, state.first_stage_coef), units.response_spread
    return Parameters(
        coef=(coef + _centring(coef, units, model)) * (units.spread[None] / spread[:, None]),
        included=join(state.outcome_included, state.first_stage_included),
        covariance=Covariance.from_matrix(state.error_cov / jnp.outer(spread, spread), model.layout.outcomes),
        endogeneity_factor=state.endogeneity_factor,
        g_factor=state.g_factor,
        instrument_correlation=state.instrument_correlation,
        exogenous=model.error_prior.exogenous_in(state.error_cov),
        direct_effects=state.direct_effects,
    )


def _to_state(parameters: Parameters, units: Units, model: Model, latent: Latent | None) -> State:
    coef = parameters.coef * (units.response_spread[:, None] / units.spread[None])
    outcome_coef, first_stage_coef = split(coef - _centring(coef, units, model), model.layout)
    outcome_included, first_stage_included = split(parameters.included, model.layout)
    error_cov = parameters.covariance.matrix() * jnp.outer(units.response_spread, units.response_spread)
    return State(
        outcome_coef=outcome_coef,
        outcome_included=outcome_included,
        first_stage_coef=first_stage_coef,
        first_stage_included=first_stage_included,
        error_cov=error_cov if parameters.exogenous is None else with_exact_zeros(error_cov, parameters.exogenous),
        endogeneity_factor=parameters.endogeneity_factor,
        g_factor=parameters.g_factor,
        instrument_correlation=parameters.instrument_correlation,
        latent=latent,
        direct_effects=parameters.direct_effects,
    )
