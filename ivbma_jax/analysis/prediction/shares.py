"""The predictive distribution of a multinomial response: each category's probability."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from ivbma_jax.analysis.draws.choices import Choice
from ivbma_jax.analysis.prediction.latents import Latents

_STEP = 1e-6  # in a latent value, whose error variance is about 1


@dataclass(frozen=True)
class CategoryProbabilities:
    """The counterpart of `Predictive` for a multinomial, with a mean for each category, the base first.

    Attributes:
        latents: in which only this response's latent utilities are still unknown.
        choice: the response.
    """

    latents: Latents
    choice: Choice

    def shifted(self, changes: Float[np.ndarray, "others #draws #rows"]) -> "CategoryProbabilities":
        """Add these changes to the latent utilities."""
        return replace(self, latents=self.latents.shifted(changes))

    def means(self) -> Float[np.ndarray, "categories draws rows"]:
        """Return each category's probability given each draw."""
        latents = self.latents.split()
        log_probabilities = [
            latents.given_negative(self.choice.equations, contrasts[None]).log_mass()
            for contrasts in self.choice.contrasts
        ]
        return softmax(log_probabilities, 0)

    def derivatives(
        self, directions: Float[np.ndarray, "count others draws"]
    ) -> Float[np.ndarray, "count categories draws"]:
        """Differentiate `means` in each direction of the latent utilities, and sum over the rows.

        The integration points are fixed, so a finite difference will do. Many directions are combined from the
        partial derivatives.
        """
        means = self.means()
        others = len(self.choice.equations)

        def along(direction: np.ndarray) -> np.ndarray:
            size = np.abs(direction).max(0, keepdims=True).clip(np.finfo(float).tiny)
            moved = self.shifted(_STEP * (direction / size)[..., None]).means()
            return (moved - means).sum(-1) * size / _STEP

        if len(directions) <= others:
            return np.array([along(direction) for direction in directions])
        partials = [along(axis[:, None]) for axis in np.eye(others)]
        return np.einsum("okd,cod->ckd", partials, directions)
