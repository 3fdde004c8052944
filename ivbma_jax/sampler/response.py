"""One equation's latent response, as its family sees it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..model.family import Column, Family, Own, log_own_prior
from ..model.model import Model
from ..model.tall import inner, once
from ..model.working import Working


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
    def own(self) -> Own:
        return self.working.family_parameters[self.equation]

    @property
    def spread(self) -> Float[Array, ""]:
        return self.model.units.response_spread[self.equation]

    def log_own_prior(self, own: Own) -> Float[Array, ""] | float:
        return log_own_prior(own, self.model.likelihood.guesses[self.equation])

    def given(self) -> Given:
        observations, parameters, index = self.working.observations, self.working.parameters, self.equation
        precisions = observations.row_precisions(parameters.covariance)[index]
        latent = self._centre + self.spread * observations.responses[index]
        surprise = inner(precisions, observations.deviations(parameters.coef)) * (self.spread / precisions[index])
        sd = self.spread / jnp.sqrt(precisions[index])
        return Given(once(self.model.observed[index]), latent, once(latent - surprise), sd)

    def replace(self, latent: Column, own: Own) -> Working:
        """The working state, with these latent values and parameters of the family's."""
        working = self.working
        responses, owns = list(working.observations.responses), list(working.family_parameters)
        responses[self.equation], owns[self.equation] = once((latent - self._centre) * (1 / self.spread)), own
        observations = working.observations.replace(responses=jnp.stack(responses))
        return working._replace(observations=observations, family_parameters=tuple(owns))

    def choose(self, accepted: Bool[Array, ""], new: Working) -> Working:
        return jax.tree.map(
            lambda after, before: after if after is before else jnp.where(accepted, after, before), new, self.working
        )

    @property
    def _centre(self) -> Column:
        offset = self.model.offset(self.equation, self.working.observations.responses)
        return self.model.units.response_centre[self.equation] + offset
