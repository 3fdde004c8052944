"""The classical figures for summary statistics: the inverse-variance-weighted estimate, Cochran's Q and F.

An estimator that is added to `SUMMARY_ESTIMATORS` appears in the printout, the diagnostics and the plots.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import chdtrc

from ivbma_jax.analysis.classical.estimators import Estimates
from ivbma_jax.analysis.memo import memoise
from ivbma_jax.data.dataset import Dataset


class InverseVarianceWeighted(NamedTuple):
    """Generalised least squares of the outcome's associations on the exposures'.

    Attributes:
        estimates: the effects and their standard errors, which are widened if Q exceeds its degrees of freedom.
        q: Cochran's Q, the residual sum of squares.
        df: its degrees of freedom.
    """

    estimates: Float[np.ndarray, "2 exposures"]
    q: float
    df: int

    @property
    def p(self) -> float:
        """The p-value of Cochran's Q, or NaN if there is no variant to spare."""
        return float(chdtrc(self.df, self.q)) if self.df else np.nan


@memoise
def inverse_variance_weighted(data: Dataset) -> InverseVarianceWeighted:
    """Estimate the effects by inverse-variance weighting, with multiplicative random effects."""
    x, y = _standardised_associations(data)
    lengths = np.linalg.norm(x, axis=0)
    pseudoinverse = np.linalg.pinv(x / lengths) / lengths[:, None]
    effects = pseudoinverse @ y
    q = float(((y - x @ effects) ** 2).sum())
    df = len(y) - x.shape[1]
    overdispersion = max(q / df, 1) if df else 1
    errors = np.linalg.norm(pseudoinverse, axis=1) * np.sqrt(overdispersion)
    return InverseVarianceWeighted(np.array([effects, errors]), q, df)


SUMMARY_ESTIMATORS: dict[str, Callable[[Dataset], Estimates]] = {
    "IVW": lambda data: inverse_variance_weighted(data).estimates,
}


@memoise
def mean_f(data: Dataset) -> pd.Series:
    """Compute each exposure's mean F over the variants, given the other exposures (Sanderson et al., 2021)."""
    assert data.associations is not None
    x, _ = _standardised_associations(data)
    covariances = data.associations.covariances()[1:]
    statistics = []
    for j, column in enumerate(x.T):
        on_others = np.linalg.lstsq(np.delete(x, j, 1), column)[0]
        combination = np.insert(-on_others, j, 1)
        residuals = x @ combination
        statistics.append(residuals @ np.linalg.solve(np.tensordot(combination**2, covariances, 1), residuals))
    return pd.Series(statistics, pd.Index(data.names.endogenous, name="variable")) / (len(x) - x.shape[1] + 1)


def _standardised_associations(
    data: Dataset,
) -> tuple[Float[np.ndarray, "variants exposures"], Float[np.ndarray, " variants"]]:
    """Return the exposures' and the outcome's associations, transformed so that the latter have independent errors.

    Those errors have variance 1.
    """
    assert data.associations is not None
    rows = data.associations.rows(data.y, data.x)
    return rows[:, : data.x.shape[1]], rows[:, -1]
