"""How strongly a model's instruments move its endogenous variables."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import chndtrix

from ivbma_jax.analysis.classical.full import FullModel, basis, residual
from ivbma_jax.analysis.classical.sandwich import Moments, covariances, nested_ways, wald

_TOLERATED_BIAS = 0.1
_LEVEL = 0.05
_TINY = np.finfo(float).eps ** 2


def strength(full: FullModel) -> pd.DataFrame | None:
    """Tabulate the first stages' statistics, or return None if the model has too few rows or instruments.

    Each endogenous variable has a row: `partial_r2` and `F`, then for one variable `effective_F` and its
    `critical_F` (Montiel Olea and Pflueger), or for several `conditional_F` (Sanderson and Windmeijer) and
    `cragg_donald`, which is never robust. An F is NaN where its covariance is singular, or the instruments are nested
    in the clusters.
    """
    q = full.instruments.shape[1]
    r = full.x.shape[1]
    if full.residual_df < 1 or q < r:
        return None
    coef = full.instruments.T @ full.x
    errors = residual(full.x, full.instruments)
    # The instruments are tested for each variable and then, if there are several, for each given the others.
    combinations = np.eye(r) if r == 1 else np.c_[np.eye(r), _given_the_others(coef)]
    moments = [Moments(error[:, None], full.instruments) for error in (errors @ combinations).T]
    coef_covariances = covariances(full.data, moments, full.residual_df)
    statistics = np.array([wald(*pair) for pair in zip((coef @ combinations).T, coef_covariances, strict=True)])

    explained = (coef**2).sum(0)
    table = {"partial_r2": explained / np.maximum((full.x**2).sum(0), _TINY), "F": statistics[:r] / q}
    if r == 1:
        table["effective_F"] = explained / max(np.trace(coef_covariances[0]), _TINY)
        table["critical_F"] = _critical_effective_f(coef_covariances[0])
    else:
        table["conditional_F"] = statistics[r:] / (q - r + 1)
        table["cragg_donald"] = _cragg_donald(full)
    if nested_ways(full):
        table |= {name: np.nan for name in table if name.endswith("F")}
    return pd.DataFrame(table, index=pd.Index(full.data.names.endogenous, name="variable"))


def deciding_f(table: pd.DataFrame) -> pd.Series:
    """Pick the column of `strength` that says whether an effect is well identified."""
    return table["conditional_F" if len(table) > 1 else "effective_F"]


def _given_the_others(fitted: Float[np.ndarray, "rank endogenous"]) -> Float[np.ndarray, "endogenous endogenous"]:
    """Return the combinations that take from each variable its 2SLS fit on the others."""
    others = (np.linalg.lstsq(np.delete(fitted, j, 1), column)[0] for j, column in enumerate(fitted.T))
    return np.transpose([np.insert(-coef, j, 1) for j, coef in enumerate(others)])


def _critical_effective_f(covariance: Float[np.ndarray, "rank rank"]) -> float:
    """Return the critical value of Montiel Olea and Pflueger's simplified test, from a noncentral χ²."""
    eigenvalues = np.linalg.eigvalsh(covariance).clip(_TINY)
    shares = eigenvalues / eigenvalues.sum()
    bound = 1 / _TOLERATED_BIAS
    effective_df = (1 + 2 * bound) / (shares @ shares + 2 * bound * shares.max())
    return float(chndtrix(1 - _LEVEL, effective_df, bound * effective_df) / effective_df)


def _cragg_donald(full: FullModel) -> float:
    """Return Cragg and Donald's F, from the least squared canonical correlation of x with the instruments."""
    span = basis(full.x)
    if span.shape[1] < full.x.shape[1]:
        return 0.0
    least = np.linalg.svd(full.instruments.T @ span, compute_uv=False)[-1] ** 2
    return float(least / max(1 - least, np.finfo(float).eps) * full.residual_df / full.instruments.shape[1])
