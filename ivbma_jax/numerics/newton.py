"""A Metropolis proposal that follows a log density's slope and curvature."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ivbma_jax.numerics.linalg import diagonal, inverse_cholesky

_LARGEST_STEP_SIZE = 1.1  # most steps go about this share of the way to the mode
_SHORTENING = 0.15  # the shortest steps are this share of the longest

Step = Float[Array, " directions"]


class Newton(NamedTuple):
    """A Newton proposal from one point, which would leave the normal approximation at that point invariant.

    With gradient g, curvature C and step size s, a step is drawn from N(s C⁻¹ g, s (2 - s) C⁻¹).

    Attributes:
        curvature: C.
        inverse_root: the inverse of its Cholesky factor.
        to_mode: the way to the approximation's mode, in standard deviations.
        step_size: s, the share of that way that a step goes on average.
    """

    curvature: Float[Array, "directions directions"]
    inverse_root: Float[Array, "directions directions"]
    to_mode: Step
    step_size: Float[Array, ""]

    @classmethod
    def at(
        cls, gradient: Step, curvature: Float[Array, "directions directions"], uniform: Float[Array, ""]
    ) -> "Newton":
        """Build the proposal at a point. `uniform` sets the step size, and must be the same at both ends of a step."""
        inverse_root = inverse_cholesky(curvature)
        to_mode = inverse_root @ gradient
        # From far away, as at the start, a whole step would always be refused.
        longest = 2 + len(gradient) ** 0.5
        to_mode /= jnp.maximum(jnp.linalg.norm(to_mode) / longest, 1)
        return cls(curvature, inverse_root, to_mode, _LARGEST_STEP_SIZE * _SHORTENING ** (uniform**3))

    def step(self, normal: Step) -> Step:
        """Draw a step, from standard normal variates."""
        return (self.step_size * self.to_mode + jnp.sqrt(self._variance) * normal) @ self.inverse_root

    def log_density(self, step: Step) -> Float[Array, ""]:
        """Return the log density of a step, up to a term that depends only on the step size."""
        deviation = self.inverse_root @ (self.curvature @ step) - self.step_size * self.to_mode
        return -(deviation @ deviation) / (2 * self._variance) - jnp.log(diagonal(self.inverse_root)).sum()

    @property
    def _variance(self) -> Float[Array, ""]:
        return self.step_size * (2 - self.step_size)
