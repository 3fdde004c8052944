"""One equation's latent response, as its family sees it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ivbma_jax.likelihood.families.base.family import Family
from ivbma_jax.likelihood.families.base.sampling import Column, FamilyParameters, log_parameter_prior
from ivbma_jax.model.model import Model
from ivbma_jax.model.working import Working
from ivbma_jax.numerics.xla.barriers import fusion_barrier
from ivbma_jax.numerics.xla.indexing import take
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
    """One equation of a working state, with the conversions between standardised units and its family's.

    Attributes:
        alike: equations that can share one copy of the code: they have one family, and are all outcomes or all not.
        place: which of those it is. It may be traced.
    """

    working: Working
    model: Model
    alike: tuple[int, ...]
    place: Int[Array, ""] | int = 0

    @property
    def equation(self) -> Int[Array, ""] | int:
        """The equation's position."""
        return self._own(int)

    @property
    def is_outcome(self) -> bool:
        """Whether it is an outcome's."""
        return self.alike[0] < self.model.layout.outcomes

    @property
    def family(self) -> Family:
        """The equation's family."""
        return self.model.likelihood.responses[self.alike[0]]

    @property
    def family_parameters(self) -> FamilyParameters:
        """The family's current parameters, or None."""
        return self._own(self.working.family_parameters.__getitem__)

    @property
    def spread(self) -> Float[Array, ""]:
        """One standardised unit, in the family's units."""
        return take(self.model.units.response_spread, self.equation)

    def log_parameter_prior(self, family_parameters: FamilyParameters) -> Float[Array, ""] | float:
        """Return the log prior of some parameters of the family, over the logarithms of their increments."""
        return log_parameter_prior(family_parameters, self._own(self.model.likelihood.guesses.__getitem__))

    def conditional(self) -> Conditional:
        """Compute the latent values' normal distribution given the other equations' errors."""
        observations, parameters, index = self.working.observations, self.working.parameters, self.equation
        precisions = take(observations.row_precisions(parameters.covariance), index)
        latent, precision = self._centre + self.spread * take(observations.responses, index), take(precisions, index)
        residual = inner(precisions, observations.deviations(parameters.coef)) * (self.spread / precision)
        observed, sd = take(self.model.observed, index), self.spread / jnp.sqrt(precision)
        return Conditional(fusion_barrier(observed), latent, fusion_barrier(latent - residual), sd)

    def replace(self, latent: Column, family_parameters: FamilyParameters) -> Working:
        """Return the working state with this equation's latent values and family's parameters replaced."""
        standardised = fusion_barrier((latent - self._centre) * (1 / self.spread))
        responses = self._with_own(self.working.observations.responses, standardised)
        observations = self.working.observations.replace(responses=jnp.stack(responses))
        by_equation = self._with_own(self.working.family_parameters, family_parameters)
        return self.working._replace(observations=observations, family_parameters=by_equation)

    def choose(self, accepted: Bool[Array, ""], new: Working) -> Working:
        """Return the new working state if it is accepted, and else the current one."""
        return jax.tree.map(
            lambda after, before: after if after is before else jnp.where(accepted, after, before), new, self.working
        )

    @property
    def _centre(self) -> Column:
        """What a standardised latent value of zero is in the family's units."""
        responses, centres = self.working.observations.responses, self.model.units.response_centre
        return self._own(lambda equation: centres[equation] + self.model.offset(equation, responses))

    def _own(self, of_equation: Callable[[int], Any]) -> Any:
        """Return this equation's value of something that each equation has."""
        values = [of_equation(equation) for equation in self.alike]
        if len(values) == 1 or values[0] is None:
            return values[0]
        return take(jnp.stack(jnp.broadcast_arrays(*values)), self.place)

    def _with_own(self, by_equation: Any, value: Any) -> tuple:
        """Replace this equation's entry in a sequence that has one for each equation."""
        entries = list(by_equation)
        for place, equation in enumerate(self.alike):
            is_certain = len(self.alike) == 1 or value is None
            entries[equation] = value if is_certain else jnp.where(self.place == place, value, entries[equation])
        return tuple(entries)
