"""Classical estimators for summary statistics that allow some direct effects: MR-Egger and the weighted median.

Both turn each variant so that it raises the exposure, and so do not depend on which allele is counted.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ivbma_jax.analysis.classical.estimators import Estimates
from ivbma_jax.analysis.memo import memoise
from ivbma_jax.data.dataset import Dataset

_REPLICATES = 1000
_LEAST_FOR_MEDIAN = 3


class Egger(NamedTuple):
    """MR-Egger's slopes and intercepts, each above its standard errors. They are NaN without a variant to spare."""

    estimates: Estimates
    intercepts: Float[np.ndarray, "2 exposures"]


@memoise
def egger(data: Dataset) -> Egger:
    """Add an intercept to the inverse-variance-weighted regression (Bowden et al., 2015).

    With several exposures, each one's estimate comes from turning the variants by that exposure (Rees et al., 2017).
    """
    assert data.associations is not None
    count, r = data.x.shape
    figures = np.full((2, 2, r), np.nan)
    whitened = data.associations.whitened(np.column_stack([data.x, np.sign(data.x), data.y]))
    for j in range(r if count > r + 1 else 0):
        design = whitened[:, [*range(r), r + j]]
        if np.linalg.matrix_rank(design / np.linalg.norm(design, axis=0)) > r:
            figures[..., j] = random_effects_regression(design, whitened[:, -1])[0][:, [j, r]].T
    return Egger(*figures)


def random_effects_regression(
    x: Float[np.ndarray, "variants terms"], y: Float[np.ndarray, " variants"]
) -> tuple[Float[np.ndarray, "2 terms"], float]:
    """Regress estimates whose errors have variance 1, or more if the residuals say so.

    Returns:
        The coefficients above their standard errors, and the residual sum of squares.
    """
    lengths, df = np.linalg.norm(x, axis=0), len(y) - x.shape[1]
    pseudoinverse = np.linalg.pinv(x / lengths) / lengths[:, None]
    coef = pseudoinverse @ y
    squares = float(((y - x @ coef) ** 2).sum())
    overdispersion = max(squares / df, 1) if df else 1
    return np.array([coef, np.linalg.norm(pseudoinverse, axis=1) * np.sqrt(overdispersion)]), squares


@memoise
def weighted_median(data: Dataset) -> Estimates:
    """Take the median of the variants' ratio estimates, by inverse-variance weights (Bowden et al., 2016).

    Its standard error is from a parametric bootstrap. Both are NaN with several exposures or under three variants.
    """
    assert data.associations is not None
    used = np.flatnonzero(data.x[:, 0])
    if data.x.shape[1] > 1 or len(used) < _LEAST_FOR_MEDIAN:
        return np.full((2, data.x.shape[1]), np.nan)
    # The variants are put in one order, so that the bootstrap's random numbers always meet the same ones.
    errors, x = data.associations.errors, data.x[:, 0]
    used = used[np.lexsort((*errors[used].T, np.abs(x[used]), data.y[used] / x[used]))]
    signs, errors = np.sign(x[used]), errors[used].T
    estimates = np.array([data.y[used], x[used]]) * signs
    weights = (estimates[1] / errors[0]) ** 2

    noise = np.random.default_rng(0).normal(size=(_REPLICATES, 2, len(used)))
    noise = np.linalg.cholesky(data.associations.between_responses()) @ noise
    if (correlation := data.associations.correlation) is not None:
        noise = noise @ np.linalg.cholesky(correlation[np.ix_(used, used)] * np.outer(signs, signs)).T
    replicates = [_median(y / x, weights) for y, x in estimates + errors * noise]
    return np.array([[_median(estimates[0] / estimates[1], weights)], [np.std(replicates, ddof=1)]])


def _median(values: Float[np.ndarray, " variants"], weights: Float[np.ndarray, " variants"]) -> float:
    """Interpolate the weighted median, with each value at the middle of its weight."""
    order = np.argsort(values, kind="stable")
    return float(np.interp(weights.sum() / 2, weights[order].cumsum() - weights[order] / 2, values[order]))
