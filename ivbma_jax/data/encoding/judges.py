"""What new data need of a categorical instrument that was fitted through its leave-out value."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ivbma_jax.data.frames.values import Categories


class Judges(NamedTuple):
    """One categorical instrument of the formula, such as the judge or the examiner of each case.

    Attributes:
        factors: the categories that it crosses.
        values: for each level, its part in the leave-out column of each endogenous variable.
    """

    factors: list[str]
    levels: list[str]
    values: list[list[float]]

    def encode(self, known: Mapping[str, Categories], rows: int) -> Float[np.ndarray, "rows endogenous"]:
        """Look up each new row's part in the leave-out columns. It is NaN where the row's level is missing."""
        values = np.vstack([self.values, np.full(len(self.values[0]), np.nan)])
        if not all(name in known for name in self.factors):
            return values[np.full(rows, -1)]
        crossed = Categories.crossed([known[name] for name in self.factors])
        return values[crossed.recode(self.levels, ":".join(self.factors)).codes]
