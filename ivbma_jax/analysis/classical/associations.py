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
from ivbma_jax.analysis.classical.rank import Signal
from ivbma_jax.analysis.classical.robust_associations import egger, random_effects_regression, weighted_median
from ivbma_jax.analysis.memo import memoise
from ivbma_jax.data.dataset import Dataset

_TYPICAL_F = 100.0  # of a variant; in the prior on the rank it stands in for the number of rows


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
    return InverseVarianceWeighted(*random_effects_regression(x, y), df=len(y) - x.shape[1])


SUMMARY_ESTIMATORS: dict[str, Callable[[Dataset], Estimates]] = {
    "IVW": lambda data: inverse_variance_weighted(data).estimates,
    "MR-Egger": lambda data: egger(data).estimates,
    "Weighted median": weighted_median,
}


def summary_estimates(data: Dataset) -> dict[str, Estimates]:
    """Compute, by name, those of the estimators that exist for these data."""
    estimates = {name: estimator(data) for name, estimator in SUMMARY_ESTIMATORS.items()}
    return {name: figures for name, figures in estimates.items() if np.isfinite(figures).any()}


@memoise
def mean_f(data: Dataset) -> pd.Series:
    """Compute each exposure's mean F over the variants, given the other exposures (Sanderson et al., 2021).

    It is NaN for an exposure without standard errors.
    """
    assert data.associations is not None
    x, _ = _standardised_associations(data)
    statistics = np.full(x.shape[1], np.nan)
    for j in np.flatnonzero(~data.associations.is_exact):
        on_others = np.linalg.lstsq(np.delete(x, j, 1), x[:, j])[0]
        combination = np.insert(-on_others, j, 1)
        statistics[j] = _chi_square(data, combination)
    return pd.Series(statistics, pd.Index(data.names.endogenous, name="variable")) / (len(x) - x.shape[1] + 1)


def _chi_square(data: Dataset, combination: Float[np.ndarray, " exposures"]) -> float:
    """Test that a combination of the exposures has no association with any variant."""
    assert data.associations is not None
    errors, correlation = data.associations.errors[:, 1:] * combination, data.associations.correlation
    weighted, estimates = errors @ data.associations.between_responses()[1:, 1:], data.x @ combination
    if correlation is None:
        return (estimates**2 / (weighted * errors).sum(1)).sum()
    return estimates @ np.linalg.solve(correlation * (weighted @ errors.T), estimates)


def variant_signal(data: Dataset) -> Signal:
    """Measure the signal in the associations with the exposures, as if their covariances were proportional."""
    assert data.associations is not None
    x, _ = _standardised_associations(data)
    is_exact = data.associations.is_exact
    covariances = data.associations.covariances()[1:][~is_exact | is_exact.all()]
    shape = (covariances / np.trace(covariances, axis1=1, axis2=2)[:, None, None]).mean(0)
    inverse_root = np.linalg.inv(np.linalg.cholesky(shape))
    roots = (inverse_root @ data.associations.roots()[1:]).reshape(x.shape[1], -1)
    between_stages = data.associations.between_responses()[1:, 1:] * (roots @ roots.T) / len(x)
    return Signal.of(inverse_root @ x, between_stages, _TYPICAL_F)


def _standardised_associations(
    data: Dataset,
) -> tuple[Float[np.ndarray, "variants exposures"], Float[np.ndarray, " variants"]]:
    """Return the exposures' and the outcome's associations, transformed so that the latter have independent errors.

    Those errors have variance 1.
    """
    assert data.associations is not None
    whitened = data.associations.whitened(np.column_stack([data.x, data.y]))
    return whitened[:, :-1], whitened[:, -1]
