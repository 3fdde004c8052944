"""Whether a fit that assumes independent errors of constant variance understates its uncertainty."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import chdtri

from ivbma_jax.analysis.classical.full import full_model
from ivbma_jax.analysis.classical.sandwich import Codes, expand_in_blocks, nested_effects_df, small_sample_factor
from ivbma_jax.data.dataset import Dataset

_MUCH_LARGER = 1.3  # at which a 95% interval covers 87%
_FALSE_ALARM_RATE = 0.001
_CLIP = 4  # mean absolute errors, which for normal ones is 3.2 sd


class Understatement(NamedTuple):
    """A 2SLS standard error that is `ratio` times larger when clustered on `factor`, or robust if that is None."""

    ratio: float
    variable: str
    factor: str | None


def understatement(data: Dataset, only_correlation: bool = False) -> Understatement | None:
    """Find the worst understatement that is both large and more than chance, from one pass over the rows.

    Correlation is sought within the absorbed factors and a panel's units. With `only_correlation`, the ratio is to the
    robust standard error, so that unequal variances count for nothing.
    """
    groupings = _groupings(data)
    if data.reduction.count <= len(data.names.columns) or (only_correlation and not groupings):
        return None
    full = full_model(data)
    if not full.identified:
        return None
    weights = np.linalg.pinv(full.fitted).T  # 2SLS is the outcome's sum with these weights
    errors = full.y - full.x @ (full.y @ weights)
    rows = np.vstack([block for _, block in expand_in_blocks(data, np.c_[errors, weights])])
    row_errors, row_weights = rows[:, 0], rows[:, 1:]

    def worst_effect(factor: str | None, codes: Codes | None) -> Understatement:
        if only_correlation and codes is not None:
            ratios = [
                _correlation_ratio(row_errors * column, codes, factor in data.absorbed) for column in row_weights.T
            ]
        else:
            ratios = [_sandwich_ratio(data, row_errors, column, codes, full.outcome_df) for column in row_weights.T]
        ratio, variable = max(zip(ratios, data.names.of_interest, strict=True))
        return Understatement(ratio, variable, factor)

    robust = Understatement(0.0, "", None) if only_correlation else worst_effect(None, None)
    worst = max([robust, *map(worst_effect, groupings, groupings.values())], key=lambda found: found.ratio)
    # Clusters allow for unequal variances too, so they are named only if they add much to the robust figure.
    if robust.ratio >= _MUCH_LARGER and worst.ratio <= robust.ratio * _MUCH_LARGER:
        return robust
    return worst if worst.ratio >= _MUCH_LARGER else None


def _groupings(data: Dataset) -> dict[str, Codes]:
    """Return each row's level of each absorbed factor, and its unit in a panel."""
    found = {} if data.groups is None else dict(zip(data.absorbed, data.groups.T, strict=True))
    if data.encoding and (panel := data.encoding.panel) and panel.unit_name in data.variables:
        units = data.variables[panel.unit_name]
        labels = units if isinstance(units, np.ndarray) else units.codes
        found.setdefault(panel.unit_name, np.unique(labels, return_inverse=True)[1])
    return found


def _correlation_ratio(scores: Float[np.ndarray, " rows"], codes: Codes, is_absorbed: bool) -> float:
    """Return the clustered standard error over the robust one, or 0 if chance could explain the ratio.

    Were the rows' scores independent, the squared ratio would be a weighted mean of squares, as in `_sandwich_ratio`.
    A unit's effect that `is_absorbed` takes one degree of freedom from its rows, which the robust variance gets back.
    """
    sizes = np.bincount(codes)
    independent = np.bincount(codes, scores**2) * sizes / np.maximum(sizes - is_absorbed, 1)
    if len(sizes) < 2 or not independent.any():
        return 0.0
    squared_ratio = (np.bincount(codes, scores) ** 2).sum() / independent.sum()
    satterthwaite_df = independent.sum() ** 2 / (independent @ independent)
    is_chance = squared_ratio < chdtri(satterthwaite_df, _FALSE_ALARM_RATE) / satterthwaite_df
    return 0.0 if is_chance else float(np.sqrt(squared_ratio))


def _sandwich_ratio(
    data: Dataset,
    errors: Float[np.ndarray, " rows"],
    weights: Float[np.ndarray, " rows"],
    codes: Codes | None,
    df: float,
) -> float:
    """Return the sandwich standard error over the homoskedastic one, or 0 if chance could explain the ratio.

    Were the errors as assumed, the squared ratio would be a weighted mean of squares, whose spread Satterthwaite's
    χ² gives. That test is made on clipped errors, so that heavy tails neither set it off nor blunt it.

    Args:
        data: the data set.
        errors: the 2SLS residuals.
        weights: each row's weight in the estimate of one effect.
        codes: each row's cluster, or None for the robust standard error.
        df: the residual degrees of freedom.
    """
    if not errors.any() or (codes is not None and codes.max() < 1):
        return 0.0
    weights = weights / np.linalg.norm(weights)
    if codes is None:
        variance_shares = weights**2
        factor = small_sample_factor(data, df)
    else:
        variance_shares = np.bincount(codes, weights**2)
        factor = small_sample_factor(data, df + nested_effects_df(data, codes[:, None]), codes)

    def squared_ratio(errors: np.ndarray) -> float:
        scores = errors * weights if codes is None else np.bincount(codes, errors * weights)
        return factor * (scores @ scores) * df / (errors @ errors)

    limit = _CLIP * np.abs(errors).mean()
    satterthwaite_df = 1 / (variance_shares @ variance_shares)
    critical = chdtri(satterthwaite_df, _FALSE_ALARM_RATE) / satterthwaite_df
    if squared_ratio(errors.clip(-limit, limit)) < critical:
        return 0.0
    return float(np.sqrt(squared_ratio(errors)))
