"""A Metropolis proposal that follows a log density's slope and curvature."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ivbma_jax.numerics.linalg import diagonal, inverse_cholesky

_REACH, _SHORTEST = 1.1, 0.15  # most steps go about that far towards the mode, and some only this share of it

Step = Float[Array, " directions"]


class Newton(NamedTuple):
    """The normal approximation at a point. Its steps would leave it invariant.

    Attributes:
        root: the curvature's `inverse_cholesky`.
        pull: the way to the approximation's mode, in standard deviations.
        reach: the share of that way that a step goes on average.
    """

    curvature: Float[Array, "directions directions"]
    root: Float[Array, "directions directions"]
    pull: Step
    reach: Float[Array, ""]

    @classmethod
    def at(
        cls, gradient: Step, curvature: Float[Array, "directions directions"], uniform: Float[Array, ""]
    ) -> "Newton":
        """`uniform` sets the reach, so it must be the same at both ends of a step."""
        root = inverse_cholesky(curvature)
        pull, longest = root @ gradient, 2 + len(gradient) ** 0.5
        # From far away, as at the start, a whole step would always be refused.
        pull /= jnp.maximum(jnp.linalg.norm(pull) / longest, 1)
        return cls(curvature, root, pull, _REACH * _SHORTEST ** (uniform**3))

    def step(self, normal: Step) -> Step:
        return (self.reach * self.pull + jnp.sqrt(self._variance) * normal) @ self.root

    def log_density(self, step: Step) -> Float[Array, ""]:
        """Up to a term in the reach."""
        white = self.root @ (self.curvature @ step) - self.reach * self.pull
        return -(white @ white) / (2 * self._variance) - jnp.log(diagonal(self.root)).sum()

    @property
    def _variance(self) -> Float[Array, ""]:
        return self.reach * (2 - self.reach)
