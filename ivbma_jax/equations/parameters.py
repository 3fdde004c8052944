"""The state in working units, laid out over the whole design."""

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
        common: the part of the standardised coefficients that carries that correlation, in an orthonormal basis of
            the instruments. It is zero in the controls' places.
    """

    matrix: Float[Array, "endogenous endogenous"]
    common: Float[Array, "endogenous first_stage_terms"]


class Parameters(eqx.Module):
    """The first rows of `coef` and `included` are the outcomes'. The factors are those of `State`."""

    coef: Float[Array, "equations columns"]
    included: Bool[Array, "equations columns"]
    covariance: Covariance
    endogeneity_factor: Float[Array, "*parts"]
    g_factor: Float[Array, " equations"]
    instrument_correlation: InstrumentCorrelation | None = None

    def replace(self, **changes: Any) -> "Parameters":
        return dataclasses.replace(self, **changes)


def join(
    outcomes: Shaped[Array, "*outcomes outcome_terms"], first_stages: Shaped[Array, "endogenous first_stage_terms"]
) -> Shaped[Array, "equations columns"]:
    """All equations over the whole design, with zeros where a column is no candidate."""
    outcomes, first_stages = jnp.atleast_2d(outcomes), jnp.pad(first_stages, ((0, 0), (len(first_stages), 0)))
    return jnp.vstack([jnp.pad(outcomes, ((0, 0), (0, first_stages.shape[1] - outcomes.shape[1]))), first_stages])


def split(
    joined: Shaped[Array, "equations columns"], layout: Layout
) -> tuple[Shaped[Array, "*outcomes outcome_terms"], Shaped[Array, "endogenous first_stage_terms"]]:
    outcomes = joined[: layout.outcomes, : len(layout.outcome_terms)]
    return as_reported(outcomes), joined[layout.outcomes :, layout.endogenous :]


def as_reported(outcomes: Shaped[Array, "outcomes outcome_terms"]) -> Shaped[Array, "*outcomes outcome_terms"]:
    """A lone outcome has no axis."""
    return outcomes[0] if len(outcomes) == 1 else outcomes
