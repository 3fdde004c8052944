"""Predictions for a table of rows, and the pointwise groups that ArviZ reads."""

import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from ivbma_jax.analysis.draws.choices import choices_of
from ivbma_jax.analysis.draws.outcomes import outcome_equations, outcome_labels
from ivbma_jax.analysis.draws.selection import evenly_spaced_draws
from ivbma_jax.analysis.prediction.cases import Cases
from ivbma_jax.analysis.prediction.distribution import Predictive
from ivbma_jax.analysis.prediction.predictor import MOST_CELLS, Predictor, check_kind
from ivbma_jax.data.checks.limits import available_memory
from ivbma_jax.data.dataset import Dataset, Rows
from ivbma_jax.errors import DataWarning, InputError
from ivbma_jax.run.posterior import Posterior

LEAST_DRAWS = 500
MOST_DRAWS = 4000
_COLUMNS = ("mean", "lower", "upper", "mean_lower", "mean_upper")
_DRAWS_PER_BLOCK = 2000


def predict(
    posterior: Posterior,
    new_data: Any,
    kind: str,
    level: float,
    trust: bool,
    context: Mapping[str, Any] | None,
) -> pd.DataFrame:
    """Tabulate each row's predictive mean and intervals. `Fit.predict` describes the arguments."""
    check_kind(kind)
    if not (isinstance(level, Real) and 0 < level < 1):
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    data = posterior.data
    if new_data is not None:
        cases, index = _new_cases(posterior, new_data, kind, trust, context)
    else:
        cases, index = _fitted_cases(data), row_index(data)

    complete = cases.complete
    if not complete.all():
        _warn(f"{(~complete).sum():,} of {len(complete):,} rows have missing values, and are predicted as NaN.")
    if data.absorbed and data.groups is None:
        _warn("The intervals give every absorbed effect the same uncertainty, as in a balanced panel.")
    tails = ((1 - level) / 2, (1 + level) / 2)
    known = cases.take(complete)
    outcomes = outcome_equations(posterior).values()
    parts = [_predict_outcome(posterior, equations, known, kind, tails) for equations in outcomes]

    labels = outcome_labels(posterior)
    values = np.full((len(complete), len(_COLUMNS), len(labels)), np.nan)
    values[complete] = np.concatenate(parts, axis=1).transpose(2, 0, 1)
    columns = pd.MultiIndex.from_product([_COLUMNS, labels], names=[None, "outcome"]) if len(labels) > 1 else _COLUMNS
    return pd.DataFrame(values.reshape(len(index), len(columns)), index=index, columns=columns)


def _predict_outcome(
    posterior: Posterior, equations: tuple[int, ...], cases: Cases, kind: str, tails: tuple[float, float]
) -> Float[np.ndarray, "5 categories rows"]:
    """Compute `_COLUMNS` for one outcome, or for the 0/1 column of each of its categories."""
    if len(equations) > 1:  # a multinomial, whose probabilities are costly
        categories = len(equations) + 1
        count = LEAST_DRAWS
    else:
        categories = 1
        affordable = MOST_CELLS // Predictor(posterior, np.arange(1), kind, equations).cells
        count = min(max(affordable, LEAST_DRAWS), MOST_DRAWS)
    predictor = Predictor(posterior, evenly_spaced_draws(posterior, count), kind, equations)
    values = np.empty((len(_COLUMNS), categories, len(cases.design)))
    for rows, predictive in predictor.blocks(cases):
        means = predictive.means()
        mean = means.mean(-2)
        if isinstance(predictive, Predictive):
            interval = [predictive.quantile(tail) for tail in tails]
        else:  # the quantiles of a 0/1 variable
            interval = [mean > 1 - tail for tail in tails]
        interval_of_mean = np.quantile(means, tails, axis=-2)
        values[..., rows] = np.reshape([mean, *interval, *interval_of_mean], (len(_COLUMNS), categories, -1))
    return values


def pointwise(posterior: Posterior, group: str) -> Float[np.ndarray, "chains draws rows ..."]:
    """Compute an ArviZ group for every draw and fitted row, given the observed x.

    "log_likelihood" is the outcomes' joint log density, and "posterior_predictive" is a fresh draw of the outcomes.
    """
    data = posterior.data
    total = int(np.prod(posterior.shape))
    is_likelihood = group == "log_likelihood"
    shape = (len(data.y),) if is_likelihood else data.y.shape
    if (needed := 8 * total * np.prod(shape, dtype=float)) > available_memory() / 2:
        raise InputError(
            f"{group} needs {needed / 1e9:,.1f} GB for {total:,} draws of {len(data.y):,} rows, which is "
            "over half of the free memory. Fit with fewer draws, or use fit.cross_validate(folds=10)."
        )
    cases = _fitted_cases(data)
    values = np.empty((total, *shape))
    random = np.random.default_rng(posterior.settings.seed)
    for start in range(0, total, _DRAWS_PER_BLOCK):
        draws = np.arange(start, min(start + _DRAWS_PER_BLOCK, total))
        predictor = Predictor(posterior, draws, "forecast")
        for rows in predictor.spans(cases):
            some = cases.take(rows)
            found = predictor.log_density(some) if is_likelihood else predictor.draw(some, random)
            values[draws, rows] = found.reshape(len(draws), -1, *shape[1:])
    return values.reshape(*posterior.shape, *shape)


def row_index(data: Dataset) -> pd.Index:
    """Label the fitted rows by their positions in the input."""
    return pd.Index(range(len(data.y)) if data.index is None else data.index, name="row")


def _fitted_cases(data: Dataset) -> Cases:
    """Return the fitted rows, unless an older file has left out their fixed effects."""
    if data.absorbed and data.groups is None:
        raise InputError(
            "This fit with absorb was saved without its rows' fixed effects. Pass the data to predict, or fit again."
        )
    return Cases.of(data, data.intercept)


def _new_cases(
    posterior: Posterior, new_data: Any, kind: str, trust: bool, context: Mapping[str, Any] | None
) -> tuple[Cases, pd.Index]:
    """Encode and check new rows, and return them with their labels. Columns that `kind` does not use are zeroed."""
    data, layout = posterior.data, posterior.layout
    rows = data.encode(new_data, trust=trust, context=context)
    cases = Cases.of(rows, data.intercept)
    design, weights = cases.design, cases.weights
    if kind == "causal":
        design[:, len(layout.outcome_terms) :] = 0
    unknown = np.isnan(design).all(0) & (len(design) > 0)
    if unknown.any() and rows.missing:
        needed = [name for name, lacking in zip(layout.columns, unknown, strict=True) if lacking]
        only_instruments = not set(needed) & set(layout.outcome_terms)
        alternative = ", or pass kind='causal', which uses no instruments" if only_instruments else ""
        raise InputError(
            f"The prediction needs {', '.join(map(repr, needed[:8]))}, and the new data lack the columns "
            f"{', '.join(map(repr, rows.missing[:12]))}. Add what it needs{alternative}."
        )
    if posterior.model.likelihood.is_approximate:  # sampling weights say nothing of a new row
        weights = np.ones_like(weights)
    elif data.weights is not None and rows.weights is None:
        weights = weights * data.reduction.weight / len(data.y)
        _warn("The new data have no weights, so the intervals are for a row of average weight.")
    if (weights <= 0).any():
        raise InputError("The new data have weights of zero or less. Correct or remove those rows.")
    if kind == "forecast":
        _check_support(posterior, cases.observed)
    return cases._replace(weights=weights, exposure=_exposure(posterior, rows, kind)), rows.index


def _exposure(posterior: Posterior, rows: Rows, kind: str) -> Float[np.ndarray, " rows"]:
    """Return the new rows' exposures, or ones if the prediction involves no count that has them."""
    families = posterior.model.likelihood.responses
    if kind == "causal":
        families = families[: posterior.layout.outcomes]
    if posterior.data.exposure is None or not any(family.takes_exposure for family in families):
        return np.ones(len(rows.y))
    if rows.exposure is None:
        raise InputError(
            "The prediction needs each row's exposure, and the new data lack the columns "
            f"{', '.join(map(repr, rows.missing[:12]))}. Add the exposure; one of 1 gives rates."
        )
    if (impossible := rows.exposure[rows.exposure <= 0]).size:
        raise InputError(f"The new data have exposures that are not positive, such as {impossible[0]:g}. Correct them.")
    return rows.exposure


def _check_support(posterior: Posterior, observed: Float[np.ndarray, "rows equations"]) -> None:
    """Refuse values of the endogenous variables that their families cannot produce."""
    layout = posterior.layout
    for choice in choices_of(posterior.model):
        if choice.equations[0] >= layout.outcomes and (observed[:, choice.equations].sum(1) > 1).any():
            raise InputError(f"The new data put a row in two categories of {choice.name!r}. Give each row one at most.")
    families = posterior.model.likelihood.responses[layout.outcomes :]
    x = observed[:, layout.outcomes :]
    for name, family, values in zip(layout.names.endogenous, families, x.T, strict=True):
        if (impossible := values[~np.isnan(values) & ~family.produces(values)]).size:
            raise InputError(
                f"The new data hold values of {name!r}, such as {impossible[0]:g}, that it cannot take as "
                f"{family.description}. Correct them, or pass kind='causal' to set them."
            )


def _warn(message: str) -> None:
    """Issue a `DataWarning`, attributed to the caller of `Fit.predict` when `predict` itself issues it."""
    warnings.warn(message, DataWarning, stacklevel=4)
