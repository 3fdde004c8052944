"""One equation's latent response, as its family sees it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ivbma_jax.likelihood.families.family import Family
from ivbma_jax.likelihood.families.sampling import Column, FamilyParameters, log_parameter_prior
from ivbma_jax.model.model import Model
from ivbma_jax.model.working import Working
from ivbma_jax.numerics.xla.barriers import fusion_barrier
from ivbma_jax.numerics.xla.rowwise import inner


class Conditional(NamedTuple):
    """One equation's observed and latent values, and the latter's normal given the other equations' errors.

    All are in the family's units.
    """

    observed: Column
    latent: Column
    mean: Column
    sd: Float[Array, " #rows"]


class Response(NamedTuple):
    """One equation of a working state, with the conversions between standardised units and its family's."""

    working: Working
    model: Model
    equation: int

    @property
    def family(self) -> Family:
        """The equation's family."""
        return self.model.likelihood.responses[self.equation]

    @property
    def family_parameters(self) -> FamilyParameters:
        """The family's current parameters, or None."""
        return self.working.family_parameters[self.equation]

    @property
    def spread(self) -> Float[Array, ""]:
        """One standardised unit, in the family's units."""
        return self.model.units.response_spread[self.equation]

    def log_parameter_prior(self, family_parameters: FamilyParameters) -> Float[Array, ""] | float:
        """Return the log prior of some parameters of the family, over the logarithms of their increments."""
        return log_parameter_prior(family_parameters, self.model.likelihood.guesses[self.equation])

    def conditional(self) -> Conditional:
        """Compute the latent values' normal distribution given the other equations' errors."""
        observations, parameters, index = self.working.observations, self.working.parameters, self.equation
        precisions = observations.row_precisions(parameters.covariance)[index]
        latent = self._centre + self.spread * observations.responses[index]
        residual = inner(precisions, observations.deviations(parameters.coef)) * (self.spread / precisions[index])
        sd = self.spread / jnp.sqrt(precisions[index])
        return Conditional(fusion_barrier(self.model.observed[index]), latent, fusion_barrier(latent - residual), sd)

    def replace(self, latent: Column, family_parameters: FamilyParameters) -> Working:
        """Return the working state with this equation's latent values and family's parameters replaced."""
        responses = list(self.working.observations.responses)
        responses[self.equation] = fusion_barrier((latent - self._centre) * (1 / self.spread))
        by_equation = list(self.working.family_parameters)
        by_equation[self.equation] = family_parameters
        observations = self.working.observations.replace(responses=jnp.stack(responses))
        return self.working._replace(observations=observations, family_parameters=tuple(by_equation))

    def choose(self, accepted: Bool[Array, ""], new: Working) -> Working:
        """Return the new working state if it is accepted, and else the current one."""
        return jax.tree.map(
            lambda after, before: after if after is before else jnp.where(accepted, after, before), new, self.working
        )

    @property
    def _centre(self) -> Column:
        """What a standardised latent value of zero is in the family's units."""
        offset = self.model.offset(self.equation, self.working.observations.responses)
        return self.model.units.response_centre[self.equation] + offset
