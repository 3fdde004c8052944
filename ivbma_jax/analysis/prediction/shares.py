"""The predictive distribution of a multinomial response: each category's probability."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from ..choices import Choice
from .latents import Latents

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

    def slopes(self) -> Float[np.ndarray, "categories others draws rows"]:
        """Of `means`, in each latent value. The points are fixed, so a small step is as good as a derivative."""
        means, steps = self.means(), _STEP * np.eye(len(self.choice.equations))[..., None, None]
        return np.stack([self.shifted(step).means() - means for step in steps], 1) / _STEP
