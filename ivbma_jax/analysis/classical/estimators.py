"""The k-class estimators OLS, 2SLS and LIML, and the test of over-identifying restrictions."""

import numpy as np
from jaxtyping import Float
from scipy.special import chdtrc

from ivbma_jax.analysis.classical.full import FullModel, basis, full_model
from ivbma_jax.analysis.classical.sandwich import Moments, covariances, too_few_clusters, uses_sandwich, wald
from ivbma_jax.analysis.memo import memoise
from ivbma_jax.data.dataset import Dataset

Estimates = Float[np.ndarray, "2 endogenous"]  # the effects, and their standard errors
_MANY_RESTRICTIONS = 20


@memoise
def two_stage_least_squares(data: Dataset) -> Estimates:
    """Estimate the effects and their standard errors by 2SLS.

    They are NaN if the rows are too few, or if the instruments do not identify them.
    """
    return k_class(full_model(data), 1.0)


def name_of_least_squares(data: Dataset) -> str:
    """Name what `two_stage_least_squares` computes for these data."""
    return "2SLS" if data.names.endogenous else "OLS"


@memoise
def ordinary_least_squares(data: Dataset) -> Estimates:
    """Estimate the effects and their standard errors by OLS, which ignores the endogeneity."""
    return k_class(full_model(data), 0.0)


@memoise
def liml(data: Dataset) -> Estimates:
    """Estimate the effects and their standard errors by LIML, at which the posterior's likelihood peaks."""
    return liml_of(full_model(data))


def liml_of(full: FullModel) -> Estimates:
    """Compute the limited-information maximum likelihood estimates of one model."""
    return k_class(full, _liml_kappa(full))


def _liml_kappa(full: FullModel) -> float:
    """Return LIML's κ, from the least canonical correlation of [x, y] with the instruments."""
    span = basis(np.c_[full.x, full.y])
    if full.restrictions < 1 or span.shape[1] <= full.x.shape[1]:
        return 1.0
    squared_correlation = np.linalg.svd(full.instruments.T @ span, compute_uv=False)[-1] ** 2
    return 1 / max(1 - squared_correlation, np.finfo(float).eps)


def k_class(full: FullModel, kappa: float) -> Estimates:
    """Compute the k-class estimates, which are OLS for κ = 0 and 2SLS for κ = 1. They are NaN if they do not exist."""
    r = full.x.shape[1]
    exists = full.identified if kappa else (full.outcome_df >= 1 and basis(full.x).shape[1] == r)
    if not exists:
        return np.full((2, r), np.nan)
    regressors = (1 - kappa) * full.x + kappa * full.fitted
    bread = np.linalg.inv(regressors.T @ full.x)
    coef = bread @ (regressors.T @ full.y)
    errors = full.y - full.x @ coef
    if uses_sandwich(full.data):
        influence = (full.fitted if kappa else full.x) @ bread
        (covariance,) = covariances(full.data, [Moments(errors[:, None], influence)], full.outcome_df)
    else:
        covariance = bread * (errors @ errors) / full.outcome_df
    return np.array([coef, np.sqrt(np.diag(covariance))]) * full.units


def overidentification(full: FullModel) -> float:
    """Return the p-value of Hansen's J after two-step GMM, which for homoskedastic errors is Sargan's test.

    With many instruments the bias of 2SLS would alone make the test reject, so it is then made at LIML.
    It is NaN if there is no instrument to spare, no 2SLS estimate, or no more clusters than instruments.
    """
    instruments = full.instruments
    if full.restrictions < 1 or not full.identified or too_few_clusters(full):
        return np.nan
    x = instruments.T @ full.x
    y = instruments.T @ full.y
    at_liml = full.restrictions >= _MANY_RESTRICTIONS
    coef = liml_of(full)[0] / full.units if at_liml else np.linalg.lstsq(x, y)[0]
    errors = full.y - full.x @ coef
    (covariance,) = covariances(full.data, [Moments(errors[:, None], instruments)], None)
    if not at_liml:  # GMM's second step
        weighted = np.linalg.lstsq(covariance, x)[0]
        coef = np.linalg.lstsq(weighted.T @ x, weighted.T @ y)[0]
    return float(chdtrc(full.restrictions, wald(y - x @ coef, covariance)))
