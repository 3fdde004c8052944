"""What the sampler needs of a family, in JAX.

A family works on one column, in the data's units or, if those leave the scale open, at the sampler's. It never sees the
other equations, the design or a layer. It may have parameters of its own, which must rise from zero, as cut points do.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ivbma_jax.numerics import special

Column = Float[Array, " rows"]
FamilyParameters = Any  # an array whose first axis runs over a family's parameters, or None if it has none

PARAMETER_PRIOR_SD = 1.5  # of the logarithm of each increment of a family's parameters


class ConditionalNormal(NamedTuple):
    """The latent values' normal distribution given the other equations' errors, before the observed ones are seen."""

    mean: Column
    sd: Float[Array, " #rows"]

    def log_ratio(self, value: Column, other: "ConditionalNormal", other_value: Column) -> Column:
        """Return the log of the other normal's density at `other_value`, over this one's at `value`."""
        squares = ((value - self.mean) / self.sd) ** 2 - ((other_value - other.mean) / other.sd) ** 2
        return squares / 2 + special.log(self.sd / other.sd)


class Proposal(NamedTuple):
    """Proposed parameters of a family, with the latent values that go with them.

    Attributes:
        log_ratio: the log acceptance ratio but for the priors, in the logarithms of the parameters' increments.
    """

    parameters: FamilyParameters
    log_ratio: Float[Array, ""]
    latent: Column


class LatentSampler(ABC):
    """How to draw a response's latent values. `start`, `impute` and `log_probability` are required.

    Attributes:
        is_latent: false if the response is observed as it is.
        has_free_scale: whether the data leave the latent scale open, so that its error variance is reported as 1.
        has_link: whether the observed value is random given the latent one, which is on a scale of its own.
    """

    is_latent: ClassVar[bool] = True
    has_free_scale: ClassVar[bool] = False
    has_link: ClassVar[bool] = False

    @abstractmethod
    def start(self, observed: Column, parameters: FamilyParameters) -> Column:
        """Return any latent values that the observed ones allow."""

    @abstractmethod
    def impute(
        self,
        key: PRNGKeyArray,
        observed: Column,
        latent: Column,
        mean: Column,
        sd: Column,
        parameters: FamilyParameters,
    ) -> Column:
        """Update the latent values. The target is N(mean, sd²) times the probability of the observed values."""

    @abstractmethod
    def log_probability(self, observed: Column, latent: Column, parameters: FamilyParameters) -> Column:
        """Return the log probability of each observed value given its latent one."""

    def complete(self, observed: Column, latent: Column) -> Column:
        """Replace a state's latent values by those that the data show exactly. The data may have changed."""
        return latent

    def guess(self, observed: Column, weight: float) -> FamilyParameters:
        """Return the parameters' start and prior median, given the rows' mean weight. It takes NumPy's arrays too."""
        return None

    def propose(
        self,
        key: PRNGKeyArray,
        observed: Column,
        latent: Column,
        mean: Column,
        sd: Column,
        parameters: FamilyParameters,
    ) -> Proposal | None:
        """Propose new parameters for a Metropolis step, or return None. It comes before `impute`."""
        return None

    def threshold(self, observed: Column, rivals: Sequence[Column], latent: Sequence[Column]) -> Column:
        """Return what a category's utility is measured from.

        `rivals` holds the observed values of the multinomial's other categories, and `latent` their utilities.
        """
        return jnp.zeros_like(observed)

    def moments(
        self, observed: Column, normal: ConditionalNormal, parameters: FamilyParameters
    ) -> tuple[Column, Column]:
        """Approximate the latent values' mean and variance given the observed ones. They only shape a proposal."""
        return normal.mean, normal.sd**2

    def transport(
        self,
        observed: Column,
        latent: Column,
        old: ConditionalNormal,
        new: ConditionalNormal,
        parameters: FamilyParameters,
    ) -> tuple[Column, Column]:
        """Map latent values that suit one normal to values that suit another, in a way that swapping the two undoes.

        By default each value keeps its standardised distance from the mean that `moments` gives.

        Returns:
            The new values, and each row's log ratio of joint densities, with the map's Jacobian.
        """
        mean, variance = self.moments(observed, old, parameters)
        new_mean, new_variance = self.moments(observed, new, parameters)
        stretch = jnp.sqrt(new_variance / variance)
        moved = new_mean + (latent - mean) * stretch
        log_ratio = self.log_probability(observed, moved, parameters) - self.log_probability(
            observed, latent, parameters
        )
        return moved, log_ratio + old.log_ratio(latent, new, moved) + special.log(stretch)


def increments(parameters: FamilyParameters) -> FamilyParameters:
    """Return the first parameter, and the gaps between the others."""
    return jnp.diff(parameters, prepend=0)


def log_parameter_prior(parameters: FamilyParameters, guess: FamilyParameters) -> Float[Array, ""] | float:
    """Return the log prior of the logarithms of the increments: normal, about those of the guess."""
    if parameters is None:
        return 0.0
    z = jnp.log(increments(parameters) / increments(guess)) / PARAMETER_PRIOR_SD
    return -(z**2 + float(np.log(2 * np.pi * PARAMETER_PRIOR_SD**2))).sum() / 2
