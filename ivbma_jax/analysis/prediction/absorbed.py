"""The posterior of absorbed effects, whether the chains drew them or they were integrated out."""

import numpy as np
from jaxtyping import Float, Int

from ivbma_jax.analysis.memo import memoise
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.run.posterior import Posterior

Groups = Int[np.ndarray, "rows factors"]


def are_drawn(posterior: Posterior) -> bool:
    return any(layer.absorbs for layer in posterior.model.likelihood.layers)


def drawn_effects(
    posterior: Posterior, draws: Int[np.ndarray, " draws"], groups: Groups
) -> Float[np.ndarray, "equations draws rows"]:
    """The sum of each row's effects.

    A draw records a few levels. For any other, it borrows from a draw that has it or from a chain's last state.
    The regressors are demeaned, so the effects depend little on the coefficients that they are then paired with.
    """
    values, order, starts, counts = _pool(posterior)
    levels = posterior.pooled("effect_levels")
    kept, total = levels.shape[1], np.zeros(1)
    for level in (groups + _first_levels(posterior.data)).T:
        place = (level - levels[draws, :1]) % len(counts)
        borrowed = order[starts[level] + draws[:, None] * counts[level] // len(levels)]
        total = total + values[np.where(place < kept, draws[:, None] * kept + place, borrowed)]
    return np.moveaxis(total, -1, 0)


def leverage(data: Dataset, groups: Groups | None) -> Float[np.ndarray, " #rows"] | float:
    """The variance of a row's estimated effects, over the error's.

    It is exact for one factor or a balanced panel. Without `groups`, it is the average over the rows.
    """
    if groups is None or data.groups is None:
        return data.absorbed_rank / data.reduction.weight
    each = [1 / np.bincount(fitted, data.weights)[new] for fitted, new in zip(data.groups.T, groups.T, strict=True)]
    redundant = (data.groups.max(0) + 1).sum() - data.absorbed_rank
    return np.maximum(np.sum(each, 0) - redundant / data.reduction.weight, np.max(each, 0))


def _first_levels(data: Dataset) -> Int[np.ndarray, " factors"]:
    assert data.groups is not None
    sizes = data.groups.max(0) + 1
    return np.cumsum(sizes) - sizes


@memoise
def _pool(posterior: Posterior) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Every value on record, their order by level, and where each level's begin and how many there are."""
    last, sample = posterior.position[1]["effects_totals"], posterior.pooled("effect_sample")
    values = np.concatenate([part.reshape(-1, last.shape[-1]) for part in (sample, last)])
    levels = np.append(posterior.pooled("effect_levels"), np.tile(np.arange(last.shape[1]), len(last)))
    counts = np.bincount(levels)
    return values, np.argsort(levels, kind="stable"), np.cumsum(counts) - counts, counts
