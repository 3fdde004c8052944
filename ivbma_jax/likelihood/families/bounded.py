"""What the families share in which an observation bounds its latent value on one side."""

from abc import abstractmethod
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ivbma_jax.likelihood.families.confined import Confined, Interval
from ivbma_jax.likelihood.families.prediction import Values
from ivbma_jax.likelihood.families.sampling import Column, FamilyParameters
from ivbma_jax.numerics.location_scale import Cells, LocationScale, Nodes
from ivbma_jax.numerics.truncated_normal import excess, opposite
from ivbma_jax.numerics.variates import Uniform, draw


class Bounded(Confined):
    @abstractmethod
    def bounds(self, observed: Column) -> tuple[Column, Column]:
        """Each row's bound, and whether the latent value is above it (1), below it (-1) or at it (0).

        It takes NumPy's arrays as well as JAX's.
        """

    def interval(self, observed: Column, mean: Column, parameters: FamilyParameters) -> Interval:
        return Interval(*self.bounds(observed))

    def start(self, observed: Column, parameters: FamilyParameters) -> Column:
        bound, side = self.bounds(observed)
        return bound + side / 2 * self.has_free_scale

    def impute(
        self,
        key: PRNGKeyArray,
        observed: Column,
        latent: Column,
        mean: Column,
        sd: Column,
        parameters: FamilyParameters,
    ) -> Column:
        """Overrelaxed: a value that was high in its distribution lands low, so the coefficients move further."""
        bound, side = self.bounds(observed)
        outwards, uniform = side * (1 / sd), draw(key, Uniform(len(observed)), jnp.float32)
        start = outwards * (bound - mean)
        return bound + side * sd * excess(opposite(uniform, start, outwards * (latent - bound)), start)

    def complete(self, observed: Column, latent: Column) -> Column:
        bound, side = self.bounds(observed)
        return jnp.where(side == 0, bound, latent)

    def log_probability(self, observed: Column, latent: Column, parameters: FamilyParameters) -> Column:
        bound, side = self.bounds(observed)
        rounding = 16 * jnp.finfo(latent.dtype).eps * (jnp.abs(bound) + jnp.abs(latent).mean())  # in changing units
        return jnp.where(side * (latent - bound) >= -rounding, jnp.zeros_like(latent), -jnp.inf)

    def nodes(
        self, observed: Values, distribution: LocationScale, parameters: FamilyParameters, count: int
    ) -> tuple[Nodes, Nodes]:
        return distribution.nodes(*self._ends(observed), count)

    def log_predictive(self, observed: Values, distribution: LocationScale, parameters: FamilyParameters) -> Cells:
        return distribution.log_between(*self._ends(observed))

    def _ends(self, observed: Any) -> tuple[Values, Values]:
        bound, side = self.bounds(observed)
        return np.where(side < 0, -np.inf, bound), np.where(side > 0, np.inf, bound)
