"""One pass over the rows, after which their number no longer matters."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class Reduction(NamedTuple):
    """All that a Gaussian likelihood needs from the columns [Z, W, X, y].

    With weights w, `factor.T @ factor` is the sum of w (row - mean)(row - mean)ᵀ.

    Attributes:
        count: rows, less the degrees of freedom that absorbed effects take.
        weight: the sum of the weights; the number of rows when there are none.
        mean: weighted column means.
        factor: upper triangular and square, padded with rows of zeros when columns outnumber rows.
    """

    count: float
    weight: float
    mean: Float[np.ndarray, " columns"]
    factor: Float[np.ndarray, "columns columns"]
