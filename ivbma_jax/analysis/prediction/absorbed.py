"""The posterior of absorbed effects, whether the chains drew them or they were integrated out."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ivbma_jax.analysis.memo import memoise
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.likelihood.approximation.layer import Approximated
from ivbma_jax.likelihood.layers.reporting import Draws
from ivbma_jax.run.posterior import Posterior

Groups = Int[np.ndarray, "rows factors"]


def are_drawn(posterior: Posterior) -> bool:
    """Tell whether the chains drew the absorbed effects, and did not integrate them out."""
    return any(layer.absorbs for layer in posterior.model.likelihood.layers)


def drawn_effects(
    posterior: Posterior, draws: Int[np.ndarray, " draws"], groups: Groups
) -> Float[np.ndarray, "equations draws rows"]:
    """Return the sum of each row's absorbed effects under each of these draws.

    A draw records a few consecutive levels. For any other, it borrows from a draw that has it or from a chain's last
    state. The regressors are demeaned, so the effects depend little on the coefficients that they are then paired with.
    """
    recorded = _recorded_effects(posterior)
    levels_by_draw = posterior.pooled("effect_levels")
    total_draws, per_draw = levels_by_draw.shape
    total = np.zeros(1)
    for level in (groups + _first_levels(posterior.data)).T:
        position = (level - levels_by_draw[draws, :1]) % len(recorded.counts)
        in_this_draw = draws[:, None] * per_draw + position
        borrowed = recorded.order[recorded.starts[level] + draws[:, None] * recorded.counts[level] // total_draws]
        total = total + recorded.values[np.where(position < per_draw, in_this_draw, borrowed)]
    return np.moveaxis(total, -1, 0)


def count_effects(posterior: Posterior, draws: Draws, groups: Groups) -> Float[np.ndarray, "draws rows"]:
    """Return the sum of each row's effects on a count, as its quasi-likelihood estimates them at each draw's index.

    That index is X (β + φ) + W γ - [W, Z] λ φ. The effects follow it to first order.
    """
    (layer,) = posterior.model.likelihood.data_layers
    assert isinstance(layer, Approximated) and layer.effects is not None
    cov, outcome = draws["error_cov"], draws["outcome_coef"]
    endogeneity = np.linalg.solve(cov[:, 1:, 1:], cov[:, 1:, :1])
    coef = np.hstack([endogeneity[..., 0], -(endogeneity * draws["first_stage_coef"]).sum(1)])
    coef[:, : outcome.shape[1]] += outcome
    by_row = np.asarray(layer.effects)[groups + _first_levels(posterior.data)].sum(1)
    return by_row[:, 0] - coef @ by_row[:, 1:].T


def leverage(data: Dataset, groups: Groups | None) -> Float[np.ndarray, " #rows"] | float:
    """Return the variance of a row's estimated effects, as a multiple of the error's variance.

    It is exact for one factor or a balanced panel. Without `groups`, it is the average over the rows.
    """
    if groups is None or data.groups is None:
        return data.absorbed_rank / data.reduction.weight
    each = [1 / np.bincount(fitted, data.weights)[new] for fitted, new in zip(data.groups.T, groups.T, strict=True)]
    redundant = (data.groups.max(0) + 1).sum() - data.absorbed_rank
    return np.maximum(np.sum(each, 0) - redundant / data.reduction.weight, np.max(each, 0))


def _first_levels(data: Dataset) -> Int[np.ndarray, " factors"]:
    """Return where each factor's levels begin, when all the factors' levels are numbered in one run."""
    assert data.groups is not None
    sizes = data.groups.max(0) + 1
    return np.cumsum(sizes) - sizes


class _RecordedEffects(NamedTuple):
    """Every value of an absorbed effect that a fit holds.

    Attributes:
        values: those of the draws, and then those of the chains' last states.
        order: the positions in `values`, sorted by level.
        starts: where each level begins in `order`.
        counts: how many values each level has.
    """

    values: Float[np.ndarray, "records equations"]
    order: Int[np.ndarray, " records"]
    starts: Int[np.ndarray, " levels"]
    counts: Int[np.ndarray, " levels"]


@memoise
def _recorded_effects(posterior: Posterior) -> _RecordedEffects:
    """Gather the recorded effects, and index them by level."""
    last_states = posterior.position[1]["effects_totals"]
    chains, all_levels, equations = last_states.shape
    values = np.concatenate([part.reshape(-1, equations) for part in (posterior.pooled("effect_sample"), last_states)])
    levels = np.append(posterior.pooled("effect_levels"), np.tile(np.arange(all_levels), chains))
    counts = np.bincount(levels)
    return _RecordedEffects(values, np.argsort(levels, kind="stable"), np.cumsum(counts) - counts, counts)
