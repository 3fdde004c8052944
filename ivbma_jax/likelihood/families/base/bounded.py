"""What the families share in which an observation bounds its latent value on one side."""

from abc import abstractmethod
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ivbma_jax.likelihood.families.base.confined import Confined, Interval
from ivbma_jax.likelihood.families.base.prediction import Values
from ivbma_jax.likelihood.families.base.sampling import Column, FamilyParameters
from ivbma_jax.numerics.location_scale import Cells, LocationScale, Nodes
from ivbma_jax.numerics.truncated_normal import excess, opposite
from ivbma_jax.numerics.variates import Uniform, draw


class Bounded(Confined):
    """A family in which each observation puts its latent value above a bound, below it or at it."""

    @abstractmethod
    def bounds(self, observed: Column) -> tuple[Column, Column]:
        """Return each row's bound, and whether the latent value is above it (1), below it (-1) or at it (0).

        It takes NumPy's arrays as well as JAX's.
        """

    def interval(self, observed: Column, mean: Column, parameters: FamilyParameters) -> Interval:
        """Return the half line, or the point, to which each observed value confines its latent one."""
        return Interval(*self.bounds(observed))

    def start(self, observed: Column, parameters: FamilyParameters) -> Column:
        """Start each latent value at its bound or, if the scale is free, half a unit past it."""
        bound, side = self.bounds(observed)
        margin = 1.0 if self.has_free_scale else 0.0
        return bound + side / 2 * margin

    def impute(
        self,
        key: PRNGKeyArray,
        observed: Column,
        latent: Column,
        mean: Column,
        sd: Column,
        parameters: FamilyParameters,
    ) -> Column:
        """Update the latent values by overrelaxation, which lets the coefficients move further than a fresh draw would.

        Target: N(mean, sd²), truncated at each row's bound.
        Proposal: a value at quantile u of that distribution moves to quantile 1 - u, with a symmetric jitter.
        Acceptance: 1, since that leaves a uniform quantile uniform.
        """
        bound, side = self.bounds(observed)
        uniform = draw(key, Uniform(len(observed)), jnp.float32)
        outwards = side * (1 / sd)  # measures in standard deviations, towards the side that is allowed
        start = outwards * (bound - mean)
        quantile = opposite(uniform, start, outwards * (latent - bound))
        return bound + side * sd * excess(quantile, start)

    def complete(self, observed: Column, latent: Column) -> Column:
        """Put each value that the data show exactly in the place of its latent one."""
        bound, side = self.bounds(observed)
        return jnp.where(side == 0, bound, latent)

    def log_probability(self, observed: Column, latent: Column, parameters: FamilyParameters) -> Column:
        """Return 0 where the latent value is on the right side of its bound, and -inf elsewhere."""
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
        """Return the lower and upper ends of each row's interval."""
        bound, side = self.bounds(observed)
        return np.where(side < 0, -np.inf, bound), np.where(side > 0, np.inf, bound)
