"""The state in working units, laid out over the whole design, and the maps to and from it."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Shaped

from .columns import Units
from .layout import Layout
from .linalg import inverse
from .model import Model
from .state import Latent, State


class Covariance(eqx.Module):
    """Σ as the regression ε = η φ + ν of the outcome's error on the first stages'.

    Attributes:
        first_stage_precision: Σ₂₂⁻¹.
        endogeneity: φ.
        variance: ξ, the variance of ν.
    """

    first_stage_precision: Float[Array, "endogenous endogenous"]
    endogeneity: Float[Array, " endogenous"]
    variance: Float[Array, ""]

    @classmethod
    def from_matrix(cls, matrix: Float[Array, "equations equations"]) -> "Covariance":
        precision = inverse(matrix[1:, 1:])
        endogeneity = precision @ matrix[1:, 0]
        return cls(precision, endogeneity, matrix[0, 0] - endogeneity @ matrix[1:, 0])

    def matrix(self) -> Float[Array, "equations equations"]:
        first_stages = inverse(self.first_stage_precision)
        cross = first_stages @ self.endogeneity
        return bordered(self.variance + self.endogeneity @ cross, cross, first_stages)

    def precision(self) -> Float[Array, "equations equations"]:
        """The paper's K."""
        cross = self.endogeneity / self.variance
        return bordered(1 / self.variance, -cross, self.first_stage_precision + jnp.outer(cross, self.endogeneity))

    @property
    def noise_precision(self) -> Float[Array, " equations"]:
        """What scales each equation's g-prior."""
        return jnp.append(1 / self.variance, jnp.diagonal(self.first_stage_precision))

    @property
    def exogenous(self) -> Bool[Array, ""]:
        return (self.endogeneity == 0).all()


class Parameters(eqx.Module):
    """Row 0 of `coef` and `included` is the outcome equation. The factors are those of `State`."""

    coef: Float[Array, "equations columns"]
    included: Bool[Array, "equations columns"]
    covariance: Covariance
    endogeneity_factor: Float[Array, ""]
    g_factor: Float[Array, " equations"]

    def replace(self, **changes: Any) -> "Parameters":
        return dataclasses.replace(self, **changes)


def bordered(
    corner: Float[Array, ""], edge: Float[Array, " inner"], block: Float[Array, "inner inner"]
) -> Float[Array, "size size"]:
    """The symmetric matrix [[corner, edge], [edge, block]]."""
    return jnp.vstack([jnp.append(corner, edge)[None], jnp.hstack([edge[:, None], block])])


def join(
    outcome: Shaped[Array, " outcome_terms"], first_stages: Shaped[Array, "endogenous first_stage_terms"]
) -> Shaped[Array, "equations columns"]:
    """All equations over the whole design, with zeros where a column is no candidate."""
    first_stages = jnp.pad(first_stages, ((0, 0), (len(first_stages), 0)))
    return jnp.vstack([jnp.pad(outcome, (0, first_stages.shape[1] - len(outcome)))[None], first_stages])


def split(
    joined: Shaped[Array, "equations columns"], layout: Layout
) -> tuple[Shaped[Array, " outcome_terms"], Shaped[Array, "endogenous first_stage_terms"]]:
    return joined[0, : len(layout.outcome_terms)], joined[1:, layout.endogenous :]


def units_of(latent: Latent | None, model: Model) -> Units:
    """The model's units, with each probit response at the scale that the sampler works on."""
    if latent is None:
        return model.units
    return dataclasses.replace(model.units, response_spread=model.units.response_spread / latent.working_sd)


def to_parameters(state: State, model: Model) -> Parameters:
    units = units_of(state.latent, model)
    coef = join(state.outcome_coef, state.first_stage_coef)
    if model.centred:
        shift = coef @ units.centre - units.response_centre
        coef += jnp.where(model.layout.is_intercept[None], shift[:, None], 0)
    return Parameters(
        coef=coef * (units.spread[None] / units.response_spread[:, None]),
        included=join(state.outcome_included, state.first_stage_included),
        covariance=Covariance.from_matrix(state.error_cov / jnp.outer(units.response_spread, units.response_spread)),
        endogeneity_factor=state.endogeneity_factor,
        g_factor=state.g_factor,
    )


def to_state(parameters: Parameters, units: Units, model: Model, **extras: Any) -> State:
    """The parameters in the data's units, with the fields that only some likelihoods have."""
    coef = parameters.coef * (units.response_spread[:, None] / units.spread[None])
    if model.centred:
        shift = coef @ units.centre - units.response_centre
        coef -= jnp.where(model.layout.is_intercept[None], shift[:, None], 0)
    outcome_coef, first_stage_coef = split(coef, model.layout)
    outcome_included, first_stage_included = split(parameters.included, model.layout)
    return State(
        outcome_coef=outcome_coef,
        outcome_included=outcome_included,
        first_stage_coef=first_stage_coef,
        first_stage_included=first_stage_included,
        error_cov=parameters.covariance.matrix() * jnp.outer(units.response_spread, units.response_spread),
        endogeneity_factor=parameters.endogeneity_factor,
        g_factor=parameters.g_factor,
        **extras,
    )
