"""The controls that are kept because they predict the instruments, and whether they matter to the outcome."""

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Bool, Float, Int
from scipy.special import expit

from ivbma_jax.analysis.draws.outcomes import single_equation
from ivbma_jax.analysis.memo import memoise
from ivbma_jax.run.posterior import Posterior


def terms_of_columns(posterior: Posterior, chosen: Bool[ArrayLike, " columns"]) -> dict[str, list[str]]:
    """Group some columns under the names of their terms. A term that is only partly chosen is listed by its columns."""
    columns = np.array(posterior.layout.columns)[np.asarray(chosen)].tolist()
    term_of = {
        column: term
        for term, members in posterior.layout.names.terms
        if set(members) <= set(columns)
        for column in members
    }
    grouped: dict[str, list[str]] = {}
    for column in columns:
        grouped.setdefault(term_of.get(column, column), []).append(column)
    return grouped


@memoise
def needed_controls(posterior: Posterior) -> pd.DataFrame:
    """Tabulate the probability that each needed control has nonzero coefficients in each outcome equation."""
    layout = posterior.layout
    terms = terms_of_columns(posterior, posterior.model.space.needed)
    positions = [np.array([layout.columns.index(column) for column in columns]) for columns in terms.values()]
    probabilities = {
        name: [_probability_nonzero(single_equation(posterior, name), columns) for columns in positions]
        for name in layout.names.outcomes
    }
    table = pd.DataFrame(probabilities, pd.Index(terms, name="control", dtype=object), dtype=float)
    return table.rename_axis(columns="outcome")


def prior_mean(posterior: Posterior, columns: Int[np.ndarray, " chosen"]) -> Float[np.ndarray, " chosen"]:
    """Return the prior mean of some outcome coefficients in the data's units. It is zero unless one is stated."""
    stated, units = posterior.model.slab.stated, posterior.model.units
    if stated is None:
        return np.zeros(len(columns))
    return np.asarray(stated.mean[0, columns] * units.response_spread[0] / units.spread[columns])


def prior_covariance(posterior: Posterior, columns: Int[np.ndarray, " chosen"]) -> Float[np.ndarray, "chosen chosen"]:
    """Return the prior covariance of some outcome coefficients in the data's units.

    It is taken within the median-probability model, to which these columns are added.
    """
    slab, units = posterior.model.slab, posterior.model.units
    in_median_model = posterior.draws["outcome_included"].mean((0, 1)) > 0.5
    count = len(in_median_model)
    kept = np.flatnonzero((in_median_model & slab.covered[:count]) | np.isin(np.arange(count), columns))
    precision = np.diag(slab.ridge[0, kept])
    if slab.gram is not None:
        g = np.median(posterior.draws["g"][..., 0]) if "g" in posterior.draws else slab.g[0]
        error_variance = _conditional_error_variance(posterior) if slab.scales_with_error else 1.0
        gram = slab.gram if slab.stated is None or slab.stated.gram is None else slab.stated.gram[0]
        precision = precision + gram[np.ix_(kept, kept)] / (g * error_variance)
    if slab.direct_effects is not None:
        precision = precision + np.diag(slab.direct_effects.least_precision[0, kept])
    positions = np.searchsorted(kept, columns)
    to_data_units = units.response_spread[0] / units.spread[columns]
    covariance = np.linalg.pinv(precision, hermitian=True)[np.ix_(positions, positions)]
    return covariance * np.outer(to_data_units, to_data_units)


def _conditional_error_variance(posterior: Posterior) -> float:
    """Return the paper's ξ in standardised units: the variance of the outcome's error, given the first stages'."""
    spread = posterior.model.units.response_spread
    cov = posterior.pooled("error_cov").mean(0, dtype=float) / np.outer(spread, spread)
    return cov[0, 0] - cov[0, 1:] @ np.linalg.lstsq(cov[1:, 1:], cov[1:, 0])[0]


def _probability_nonzero(posterior: Posterior, columns: Int[np.ndarray, " chosen"]) -> float:
    """Return the probability that a term's coefficients in the outcome equation are not zero, from even odds.

    The Bayes factor is the Savage-Dickey ratio of the prior's density at zero to the posterior's, taken as normal.
    """
    draws = posterior.pooled("outcome_coef")[:, columns].astype(float)
    if len(draws) <= 2 * len(columns) or not draws.std(0).all():
        return np.nan
    # In these units the prior's covariance is the identity.
    root = np.linalg.cholesky(prior_covariance(posterior, columns))
    draws, centre = np.linalg.solve(root, draws.T), np.linalg.solve(root, prior_mean(posterior, columns))
    mean, cov = draws.mean(1), np.atleast_2d(np.cov(draws))
    log_bayes_factor = (np.linalg.slogdet(cov)[1] + mean @ np.linalg.solve(cov, mean) - centre @ centre) / 2
    return float(expit(log_bayes_factor))
