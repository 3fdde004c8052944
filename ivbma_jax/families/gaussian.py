"""A response that is observed as it is."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, PRNGKeyArray

from ..model.bell import Bell, Cells, Nodes
from ..model.family import Column, Family, Gauss, Own, Values


@dataclass(frozen=True)
class Gaussian(Family):
    name = "gaussian"
    description = "Gaussian"
    is_latent = False

    def check(self, values: Values, name: str) -> None:
        """Any numbers will do."""

    def start(self, observed: Column, own: Own) -> Column:
        return observed

    def impute(self, key: PRNGKeyArray, observed: Column, latent: Column, mean: Column, sd: Column, own: Own) -> Column:
        return observed

    def moments(self, observed: Column, normal: Gauss, own: Own) -> tuple[Column, Column]:
        return observed, jnp.zeros_like(observed)

    def transport(self, observed: Column, latent: Column, old: Gauss, new: Gauss, own: Own) -> tuple[Column, Column]:
        return latent, old.log_ratio(latent, new, latent)

    def log_probability(self, observed: Column, latent: Column, own: Own) -> Column:
        return jnp.zeros_like(observed)

    def produces(self, values: Values) -> Bool[np.ndarray, " rows"]:
        return np.isfinite(values)

    def observe(self, latent: Cells, own: Own, random: np.random.Generator) -> Cells:
        return latent

    def mean(self, bell: Bell, own: Own) -> Cells:
        return bell.location

    def slope(self, bell: Bell, own: Own) -> Cells:
        return np.ones_like(bell.location)

    def variance(self, bell: Bell, own: Own) -> Cells:
        return bell.variance()

    def nodes(self, observed: Values, bell: Bell, own: Own, count: int) -> tuple[Nodes, Nodes]:
        return self.log_predictive(observed, bell, own)[None], observed[None, None, None]

    def log_predictive(self, observed: Values, bell: Bell, own: Own) -> Cells:
        return bell.log_density(observed)
