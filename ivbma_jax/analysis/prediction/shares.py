"""The predictive distribution of a multinomial response: each category's probability."""

import functools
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

    def derivative(
        self, direction: Float[np.ndarray, "others #draws #rows"]
    ) -> Float[np.ndarray, "categories draws rows"]:
        """Differentiate `means` as the latent utilities move at these rates.

        The integration points are fixed, so a finite difference will do.
        """
        size = np.abs(direction).max(0, keepdims=True).clip(np.finfo(float).tiny)
        return (self.shifted(_STEP * (direction / size)).means() - self._unmoved) * size / _STEP

    def partials(self) -> Float[np.ndarray, "others categories draws rows"]:
        """Differentiate `means` in each latent utility."""
        return np.array([self.derivative(axis[:, None, None]) for axis in np.eye(len(self.choice.equations))])

    @functools.cached_property
    def _unmoved(self) -> Float[np.ndarray, "categories draws rows"]:
        return self.means()
