"""Which rows each refit of a cross-validation goes without."""

import numpy as np
from jaxtyping import Int

from ivbma_jax.data.dataset import Dataset
from ivbma_jax.errors import InputError
from ivbma_jax.options import whole_number

_MOST_FOLDS = 5000

Rows = Int[np.ndarray, " rows"]


def assign_folds(data: Dataset, folds: int | None, seed: int) -> Rows:
    """Deal the rows, or their clusters, into folds at random. If `folds` is None, each is a fold."""
    if len(data.clustered) > 1:
        raise InputError(
            "cross_validate is not supported with two ways of clustering: no fold is then independent of the others. "
            "Validate a fit that is clustered in one way."
        )
    units = np.arange(len(data.y)) if data.clusters is None else data.clusters[:, 0]
    count = int(units.max()) + 1
    if folds is not None:
        of_unit = np.random.default_rng(seed).permutation(count) % whole_number(
            "folds", folds, 2, min(count, _MOST_FOLDS)
        )
    elif count > _MOST_FOLDS:
        raise InputError(f"Leave-one-out would take {count:,} refits, and the limit is {_MOST_FOLDS:,}. Pass folds=10.")
    else:
        of_unit = np.arange(count)
    _check_levels(data, of_unit[units])
    return of_unit[units]


def left_out(data: Dataset, fold: Rows, same_shape: bool, seed: int) -> list[Rows]:
    """List the rows that each refit goes without. Those are its fold's, unless the refits need the `same_shape`.

    A likelihood that reads the rows is compiled for their number, and for the number of fixed effects. So a level that
    lies wholly in the fold keeps one row, which could not have been scored anyway. The refit of a smaller fold then
    goes without a few other rows too, chosen at random.
    """
    folds = [np.flatnonzero(fold == number) for number in range(fold.max() + 1)]
    if not same_shape:
        return folds
    folds = [np.setdiff1d(rows, _one_of_each_level(data, rows)) for rows in folds]
    size, random = max(map(len, folds)), np.random.default_rng(seed)

    def enlarged(number: int, rows: Rows) -> Rows:
        spare = np.setdiff1d(np.flatnonzero(fold != number), _one_of_each_level(data, np.flatnonzero(fold == number)))
        return np.union1d(rows, random.permutation(spare)[: size - len(rows)])

    return [enlarged(number, rows) if len(rows) < size else rows for number, rows in enumerate(folds)]


def _one_of_each_level(data: Dataset, avoided: Rows) -> Rows:
    """Choose a row from each level of each absorbed factor, and one of the `avoided` only if there is no other."""
    if data.groups is None:
        return avoided[:0]
    order = np.append(np.delete(np.arange(len(data.y)), avoided), avoided)
    return np.concatenate([order[np.unique(levels[order], return_index=True)[1]] for levels in data.groups.T])


def _check_levels(data: Dataset, fold: Rows) -> None:
    """Refuse folds that leave no held-out row with a known fixed effect."""
    if data.groups is None:
        return
    for name, levels in zip(data.absorbed, data.groups.T, strict=True):
        pairs_of_level_and_fold = np.unique(levels * (fold.max() + 1) + fold)
        if len(pairs_of_level_and_fold) == levels.max() + 1:
            raise InputError(
                f"Each level of {name!r} lies within one fold, as when it is both absorbed and clustered, so no "
                "held-out row has a known fixed effect. Validate a fit without cluster."
            )
