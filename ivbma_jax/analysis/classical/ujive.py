"""The unbiased jackknife IV estimator (Kolesár, 2013).

It stays consistent with many instruments and many controls, with unequal variances, and with effects that differ
between units, where 2SLS or LIML does not.
"""

import numpy as np

from ivbma_jax.analysis.classical.estimators import Estimates
from ivbma_jax.analysis.classical.full import FullModel, basis, full_model, residual
from ivbma_jax.analysis.classical.sandwich import (
    Codes,
    cluster_ways,
    nested_ways,
    row_expander,
    semidefinite,
    small_sample_factor,
)
from ivbma_jax.analysis.memo import memoise
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.projections.leave_out import HatMatrix, leave_out_fit, other_levels

_MOST_OTHER_LEVELS = 2500  # of the absorbed factors beside the largest
_MOST_CELLS = 2**27  # of one cluster's coordinates


@memoise
def ujive(data: Dataset) -> Estimates:
    """Estimate the effects by UJIVE, with standard errors that are always robust or clustered.

    They are NaN if the full model is not identified, or if its leverages would take too long to find.
    """
    return jackknife_iv(full_model(data))


def jackknife_iv(full: FullModel) -> Estimates:
    """Compute UJIVE for one model. It leaves out whole clusters, unless the instruments are nested in them."""
    data = full.data
    r = full.x.shape[1]
    clusters = _clusters_to_leave_out(full)
    width = other_levels(data.groups) + full.controls.shape[1] + full.instruments.shape[1]
    is_large = clusters is not None and np.bincount(clusters).max() * width > _MOST_CELLS
    if not full.identified or is_large or other_levels(data.groups) > _MOST_OTHER_LEVELS:
        return np.full((2, r), np.nan)

    on_controls = HatMatrix(data.groups, data.weights, row_expander(data, full.controls))
    on_all = HatMatrix(data.groups, data.weights, row_expander(data, np.hstack([full.controls, full.instruments])))
    vectors = np.column_stack([full.x, residual(full.x, full.instruments), full.y])
    x, first_stage_errors, y = np.split(row_expander(data, vectors)(slice(None)), [r, 2 * r], axis=1)
    instrument = leave_out_fit(on_controls, on_all, x, first_stage_errors, clusters)
    if basis(instrument.T @ x).shape[1] < r:
        return np.full((2, r), np.nan)

    bread = np.linalg.inv(instrument.T @ x)
    coef = bread @ (instrument.T @ y[:, 0])
    errors = y[:, 0] - x @ coef
    meat = np.zeros((r, r))
    for sign, codes in cluster_ways(data):
        scores = instrument * errors[:, None]
        if codes is not None:
            scores = np.column_stack([np.bincount(codes, column) for column in scores.T])
        meat += sign * small_sample_factor(data, full.outcome_df, codes) * scores.T @ scores
    # Each pair of rows is in each other's instrument, which adds a term that grows with the number of instruments.
    endogeneity = first_stage_errors.T @ errors / full.residual_df
    meat = semidefinite(meat) + full.instruments.shape[1] * np.outer(endogeneity, endogeneity)
    return np.array([coef, np.sqrt(np.diag(bread @ meat @ bread.T))]) * full.units


def _clusters_to_leave_out(full: FullModel) -> Codes | None:
    """Pick the coarsest way of clustering in which the instruments are not nested. None leaves out single rows."""
    data = full.data
    if data.clusters is None:
        return None
    nested = nested_ways(full)
    crossed = [codes for way, codes in zip(data.clustered, data.clusters.T, strict=True) if way not in nested]
    return min(crossed, key=np.max, default=None)
