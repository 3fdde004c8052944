"""OLS, 2SLS and LIML, which are one estimator with three values of κ, and the test of spare instruments."""

import numpy as np
from jaxtyping import Float
from scipy.special import chdtrc

from ivbma_jax.analysis.classical.full import FullModel, basis, full_model
from ivbma_jax.analysis.classical.sandwich import Moments, covariances, is_sandwich, too_few_clusters, wald
from ivbma_jax.analysis.memo import memoise
from ivbma_jax.data.dataset import Dataset

Estimates = Float[np.ndarray, "2 endogenous"]
_MANY_SPARE = 20


@memoise
def two_stage_least_squares(data: Dataset) -> Estimates:
    """The endogenous variables' 2SLS coefficients and standard errors.

    They are NaN if the rows are too few, or if the instruments do not identify them.
    """
    return k_class(full_model(data), 1.0)


@memoise
def ordinary_least_squares(data: Dataset) -> Estimates:
    """The same by OLS, which ignores the endogeneity."""
    return k_class(full_model(data), 0.0)


@memoise
def liml(data: Dataset) -> Estimates:
    """The same by limited-information maximum likelihood, which is what the posterior's likelihood peaks at."""
    full = full_model(data)
    return k_class(full, liml_kappa(full))


def liml_kappa(full: FullModel) -> float:
    span = basis(np.c_[full.x, full.y])
    if full.restrictions < 1 or span.shape[1] <= full.x.shape[1]:
        return 1.0
    least = np.linalg.svd(full.instruments.T @ span, compute_uv=False)[-1] ** 2
    return 1 / max(1 - least, np.finfo(float).eps)


def k_class(full: FullModel, kappa: float) -> Estimates:
    r = full.x.shape[1]
    if not (full.identified if kappa else full.outcome_df >= 1 and basis(full.x).shape[1] == r):
        return np.full((2, r), np.nan)
    regressors = (1 - kappa) * full.x + kappa * full.fitted
    bread = np.linalg.inv(regressors.T @ full.x)
    coef = bread @ (regressors.T @ full.y)
    errors = full.y - full.x @ coef
    if is_sandwich(full.data):
        influence = (full.fitted if kappa else full.x) @ bread
        (covariance,) = covariances(full.data, [Moments(errors[:, None], influence)], full.outcome_df)
    else:
        covariance = bread * (errors @ errors) / full.outcome_df
    return np.array([coef, np.sqrt(np.diag(covariance))]) * full.units


def overidentification(full: FullModel) -> float:
    """The p-value of Hansen's J after two-step GMM, which for plain errors is Sargan's test.

    With many instruments the bias of 2SLS would alone make the test reject, so it is then made at LIML.
    NaN if there is no instrument to spare, no 2SLS estimate, or no more clusters than instruments.
    """
    instruments = full.instruments
    if full.restrictions < 1 or not full.identified or too_few_clusters(full):
        return np.nan
    x, y = instruments.T @ full.x, instruments.T @ full.y
    are_many = full.restrictions >= _MANY_SPARE
    coef = k_class(full, liml_kappa(full))[0] / full.units if are_many else np.linalg.lstsq(x, y)[0]
    errors = full.y - full.x @ coef
    (covariance,) = covariances(full.data, [Moments(errors[:, None], instruments)], None)
    if not are_many:
        weighted = np.linalg.lstsq(covariance, x)[0]
        coef = np.linalg.lstsq(weighted.T @ x, weighted.T @ y)[0]
    return float(chdtrc(full.restrictions, wald(y - x @ coef, covariance)))
