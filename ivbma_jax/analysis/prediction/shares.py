"""The predictive distribution of a multinomial response: each category's probability."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from ivbma_jax.analysis.draws.choices import Choice
from ivbma_jax.analysis.prediction.latents import Latents

_STEP = 1e-6  # in a latent value, whose error variance is about 1


@dataclass(frozen=True)
class Shares:
    """A `Predictive` of each category's 0/1 column, the base's first. Only the choice's latent values are unknown."""

    latents: Latents
    choice: Choice

    def shifted(self, changes: Float[np.ndarray, "others #draws #rows"]) -> "Shares":
        return replace(self, latents=self.latents.shifted(changes))

    def means(self) -> Float[np.ndarray, "categories draws rows"]:
        """The probabilities given each draw."""
        latents, equations = self.latents.split(), self.choice.equations
        return softmax([latents.negative(equations, leads[None]).log_mass() for leads in self.choice.contrasts], 0)

    def changes(
        self, directions: Float[np.ndarray, "count others draws"]
    ) -> Float[np.ndarray, "count categories draws"]:
        """The derivative of `means` in each direction, summed over the rows.

        The points are fixed, so a small step will do. Many directions are combined from those of the axes.
        """
        means, others = self.means(), len(self.choice.equations)

        def along(direction: np.ndarray) -> np.ndarray:
            size = np.abs(direction).max(0, keepdims=True).clip(np.finfo(float).tiny)
            return (self.shifted(_STEP * (direction / size)[..., None]).means() - means).sum(-1) * size / _STEP

        if len(directions) <= others:
            return np.array([along(direction) for direction in directions])
        return np.einsum("okd,cod->ckd", [along(axis[:, None]) for axis in np.eye(others)], directions)
