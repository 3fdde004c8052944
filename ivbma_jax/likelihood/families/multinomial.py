"""Unordered categories, as a multinomial probit (McCulloch and Rossi, 1994).

Each category but the base has a 0/1 column and an equation, whose latent value is its utility less the base's. The
largest utility is chosen. Given the others, each equation is then a probit whose threshold varies by row.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ivbma_jax.errors import InputError
from ivbma_jax.likelihood.families.base.prediction import Values
from ivbma_jax.likelihood.families.base.sampling import Column
from ivbma_jax.likelihood.families.probit import Probit


@dataclass(frozen=True)
class Multinomial(Probit):
    """One category of a multinomial response, other than the base."""

    name = "multinomial"
    usage = "'multinomial', 'multinomial:BASE'"
    description = "unordered (multinomial probit)"
    is_choice = True

    @classmethod
    def parse(cls, text: str) -> Self | None:
        """Read the family and ignore the base, which matters only when the data are read and its column is dropped."""
        return cls() if text.partition(":")[0] == cls.name else None

    def check(self, values: Values, name: str) -> None:
        self.refuse_others(values, name, "a column of 0 and 1 for each category but the base")
        if not values.any():
            raise InputError(f"No row is in the category {name!r}. Leave its column out.")

    def check_together(self, columns: Float[np.ndarray, "rows choice"], names: Sequence[str]) -> None:
        chosen = columns.sum(1)
        if chosen.max() > 1:
            one, other = np.array(names)[columns[chosen.argmax()] == 1][:2].tolist()
            raise InputError(
                f"{one!r} and {other!r} are both 1 in {(chosen > 1).sum():,} rows, so they are no categories of one "
                "multinomial response. If they are separate answers, give each the family 'probit'."
            )
        if chosen.min() > 0:
            raise InputError(
                f"Every row is in one of {', '.join(map(repr, names))}, so no category is left as the base. "
                "Leave one of those columns out."
            )

    def threshold(self, observed: Column, rivals: Sequence[Column], latent: Sequence[Column]) -> Column:
        """Return what this category's utility must exceed if it is chosen, and must stay below if it is not.

        That is the largest other utility, the base's 0 included, and otherwise the chosen category's utility.
        """
        of_chosen = sum(chosen * value for chosen, value in zip(rivals, latent, strict=True))
        return jnp.where(observed > 0.5, functools.reduce(jnp.maximum, latent).clip(0), of_chosen)
