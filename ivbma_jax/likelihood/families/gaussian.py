"""A response that is observed as it is."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, PRNGKeyArray

from ivbma_jax.likelihood.families.base.family import Family
from ivbma_jax.likelihood.families.base.prediction import Values
from ivbma_jax.likelihood.families.base.sampling import Column, ConditionalNormal, FamilyParameters
from ivbma_jax.numerics.location_scale import Cells, LocationScale, Nodes


@dataclass(frozen=True)
class Gaussian(Family):
    """A response that is its own latent value."""

    name = "gaussian"
    description = "Gaussian"
    is_latent = False

    def check(self, values: Values, name: str) -> None:
        """Accept any numbers."""

    def start(self, observed: Column, parameters: FamilyParameters) -> Column:
        return observed

    def impute(
        self,
        key: PRNGKeyArray,
        observed: Column,
        latent: Column,
        mean: Column,
        sd: Column,
        parameters: FamilyParameters,
    ) -> Column:
        return observed

    def moments(
        self, observed: Column, normal: ConditionalNormal, parameters: FamilyParameters
    ) -> tuple[Column, Column]:
        return observed, jnp.zeros_like(observed)

    def transport(
        self,
        observed: Column,
        latent: Column,
        old: ConditionalNormal,
        new: ConditionalNormal,
        parameters: FamilyParameters,
    ) -> tuple[Column, Column]:
        return latent, old.log_ratio(latent, new, latent)

    def log_probability(self, observed: Column, latent: Column, parameters: FamilyParameters) -> Column:
        return jnp.zeros_like(observed)

    def produces(self, values: Values) -> Bool[np.ndarray, " rows"]:
        return np.isfinite(values)

    def observe(self, latent: Cells, parameters: FamilyParameters, random: np.random.Generator) -> Cells:
        return latent

    def mean(self, distribution: LocationScale, parameters: FamilyParameters) -> Cells:
        return distribution.location

    def slope(self, distribution: LocationScale, parameters: FamilyParameters) -> Cells:
        return np.ones_like(distribution.location)

    def variance(self, distribution: LocationScale, parameters: FamilyParameters) -> Cells:
        return distribution.variance()

    def nodes(
        self, observed: Values, distribution: LocationScale, parameters: FamilyParameters, count: int
    ) -> tuple[Nodes, Nodes]:
        return self.log_predictive(observed, distribution, parameters)[None], observed[None, None, None]

    def log_predictive(self, observed: Values, distribution: LocationScale, parameters: FamilyParameters) -> Cells:
        return distribution.log_density(observed)
