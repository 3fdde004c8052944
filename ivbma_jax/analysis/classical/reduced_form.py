"""Least squares of every response on all the instruments and controls."""

import numpy as np
from jaxtyping import Float

from ivbma_jax.analysis.classical.full import compress, full_model, residual
from ivbma_jax.analysis.classical.sandwich import Moments, covariances, nested_ways
from ivbma_jax.analysis.memo import memoise
from ivbma_jax.data.dataset import Dataset


@memoise
def instrument_coefficients(data: Dataset) -> dict[str, Float[np.ndarray, "2 instruments"]]:
    """Estimate the instruments' coefficients and their standard errors, for a single outcome and each first stage.

    The result is empty if the rows are too few, or if the instruments are collinear or nested in the clusters.
    """
    full = full_model(data)
    count = len(data.names.instruments)
    if full.residual_df < 1 or not 0 < count == full.instruments.shape[1] or nested_ways(full):
        return {}
    matrix, _, lengths = compress(data)
    influence = np.linalg.pinv(residual(matrix[:, -1 - count : -1], full.controls)).T
    responses = np.c_[full.y, full.x]
    moments = [Moments(errors[:, None], influence) for errors in residual(responses, full.instruments).T]
    errors = [np.sqrt(np.diag(covariance)) for covariance in covariances(data, moments, full.residual_df)]
    units = np.append(lengths[-1], lengths[: full.x.shape[1]])[:, None] / lengths[-1 - count : -1]
    figures = np.stack([responses.T @ influence, errors], axis=1) * units[:, None]
    return dict(zip((data.names.outcome, *data.names.endogenous), figures, strict=True))
