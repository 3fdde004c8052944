"""The controls that are kept because they predict the instruments, and whether they matter to the outcome."""

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Bool, Float, Int
from scipy.special import expit

from ivbma_jax.analysis.draws.outcomes import alone
from ivbma_jax.analysis.memo import memoise
from ivbma_jax.run.posterior import Posterior


def terms_of_columns(posterior: Posterior, chosen: Bool[ArrayLike, " columns"]) -> dict[str, list[str]]:
    """Some columns under the names of their terms. A term that is only partly chosen is listed by its columns."""
    columns = np.array(posterior.layout.columns)[np.asarray(chosen)].tolist()
    term = {column: name for name, own in posterior.layout.names.terms if set(own) <= set(columns) for column in own}
    found: dict[str, list[str]] = {}
    for column in columns:
        found.setdefault(term.get(column, column), []).append(column)
    return found


@memoise
def needed_controls(posterior: Posterior) -> pd.DataFrame:
    """`Fit.needed_controls`."""
    layout, terms = posterior.layout, terms_of_columns(posterior, posterior.model.space.needed)
    places = [np.array([layout.columns.index(column) for column in own]) for own in terms.values()]
    figures = {name: [_matters(alone(posterior, name), own) for own in places] for name in layout.names.outcomes}
    return pd.DataFrame(figures, pd.Index(terms, name="control", dtype=object), dtype=float).rename_axis(
        columns="outcome"
    )


def prior_covariance(posterior: Posterior, columns: Int[np.ndarray, " chosen"]) -> Float[np.ndarray, "chosen chosen"]:
    """Of some outcome coefficients' normal prior in the data's units, within the median-probability model."""
    slab, units = posterior.model.slab, posterior.model.units
    kept = posterior.draws["outcome_included"].mean((0, 1)) > 0.5
    kept = np.flatnonzero((kept & slab.covered[: len(kept)]) | np.isin(np.arange(len(kept)), columns))
    precision = np.diag(slab.ridge[0, kept])
    if slab.gram is not None:
        g = np.median(posterior.draws["g"][..., 0]) if "g" in posterior.draws else slab.g[0]
        precision = precision + slab.gram[np.ix_(kept, kept)] / (g * _noise(posterior) ** slab.scales_with_error)
    places, to_data = np.searchsorted(kept, columns), units.response_spread[0] / units.spread[columns]
    return np.linalg.pinv(precision, hermitian=True)[np.ix_(places, places)] * np.outer(to_data, to_data)


def _noise(posterior: Posterior) -> float:
    """The paper's ξ in working units: the variance of the outcome's error, given the first stages'."""
    spread = posterior.model.units.response_spread
    cov = posterior.pooled("error_cov").mean(0, dtype=float) / np.outer(spread, spread)
    return cov[0, 0] - cov[0, 1:] @ np.linalg.lstsq(cov[1:, 1:], cov[1:, 0])[0]


def _matters(posterior: Posterior, columns: Int[np.ndarray, " chosen"]) -> float:
    """The probability that a term's coefficients in the outcome equation are not zero, from even odds.

    The Bayes factor is the Savage-Dickey ratio of the prior's density at zero to the posterior's, taken as normal.
    """
    draws, prior = posterior.pooled("outcome_coef")[:, columns].astype(float), prior_covariance(posterior, columns)
    if len(draws) <= 2 * len(columns) or not draws.std(0).all():
        return np.nan
    draws = np.linalg.solve(np.linalg.cholesky(prior), draws.T)
    mean, cov = draws.mean(1), np.atleast_2d(np.cov(draws))
    return float(expit((np.linalg.slogdet(cov)[1] + mean @ np.linalg.solve(cov, mean)) / 2))
