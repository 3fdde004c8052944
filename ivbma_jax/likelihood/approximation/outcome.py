"""The second step: the outcome's family is fitted on the exogenous columns and the first stages' residuals."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ivbma_jax.data.dataset import Dataset, renumber
from ivbma_jax.likelihood.approximation import derivatives
from ivbma_jax.likelihood.approximation.derivatives import Ancillary, Derivatives
from ivbma_jax.likelihood.approximation.maximum import Design, Maximum, NoMaximum, Objective, maximise
from ivbma_jax.likelihood.families.base.bounded import Bounded
from ivbma_jax.likelihood.families.base.family import Family
from ivbma_jax.likelihood.families.base.linked import Linked
from ivbma_jax.likelihood.families.base.prediction import Values
from ivbma_jax.likelihood.families.base.sampling import PARAMETER_PRIOR_SD, FamilyParameters
from ivbma_jax.likelihood.families.count import Count
from ivbma_jax.likelihood.families.ordered import Ordered

_DERIVATIVES: dict[type, Any] = {Bounded: derivatives.bounded, Linked: derivatives.linked, Ordered: derivatives.ordered}
# The mean and sd of log(sd / scale) under the default inverse Wishart prior, which is that of 1 / χ₄.
_LOG_SD_MEAN, _LOG_SD_SD = -0.56, 0.4
_PILOT_ROWS = 5000
_LEAST_VARIANCE = 1e-4  # of a count's latent error, where the counts vary no more than Poisson's do
_MOST_CORRECTION = 3.0  # of exp(ξ), for what absorbed effects take up
_BELOW_LEAST = 7.0  # a level without events gets the least of its factor's effects, less this


class Outcome(NamedTuple):
    """An outcome as the second step reads it.

    Attributes:
        offset: what is added to each row's latent value.
        guess: the start, and the prior median, of the family's parameters.
        scale: roughly the latent error's sd.
    """

    family: Family
    observed: Values
    offset: Values
    guess: FamilyParameters
    scale: float


class OutcomeFit(NamedTuple):
    """The second step's result.

    Attributes:
        maximum: with every row and level of the data.
        prior_precision: of the ancillary parameters.
        log_sd: of the latent error, if that is no ancillary parameter.
    """

    maximum: Maximum
    prior_precision: Float[np.ndarray, " ancillary"]
    log_sd: float | None


def can_be_approximated(family: Family) -> bool:
    """Tell whether the second step can fit a family."""
    return isinstance(family, tuple(_DERIVATIVES)) and not family.is_choice


def fit_outcome(outcome: Outcome, design: Design, data: Dataset) -> OutcomeFit:
    """Maximise the family's weighted likelihood or, for a count whose errors are robust, Poisson's.

    The data say little of how a linked family's noise divides between the latent error and the rest. So its ancillary
    parameters have about the priors that the exact sampler gives them. All others have flat ones.
    """
    family, observed, offset, guess, scale = outcome
    weights = np.ones(len(observed)) if data.weights is None else data.weights
    none = np.zeros(0)
    objective = Objective(derivatives.quasi_poisson, observed, weights, design, offset, None, (), scale, none, none)
    if isinstance(family, Count) and (data.robust or data.clustered):
        return _fit_counts(objective, data)

    log_sd = [] if family.has_free_scale else [np.log(scale) + family.has_link * _LOG_SD_MEAN]
    log_gaps = none if guess is None else np.log(np.diff(guess, prepend=0))
    ancillary = np.append(log_sd, log_gaps)
    precision = family.has_link / np.array([_LOG_SD_SD] * len(log_sd) + [PARAMETER_PRIOR_SD] * len(log_gaps)) ** 2
    differentiate = next(function for kind, function in _DERIVATIVES.items() if isinstance(family, kind))
    objective = objective._replace(
        derivatives=functools.partial(differentiate, family), prior_mean=ancillary, prior_precision=precision
    )
    start = np.asarray(family.start(observed, guess))  # type: ignore[arg-type]
    if family.has_link and len(observed) >= 4 * _PILOT_ROWS:
        start, ancillary = _pilot(objective, start, ancillary)
    return OutcomeFit(maximise(objective, start, ancillary), precision, None if log_sd else 0.0)


def _pilot(objective: Objective, start: Values, ancillary: Ancillary) -> tuple[Values, Ancillary]:
    """Improve the start on a sample of the rows, since each step takes a quadrature for every row."""
    rows = np.random.default_rng(0).permutation(len(start))[:_PILOT_ROWS]
    by_row = {name: getattr(objective, name)[rows] for name in ("observed", "weights", "design", "offset")}
    by_row["weights"] = by_row["weights"] * len(start) / len(rows)
    try:
        found = maximise(objective._replace(**by_row), start[rows], ancillary)
    except NoMaximum:  # the sample may lack a rare category
        return start, ancillary
    return objective.design @ found.coef + objective.offset, found.ancillary


def _fit_counts(objective: Objective, data: Dataset) -> OutcomeFit:
    """Fit Poisson's quasi-likelihood, and then take ξ / 2 out of the index, since the mean is exp(index + ξ / 2)."""
    observed, weights, none = objective.observed, objective.weights, objective.prior_mean
    kept = np.ones(len(observed), bool)
    if data.groups is not None:  # a level without events says nothing of the coefficients, and its effect is infinite
        kept = np.all([np.bincount(codes, observed)[codes] > 0 for codes in data.groups.T], axis=0)
        observed, weights = observed[kept], weights[kept]
        objective = objective._replace(
            observed=observed,
            weights=weights,
            design=objective.design[kept],
            offset=objective.offset[kept],
            groups=renumber(data.groups[kept]),
            factors=data.absorbed,
        )
    first = maximise(objective, np.log((observed + weights @ observed / weights.sum()) / 2), none)
    variance = _latent_variance(objective, first.rows.information)
    maximum = maximise(objective._replace(offset=objective.offset + variance / 2), first.fitted, none)
    return OutcomeFit(maximum if kept.all() else _with_empty_levels(maximum, kept, data), none, np.log(variance) / 2)


def _latent_variance(objective: Objective, mean: Values) -> float:
    """Estimate ξ from the counts' second factorial moment: the mean of y (y - 1) is the mean's square times exp(ξ).

    Absorbed effects take up some of that. For a row whose leverage on them is h, and with c = exp(ξ), the mean of
    y (y - 1) / mean is about (mean - h) c / (1 + (c - 1) h). That is exact for equal means and gamma errors.
    """
    observed, weights = objective.observed, objective.weights
    factors = () if objective.groups is None else objective.groups.T
    shares = (weights * mean / np.bincount(codes, weights * mean)[codes] for codes in factors)
    leverage = np.minimum(sum(shares, 0 * mean), 1)
    expected, typical = weights @ (mean - leverage), np.average(leverage, weights=weights * mean)
    if expected <= 0 or typical >= 1:  # the effects leave no variation from which to estimate ξ
        return _LEAST_VARIANCE
    ratio = weights @ (observed * (observed - 1) / mean) / expected
    correction = (1 - typical) / max(1 - ratio * typical, (1 - typical) / _MOST_CORRECTION)
    return max(np.log(max(ratio * correction, 1)), _LEAST_VARIANCE)


def _with_empty_levels(maximum: Maximum, kept: Bool[np.ndarray, " rows"], data: Dataset) -> Maximum:
    """Put back the levels without events, whose means are nearly zero, and their rows, which carry no information."""
    assert data.groups is not None

    def spread(values: np.ndarray, places: Bool[np.ndarray, " all"]) -> np.ndarray:
        filled = np.zeros((len(places), *values.shape[1:]))
        filled[places] = values
        return filled

    used = [np.bincount(codes, kept) > 0 for codes in data.groups.T]
    by_factor = np.split(maximum.effects, np.cumsum([places.sum() for places in used])[:-1])
    effects = [
        np.where(places, spread(values, places), values.min() - _BELOW_LEAST)
        for values, places in zip(by_factor, used, strict=True)
    ]
    *by_row, information = maximum.rows
    return maximum._replace(
        effects=np.concatenate(effects),
        fitted=spread(maximum.fitted, kept),
        rows=Derivatives._make([*(spread(part, kept) for part in by_row), information]),
        net_design=spread(maximum.net_design, kept),
        design_effects=spread(maximum.design_effects, np.concatenate(used)),
    )
