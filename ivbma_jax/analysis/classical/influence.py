"""Whether a few rows, or one cluster, decide the 2SLS estimate.

One pass over the rows finds the suspects: those with the most leverage, and the most influence on an effect. Updating
formulas then give the estimate without each set of them. Only a set that looks decisive is refitted in earnest.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ivbma_jax.analysis.classical.estimators import two_stage_least_squares
from ivbma_jax.analysis.classical.full import FullModel, full_model, residual
from ivbma_jax.analysis.classical.sandwich import expand_in_blocks, row_expander
from ivbma_jax.data.dataset import Dataset

Rows = Int[np.ndarray, " chosen"]

_MOST_ROWS = 5  # "a few" is at most five,
_ROWS_FOR_EACH = 100  # and at most one in a hundred
_SHIFT = 2.0  # in standard errors without the rows
_SHIFT_OF_SEVERAL = 3.0  # the worst few of many always move the estimate
_WIDENING = 3.0  # the factor by which the standard error grows without them
_SCREEN = 0.7  # of either limit, for the updating formulas, which ignore fixed effects and unequal variances
_LEAST_F = 10  # with weaker instruments any row can move the estimate, and another warning says so


class Influence(NamedTuple):
    """Some rows that decide an effect.

    Attributes:
        rows: their positions in the data set.
        way: the way of clustering, if the rows are one cluster.
        effect: the position of the endogenous variable.
        with_rows: its 2SLS estimate and standard error.
        without_rows: the same when the rows are deleted.
    """

    rows: Rows
    way: str | None
    effect: int
    with_rows: Float[np.ndarray, " 2"]
    without_rows: Float[np.ndarray, " 2"]


def decisive_rows(data: Dataset) -> Influence | None:
    """Find a row, or else a cluster, or else the fewest rows, without which an effect moves far or loses precision."""
    if data.reduction.count <= len(data.names.columns) + 2 * _MOST_ROWS or (data.absorbed and data.groups is None):
        return None
    full = full_model(data)
    if not full.identified:
        return None
    before = two_stage_least_squares(data)
    for rows, way in sorted(_suspects(full), key=_order_of_trial):
        if not _looks_decisive(full, rows, before):
            continue
        after = two_stage_least_squares(data.without(rows))
        after[1] = np.nan_to_num(after[1], nan=np.inf)
        shift = np.abs(after[0] - before[0]) / after[1]
        widening = after[1] / before[1]
        shift_limit = _SHIFT if way or len(rows) == 1 else _SHIFT_OF_SEVERAL
        severity = np.fmax(shift / shift_limit, widening / _WIDENING)
        if severity.max() > 1:
            effect = int(severity.argmax())
            return Influence(rows, way, effect, before[:, effect], after[:, effect])
    return None


def _order_of_trial(suspect: tuple[Rows, str | None]) -> float:
    """Sort suspects by their number of rows, with a cluster between one row and two."""
    rows, way = suspect
    return 1.5 if way else len(rows)


def _suspects(full: FullModel) -> Iterator[tuple[Rows, str | None]]:
    """Yield the sets of rows with the most leverage or influence, each with its way of clustering if it has one."""
    data = full.data
    r = full.x.shape[1]
    weights = np.linalg.pinv(full.fitted).T  # 2SLS is the outcome's sum with these weights
    errors = full.y - full.x @ (full.y @ weights)
    leverage = np.empty(len(data.y))
    influence = np.empty((len(data.y), r))
    for span, block in expand_in_blocks(data, np.column_stack([errors, weights, full.controls, full.instruments])):
        row_errors, row_weights, row_basis = np.split(block, [1, r + 1], axis=1)
        leverage[span] = np.einsum("ik,ik->i", row_basis, row_basis)
        influence[span] = row_weights * row_errors / np.maximum(1 - leverage[span, None], 1e-9)
    # The effect whose influence is the most concentrated stands for all.
    concentration = np.abs(influence).max(0) / np.linalg.norm(influence, axis=0).clip(1e-300)
    influence = influence[:, concentration.argmax()]

    most = int(np.clip(len(data.y) // _ROWS_FOR_EACH, 1, _MOST_ROWS))
    for score in (leverage, influence, -influence):
        top = np.argpartition(-score, most)[:most]
        top = top[np.argsort(-score[top])]
        for count in range(1, most + 1):
            yield np.sort(top[:count]), None
    if data.clusters is None:
        return
    for way, codes in zip(data.clustered, data.clusters.T, strict=True):
        if codes.max() > 1:
            clusters = {np.abs(np.bincount(codes, score)).argmax() for score in (leverage, influence)}
            for cluster in sorted(clusters):
                yield np.flatnonzero(codes == cluster), way


def _looks_decisive(full: FullModel, rows: Rows, before: Float[np.ndarray, "2 endogenous"]) -> bool:
    """Tell from updating formulas whether deleting these rows could move 2SLS far from `before`, or widen it much.

    2SLS follows from the residual cross-products of [x, y] in two regressions: the short one on the controls, and
    the long one on the instruments too.
    """
    r = full.x.shape[1]
    q = full.instruments.shape[1]
    df = full.residual_df - len(rows)
    responses = np.column_stack([full.x, full.y])
    errors = residual(responses, full.instruments)
    deleted = row_expander(full.data, np.hstack([responses, errors, full.controls, full.instruments]))(rows)
    deleted_responses, deleted_errors, deleted_basis = np.split(deleted, [r + 1, 2 * r + 2], axis=1)
    short = responses.T @ responses - _lost_cross_products(deleted_responses, deleted_basis[:, :-q])
    long = errors.T @ errors - _lost_cross_products(deleted_errors, deleted_basis)
    explained = short - long

    f_before = (full.fitted**2).sum(0) / q / ((errors[:, :r] ** 2).sum(0) / full.residual_df).clip(1e-300)
    f_after = np.diag(explained)[:r] / q / (np.diag(long)[:r] / max(df, 1)).clip(1e-300)
    if df < 1 or np.maximum(f_before, f_after).min() < _LEAST_F:
        return False
    if np.linalg.eigvalsh(explained[:r, :r])[0] <= 1e-12:  # the other rows do not identify the effects
        return True

    bread = np.linalg.inv(explained[:r, :r])
    coef = bread @ explained[:r, r]
    combination = np.append(-coef, 1)
    error = np.sqrt(np.diag(bread) * max(combination @ short @ combination, 0) / df) * full.units
    shift = np.abs(coef * full.units - before[0])
    is_far = shift > _SCREEN * np.maximum(_SHIFT * error, before[1])
    is_wider = error > _SCREEN * _WIDENING * before[1]
    return bool((is_far | is_wider).any())


def _lost_cross_products(
    residuals: Float[np.ndarray, "chosen responses"], basis: Float[np.ndarray, "chosen rank"]
) -> Float[np.ndarray, "responses responses"]:
    """Return what deleting some rows takes from a regression's residual cross-products.

    That is eᵀ (I - H)⁺ e, for their residuals e and their block H of the hat matrix.
    """
    axes, singular, _ = np.linalg.svd(basis, full_matrices=False)
    rotated = axes.T @ residuals
    one_less_leverage = 1 - singular**2
    inflation = np.where(one_less_leverage > 1e-10, singular**2 / one_less_leverage.clip(1e-10), 0)
    return residuals.T @ residuals + (rotated.T * inflation) @ rotated
