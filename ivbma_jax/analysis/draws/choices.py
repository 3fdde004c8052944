"""Multinomial responses: which equations make up each, and how their latent values give a category."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Real

from ivbma_jax.model.model import Model


class Choice(NamedTuple):
    """A multinomial response.

    Attributes:
        name: the response's name.
        categories: the base, which is category 0, and then the others.
        equations: the position of each other category's equation, which is for its utility less the base's.
    """

    name: str
    categories: tuple[str, ...]
    equations: tuple[int, ...]

    def chosen(self, observed: Real[np.ndarray, "rows equations"]) -> Int[np.ndarray, " rows"]:
        """Return each row's category, from the 0/1 columns of all the equations."""
        return (observed[:, self.equations] > 0.5) @ np.arange(1, len(self.categories))

    def observe(self, latent: Float[np.ndarray, "others ..."]) -> Bool[np.ndarray, "others ..."]:
        """Return the 0/1 columns that some latent utilities give."""
        return (latent > 0) & (latent == latent.max(0))

    @property
    def contrasts(self) -> Float[np.ndarray, "categories others others"]:
        """For each category, the map from the latent values to every other utility less that category's.

        A category is chosen when all of those differences are negative.
        """
        utilities = np.eye(len(self.categories))[:, 1:]
        return np.array([np.delete(utilities, number, 0) - row for number, row in enumerate(utilities)])


def choices_of(model: Model) -> list[Choice]:
    """List a model's multinomial responses."""
    named = {columns: (name, categories) for name, categories, columns in model.layout.names.choices}
    choices = []
    for equations in model.likelihood.choices:
        if len(equations) == 1:  # which is a probit
            continue
        columns = tuple(model.layout.equations[equation] for equation in equations)
        # Ready-made 0/1 columns have no name together, and none for their base.
        name, categories = named.get(columns, (" + ".join(columns), ("(base)", *columns)))
        choices.append(Choice(name, categories, equations))
    return choices
