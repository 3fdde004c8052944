"""The state in standardised units, laid out over the whole design."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Shaped

from ivbma_jax.equations.covariance import Covariance
from ivbma_jax.equations.layout import Layout


class InstrumentCorrelation(eqx.Module):
    """How alike the first stages' coefficients on the instruments are, where the prior learns that.

    Attributes:
        matrix: their prior correlation between first stages.
        common: the part of the standardised coefficients that gives them that correlation, in an orthonormal basis of
            the instruments. It is zero in the controls' places.
    """

    matrix: Float[Array, "endogenous endogenous"]
    common: Float[Array, "endogenous first_stage_terms"]


class DirectEffects(eqx.Module):
    """The normal distribution of doubtful instruments' direct effects, in standard errors, where the prior learns it.

    Attributes:
        mean: for an instrument whose coefficient is positive in every first stage, each first stage's part of the mean.
            A part changes sign with that coefficient. An outcome's parts are all exactly zero, or none is.
        scale: the standard deviation.
    """

    mean: Float[Array, "outcomes endogenous"]
    scale: Float[Array, " outcomes"]


class Parameters(eqx.Module):
    """The parameters that the kernel updates, in standardised units. The outcomes' rows come first.

    Attributes:
        coef: each equation's coefficients, zero where excluded.
        included: each equation's inclusion mask.
        covariance: Σ.
        endogeneity_factor: the variance factor that gives φ its t prior. A mixture has one for each component.
        g_factor: the learnt multiple of each equation's prior variance, as in `State`.
        instrument_correlation: None unless it is learnt.
        exogenous: the variables whose errors are uncorrelated with the outcome's, if each may be so on its own.
        direct_effects: None unless their distribution is learnt.
    """

    coef: Float[Array, "equations columns"]
    included: Bool[Array, "equations columns"]
    covariance: Covariance
    endogeneity_factor: Float[Array, "*parts"]
    g_factor: Float[Array, " equations"]
    instrument_correlation: InstrumentCorrelation | None = None
    exogenous: Bool[Array, " endogenous"] | None = None
    direct_effects: DirectEffects | None = None

    def replace(self, **changes: Any) -> "Parameters":
        """Copy the parameters with some fields changed."""
        return dataclasses.replace(self, **changes)


def join(
    outcomes: Shaped[Array, "*outcomes outcome_terms"], first_stages: Shaped[Array, "endogenous first_stage_terms"]
) -> Shaped[Array, "equations columns"]:
    """Stack all equations over the whole design, with zeros where a column is no candidate."""
    r = len(first_stages)
    first_stages = jnp.pad(first_stages, ((0, 0), (r, 0)))
    outcomes = jnp.atleast_2d(outcomes)
    outcomes = jnp.pad(outcomes, ((0, 0), (0, first_stages.shape[1] - outcomes.shape[1])))
    return jnp.vstack([outcomes, first_stages])


def split(
    joined: Shaped[Array, "equations columns"], layout: Layout
) -> tuple[Shaped[Array, "*outcomes outcome_terms"], Shaped[Array, "endogenous first_stage_terms"]]:
    """Undo `join`: return the outcomes' part and the first stages', as a `State` holds them."""
    outcomes = joined[: layout.outcomes, : len(layout.outcome_terms)]
    return as_reported(outcomes), joined[layout.outcomes :, layout.endogenous :]


def as_reported(outcomes: Shaped[Array, "outcomes outcome_terms"]) -> Shaped[Array, "*outcomes outcome_terms"]:
    """Drop the outcomes' axis if there is only one outcome."""
    return outcomes[0] if len(outcomes) == 1 else outcomes
