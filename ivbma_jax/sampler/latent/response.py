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


class Given(NamedTuple):
    """The latent values' mean and sd are given the other equations' errors. All are in the family's units."""

    observed: Column
    latent: Column
    mean: Column
    sd: Float[Array, " #rows"]


class Response(NamedTuple):
    working: Working
    model: Model
    equation: int

    @property
    def family(self) -> Family:
        return self.model.likelihood.responses[self.equation]

    @property
    def family_parameters(self) -> FamilyParameters:
        return self.working.family_parameters[self.equation]

    @property
    def spread(self) -> Float[Array, ""]:
        return self.model.units.response_spread[self.equation]

    def log_parameter_prior(self, family_parameters: FamilyParameters) -> Float[Array, ""] | float:
        return log_parameter_prior(family_parameters, self.model.likelihood.guesses[self.equation])

    def given(self) -> Given:
        observations, parameters, index = self.working.observations, self.working.parameters, self.equation
        precisions = observations.row_precisions(parameters.covariance)[index]
        latent = self._centre + self.spread * observations.responses[index]
        surprise = inner(precisions, observations.deviations(parameters.coef)) * (self.spread / precisions[index])
        sd = self.spread / jnp.sqrt(precisions[index])
        return Given(fusion_barrier(self.model.observed[index]), latent, fusion_barrier(latent - surprise), sd)

    def replace(self, latent: Column, family_parameters: FamilyParameters) -> Working:
        """The working state, with these latent values and parameters of the family's."""
        working = self.working
        responses, every = list(working.observations.responses), list(working.family_parameters)
        responses[self.equation], every[self.equation] = (
            fusion_barrier((latent - self._centre) * (1 / self.spread)),
            family_parameters,
        )
        observations = working.observations.replace(responses=jnp.stack(responses))
        return working._replace(observations=observations, family_parameters=tuple(every))

    def choose(self, accepted: Bool[Array, ""], new: Working) -> Working:
        return jax.tree.map(
            lambda after, before: after if after is before else jnp.where(accepted, after, before), new, self.working
        )

    @property
    def _centre(self) -> Column:
        offset = self.model.offset(self.equation, self.working.observations.responses)
        return self.model.units.response_centre[self.equation] + offset
