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
from ivbma_jax.analysis.classical.sandwich import row_source, rows_of
from ivbma_jax.data.dataset import Dataset

Rows = Int[np.ndarray, " chosen"]

_MOST_ROWS, _ROWS_FOR_EACH = 5, 100  # "a few" is at most five, and at most one in a hundred
_SHIFT, _SHIFT_OF_SEVERAL = 2.0, 3.0  # in standard errors without the rows; the worst few of many always move it
_WIDENING = 3.0  # the factor by which the standard error grows without them
_SCREEN = 0.7  # of either limit, for the updating formulas, which ignore fixed effects and unequal variances
_LEAST_F = 10  # with weaker instruments any row can move the estimate, and another warning says so


class Influence(NamedTuple):
    """Some rows, and what one effect's estimate and standard error are with and without them.

    Attributes:
        way: the way of clustering, if the rows are one cluster.
    """

    rows: Rows
    way: str | None
    effect: int
    with_rows: Float[np.ndarray, " 2"]
    without_rows: Float[np.ndarray, " 2"]


def decisive_rows(data: Dataset) -> Influence | None:
    """A row, or else a cluster, or else the fewest rows, without which an effect moves far or loses its precision."""
    if data.reduction.count <= len(data.names.columns) + 2 * _MOST_ROWS or (data.absorbed and data.groups is None):
        return None
    if not (full := full_model(data)).identified:
        return None
    before = two_stage_least_squares(data)
    for rows, way in sorted(_suspects(full), key=lambda suspect: 1.5 if suspect[1] else len(suspect[0])):
        if not _looks_decisive(full, rows, before):
            continue
        after = two_stage_least_squares(data.without(rows))
        after[1] = np.nan_to_num(after[1], nan=np.inf)
        limit = _SHIFT if way or len(rows) == 1 else _SHIFT_OF_SEVERAL
        scores = np.fmax(np.abs(after[0] - before[0]) / after[1] / limit, after[1] / before[1] / _WIDENING)
        if scores.max() > 1:
            return Influence(rows, way, effect := int(scores.argmax()), before[:, effect], after[:, effect])
    return None


def _suspects(full: FullModel) -> Iterator[tuple[Rows, str | None]]:
    data, r = full.data, full.x.shape[1]
    weights = np.linalg.pinv(full.fitted).T
    vectors = np.column_stack([full.y - full.x @ (full.y @ weights), weights, full.controls, full.instruments])
    leverage, influence = np.empty(len(data.y)), np.empty((len(data.y), r))
    for span, block in rows_of(data, vectors):
        leverage[span] = np.einsum("ik,ik->i", block[:, r + 1 :], block[:, r + 1 :])
        influence[span] = block[:, 1 : r + 1] * block[:, :1] / np.maximum(1 - leverage[span, None], 1e-9)
    # The effect whose influence is the most concentrated stands for all.
    influence = influence[:, (np.abs(influence).max(0) / np.linalg.norm(influence, axis=0).clip(1e-300)).argmax()]

    most = int(np.clip(len(data.y) // _ROWS_FOR_EACH, 1, _MOST_ROWS))
    for score in (leverage, influence, -influence):
        top = np.argpartition(-score, most)[:most]
        top = top[np.argsort(-score[top])]
        yield from ((np.sort(top[:count]), None) for count in range(1, most + 1))
    for way, codes in zip(data.clustered, [] if data.clusters is None else data.clusters.T, strict=True):
        if codes.max() > 1:
            chosen = {np.abs(np.bincount(codes, score)).argmax() for score in (leverage, influence)}
            yield from ((np.flatnonzero(codes == code), way) for code in sorted(chosen))


def _looks_decisive(full: FullModel, rows: Rows, before: Float[np.ndarray, "2 endogenous"]) -> bool:
    """By 2SLS without the rows, from the residual sums of squares of [x, y] with and without the instruments."""
    (r, q), responses = (full.x.shape[1], full.instruments.shape[1]), np.column_stack([full.x, full.y])
    errors, df = residual(responses, full.instruments), full.residual_df - len(rows)
    own = row_source(full.data, np.hstack([responses, errors, full.controls, full.instruments]))(rows)
    own_responses, own_errors, basis = np.split(own, [r + 1, 2 * r + 2], axis=1)
    short = responses.T @ responses - _removed(own_responses, basis[:, :-q])
    long = errors.T @ errors - _removed(own_errors, basis)
    explained = short - long
    f_before = (full.fitted**2).sum(0) / q / ((errors[:, :r] ** 2).sum(0) / full.residual_df).clip(1e-300)
    f_after = np.diag(explained)[:r] / q / (np.diag(long)[:r] / max(df, 1)).clip(1e-300)
    if df < 1 or np.maximum(f_before, f_after).min() < _LEAST_F:
        return False
    if np.linalg.eigvalsh(explained[:r, :r])[0] <= 1e-12:
        return True
    bread = np.linalg.inv(explained[:r, :r])
    coef = bread @ explained[:r, r]
    combination = np.append(-coef, 1)
    error = np.sqrt(np.diag(bread) * max(combination @ short @ combination, 0) / df) * full.units
    shift = np.abs(coef * full.units - before[0])
    is_far = shift > _SCREEN * np.maximum(_SHIFT * error, before[1])
    return bool((is_far | (error > _SCREEN * _WIDENING * before[1])).any())


def _removed(residuals: Float[np.ndarray, "chosen responses"], basis: Float[np.ndarray, "chosen rank"]) -> np.ndarray:
    """What deleting some rows takes from a regression's residual cross-products: eᵀ (I - H)⁺ e, for their own H."""
    axes, singular, _ = np.linalg.svd(basis, full_matrices=False)
    along, left = axes.T @ residuals, 1 - singular**2
    return residuals.T @ residuals + (along.T * np.where(left > 1e-10, singular**2 / left.clip(1e-10), 0)) @ along
