"""The classical figures for summary statistics: the inverse-variance-weighted estimate, Cochran's Q and F."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import chdtrc

from ivbma_jax.analysis.memo import memoise
from ivbma_jax.data.dataset import Dataset


class Weighted(NamedTuple):
    """Generalised least squares of the outcome's associations on the exposures'.

    Attributes:
        estimates: the effects and their standard errors, which are widened if Q exceeds its degrees of freedom.
        q: Cochran's Q, the residual sum of squares.
    """

    estimates: Float[np.ndarray, "2 exposures"]
    q: float
    df: int

    @property
    def p(self) -> float:
        return float(chdtrc(self.df, self.q)) if self.df else np.nan


@memoise
def inverse_variance_weighted(data: Dataset) -> Weighted:
    x, y = _rows(data)
    inverse = np.linalg.pinv(x / (lengths := np.linalg.norm(x, axis=0))) / lengths[:, None]
    q, df = float(((y - x @ (inverse @ y)) ** 2).sum()), len(y) - x.shape[1]
    errors = np.linalg.norm(inverse, axis=1) * np.sqrt(max(q / df, 1) if df else 1)
    return Weighted(np.array([inverse @ y, errors]), q, df)


@memoise
def mean_f(data: Dataset) -> pd.Series:
    """Each exposure's Wald statistic for a variant on average, given the other exposures (Sanderson et al., 2021)."""
    assert data.associations is not None
    x, covariances, found = _rows(data)[0], data.associations.covariances()[1:], []
    for j, column in enumerate(x.T):
        combination = np.insert(-np.linalg.lstsq(np.delete(x, j, 1), column)[0], j, 1)
        left = x @ combination
        found.append(left @ np.linalg.solve(np.tensordot(combination**2, covariances, 1), left))
    return pd.Series(found, pd.Index(data.names.endogenous, name="variable")) / (len(x) - x.shape[1] + 1)


def _rows(data: Dataset) -> tuple[Float[np.ndarray, "variants exposures"], Float[np.ndarray, " variants"]]:
    assert data.associations is not None
    rows = data.associations.rows(data.y, data.x)
    return rows[:, : data.x.shape[1]], rows[:, -1]
