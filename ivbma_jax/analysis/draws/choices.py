"""Multinomial responses: which equations make up each, and how their latent values give a category."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Real

from ivbma_jax.model.model import Model


class Choice(NamedTuple):
    """Category 0 is the base. The others have an equation each, for their utility less the base's."""

    name: str
    categories: tuple[str, ...]
    equations: tuple[int, ...]

    def chosen(self, observed: Real[np.ndarray, "rows equations"]) -> Int[np.ndarray, " rows"]:
        """Each row's category, from the 0/1 columns of all the equations."""
        return (observed[:, self.equations] > 0.5) @ np.arange(1, len(self.categories))

    def observe(self, latent: Float[np.ndarray, "others ..."]) -> Bool[np.ndarray, "others ..."]:
        """The 0/1 columns that its latent values give."""
        return (latent > 0) & (latent == latent.max(0))

    @property
    def contrasts(self) -> Float[np.ndarray, "categories others others"]:
        """For each category, the map from the latent values to its rivals' leads over it, which are all negative."""
        utilities = np.eye(len(self.categories))[:, 1:]
        return np.array([np.delete(utilities, number, 0) - own for number, own in enumerate(utilities)])


def choices_of(model: Model) -> list[Choice]:
    """Ready-made 0/1 columns have no name together, and none for their base."""
    named = {columns: (name, categories) for name, categories, columns in model.layout.names.choices}
    found = []
    for equations in (choice for choice in model.likelihood.choices if len(choice) > 1):  # one alone is a probit
        columns = tuple(model.layout.equations[equation] for equation in equations)
        found.append(Choice(*named.get(columns, (" + ".join(columns), ("(base)", *columns))), equations))
    return found
