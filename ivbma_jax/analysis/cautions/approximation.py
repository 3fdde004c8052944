"""What a family's outcome is told: where its normal approximation is doubtful, and how its weights are read."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from ivbma_jax.analysis.draws.observed import categories, is_binary, regressors, responses
from ivbma_jax.analysis.separation import splits_of
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.likelihood.approximation.layer import obstacle
from ivbma_jax.likelihood.clustering.reduced_form import option_of
from ivbma_jax.model.model import Model
from ivbma_jax.run.posterior import Posterior

_EVENTS_PER_COLUMN = 10
_LEAST_EVENTS = 5  # on either side of a threshold, in all and within each value of a dummy


def few_events(data: Dataset, model: Model) -> Iterator[str]:
    """Warn if the outcome's estimates rest on too few events to be nearly normal.

    An event is a row on the rarer side of a threshold, such as an uncensored value or a count above zero. Unequal
    weights reduce their number to Kish's effective one.
    """
    if not model.likelihood.is_approximate:
        return
    name, family = data.names.outcome, model.likelihood.responses[0]
    weights = np.ones(len(data.y)) if data.weights is None else data.weights.astype(float)

    def size(rows: Bool[np.ndarray, " rows"]) -> float:
        return float(weights[rows].sum() ** 2 / (weights[rows] ** 2).sum()) if rows.any() else 0.0

    everyone, splits = np.ones(len(weights), bool), splits_of(family, responses(data)[name])
    above, below = ([split[side] for split in splits] or [everyone] for side in (1, 0))
    # Of several thresholds, the most even one tells most of the coefficients.
    sides = [(np.any(below[: cut + 1], 0), np.any(above[cut:], 0)) for cut in range(len(above))]
    events, columns = max(min(map(size, pair)) for pair in sides), len(model.layout.columns)
    effective = "" if data.weights is None else "effective "
    if events < _EVENTS_PER_COLUMN * columns:
        problem = (
            f"it has {events:,.0f} {effective}{'events' if splits else 'rows'} for {columns} columns, where the rule "
            f"of thumb asks for {_EVENTS_PER_COLUMN} to each. Use fewer columns"
        )
    elif (rarest := min(map(size, (*above, *below)))) < _LEAST_EVENTS:
        problem = f"its rarest category has {rarest:.0f} {effective}rows. Merge that with its neighbour"
    else:
        counts = {dummy: max(min(size(rows & side) for side in pair) for pair in sides) for dummy, rows in _cells(data)}
        if not counts or counts[dummy := min(counts, key=counts.__getitem__)] >= _LEAST_EVENTS:
            return
        problem = f"it has {counts[dummy]:.0f} {effective}events where {dummy}. Merge or drop that category"
    other = "leave approximate out" if option_of(data) == "approximate" else "compare the linear fit, without families="
    yield f"The estimates for {name!r} are taken as normal, which is doubtful: {problem}, or {other}."


def _cells(data: Dataset) -> Iterator[tuple[str, Bool[np.ndarray, " rows"]]]:
    """Yield the rows at each value of each dummy, and at each category's base level."""
    dummies = {name: values for name, values in regressors(data).items() if is_binary(values)}
    for name, values in dummies.items():
        yield f"{name!r} is 1", values == 1
        yield f"{name!r} is 0", values == 0
    for term, columns in categories(data):
        if set(columns) <= set(dummies) and (base := ~np.any([dummies[name] for name in columns], 0)).any():
            yield f"{term!r} is at its base level", base


def can_be_robust(posterior: Posterior) -> bool:
    """Tell whether `robust=True` and `cluster=` take this fit's families, errors and absorbed effects."""
    likelihood = posterior.model.likelihood
    return not obstacle(replace(posterior.data, robust=True), likelihood.responses, likelihood.errors)


def linear_model(posterior: Posterior) -> str:
    """Name the linear model that is left when the options that need each row's density are dropped."""
    likelihood = posterior.model.likelihood
    options = {
        "families=": likelihood.has_latent,
        "exposure=": posterior.data.exposure is not None,
        "errors=": likelihood.error_model.needs_rows,
    }
    return f"the linear model, without {' or '.join(option for option, is_given in options.items() if is_given)}"


def weights_as_precisions(posterior: Posterior) -> Iterator[str]:
    """Note, for each response whose latent values are drawn, that the weights are not read as a survey's."""
    layout = posterior.layout
    if posterior.data.weights is None:
        return
    remedy = "add robust=True or cluster="
    if not can_be_robust(posterior):
        remedy = f"control for what the sampling depended on, or fit {linear_model(posterior)}, with robust=True"
    for name in layout.names.responses([layout.equations[index] for index in posterior.model.likelihood.imputed]):
        yield (
            f"The weights are precisions: they divide the latent error variance of {name!r} by the weight, so a row of "
            f"greater weight is taken to be more predictable. If they are sampling weights, {remedy}."
        )
