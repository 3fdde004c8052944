"""A binary response: 1 where the latent value is positive (Albert and Chib, 1993)."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool

from ivbma_jax.errors import InputError
from ivbma_jax.likelihood.families.base.bounded import Bounded
from ivbma_jax.likelihood.families.base.prediction import Values
from ivbma_jax.likelihood.families.base.sampling import Column, FamilyParameters
from ivbma_jax.numerics.location_scale import Cells, LocationScale


@dataclass(frozen=True)
class Probit(Bounded):
    """A response of 0 and 1, whose latent error has variance 1."""

    name = "probit"
    description = "binary (probit)"
    has_free_scale = True
    mean_of = "the probability of"

    def check(self, values: Values, name: str) -> None:
        if set(np.unique(values)) != {0, 1}:
            raise InputError(f"The probit response {name!r} must hold both 0 and 1, and nothing else. Recode it.")

    def bounds(self, observed: Column) -> tuple[Column, Column]:
        return 0 * observed, 2 * (observed > 0.5).astype(observed.dtype) - 1

    def produces(self, values: Values) -> Bool[np.ndarray, " rows"]:
        return np.isin(values, (0, 1))

    def observe(self, latent: Cells, parameters: FamilyParameters, random: np.random.Generator) -> Cells:
        return (latent > 0).astype(float)

    def mean(self, distribution: LocationScale, parameters: FamilyParameters) -> Cells:
        return distribution._replace(location=-distribution.location).below(0)

    def slope(self, distribution: LocationScale, parameters: FamilyParameters) -> Cells:
        return np.exp(distribution.log_density(0))

    def variance(self, distribution: LocationScale, parameters: FamilyParameters) -> Cells:
        return self.mean(distribution, parameters) * distribution.below(0)
