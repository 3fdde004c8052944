"""How strongly a model's instruments move its endogenous variables."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import chndtrix

from ivbma_jax.analysis.classical.full import FullModel, basis, residual
from ivbma_jax.analysis.classical.sandwich import Moments, covariances, nested_ways, wald

_TOLERATED_BIAS, _LEVEL = 0.1, 0.05
_TINY = np.finfo(float).eps ** 2


def strength(full: FullModel) -> pd.DataFrame | None:
    """A row for each endogenous variable. None if the model has too few rows or instruments.

    `partial_r2` and `F`, then for one variable `effective_F` and its `critical_F` (Montiel Olea and Pflueger),
    or for several `conditional_F` (Sanderson and Windmeijer) and `cragg_donald`, which is never robust.
    An F is NaN where its covariance is singular, or the instruments are nested in the clusters.
    """
    (q, r), df = (full.instruments.shape[1], full.x.shape[1]), full.residual_df
    if df < 1 or q < r:
        return None
    fitted, errors = full.instruments.T @ full.x, residual(full.x, full.instruments)
    combinations = np.eye(r) if r == 1 else np.c_[np.eye(r), _given_the_others(fitted)]
    found = covariances(
        full.data, [Moments(error[:, None], full.instruments) for error in (errors @ combinations).T], df
    )
    statistics = np.array([wald(*pair) for pair in zip((fitted @ combinations).T, found, strict=True)])
    explained = (fitted**2).sum(0)
    table = {"partial_r2": explained / np.maximum((full.x**2).sum(0), _TINY), "F": statistics[:r] / q}
    if r == 1:
        table |= {"effective_F": explained / max(np.trace(found[0]), _TINY), "critical_F": _critical(found[0])}
    else:
        table |= {"conditional_F": statistics[r:] / (q - r + 1), "cragg_donald": _cragg_donald(full)}
    if nested_ways(full):
        table |= {name: np.nan for name in table if name.endswith("F")}
    return pd.DataFrame(table, index=pd.Index(full.data.names.endogenous, name="variable"))


def deciding_f(table: pd.DataFrame) -> pd.Series:
    """The column of `strength` that says whether an effect is well identified."""
    return table["conditional_F" if len(table) > 1 else "effective_F"]


def _given_the_others(fitted: Float[np.ndarray, "rank endogenous"]) -> Float[np.ndarray, "endogenous endogenous"]:
    """The combinations that take from each variable its 2SLS fit on the others."""
    others = (np.linalg.lstsq(np.delete(fitted, j, 1), column)[0] for j, column in enumerate(fitted.T))
    return np.transpose([np.insert(-coef, j, 1) for j, coef in enumerate(others)])


def _critical(covariance: Float[np.ndarray, "rank rank"]) -> float:
    """The simplified test's critical value, from a noncentral χ² with effective degrees of freedom."""
    shares = np.linalg.eigvalsh(covariance).clip(_TINY)
    shares, bound = shares / shares.sum(), 1 / _TOLERATED_BIAS
    df = (1 + 2 * bound) / (shares @ shares + 2 * bound * shares.max())
    return float(chndtrix(1 - _LEVEL, df, bound * df) / df)


def _cragg_donald(full: FullModel) -> float:
    span = basis(full.x)
    if span.shape[1] < full.x.shape[1]:
        return 0.0
    least = np.linalg.svd(full.instruments.T @ span, compute_uv=False)[-1] ** 2
    return float(least / max(1 - least, np.finfo(float).eps) * full.residual_df / full.instruments.shape[1])
