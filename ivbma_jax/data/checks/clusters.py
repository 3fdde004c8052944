"""Check the clusters of rows, and note what makes inference from them unreliable."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Int, Real

from ivbma_jax.data.checks.values import listing
from ivbma_jax.errors import InputError

FEW_CLUSTERS = 30
DOMINANT_SHARE = 0.2


def check_ways(count: int) -> None:
    """Refuse clustering in more than two ways."""
    if count > 2:
        raise InputError(f"cluster has {count} columns, and errors are clustered in one or two ways. Give fewer.")


def singletons(groups: Sequence[Int[np.ndarray, " rows"]], rows: int) -> Bool[np.ndarray, " rows"]:
    """Mark the rows that are alone in a level of an absorbed factor, or are left alone once such rows are set aside.

    Their own effects fit them exactly, so they say nothing of the coefficients or of the errors.
    """
    found = np.zeros(rows, bool)
    while True:
        before = found.sum()
        for codes in groups:
            found |= np.bincount(codes, ~found)[codes] == 1
        if found.sum() == before:
            return found


def check_clusters(
    clusters: Mapping[str, Int[np.ndarray, " rows"]],
    regressors: Mapping[str, Real[np.ndarray, " rows"]],
    weights: Real[np.ndarray, " rows"] | None,
    groups: Sequence[Int[np.ndarray, " rows"]] = (),
) -> list[str]:
    """Refuse a single cluster, and return notes on clusters that are too few or too unequal.

    Args:
        clusters: each row's cluster, for each way of clustering.
        regressors: the columns as they were before any fixed effects were removed.
        weights: the rows' weights, if there are any.
        groups: each row's level of each absorbed factor.
    """
    notes = []
    for name, codes in clusters.items():
        is_counted = ~singletons(groups, len(codes))
        sizes = np.bincount(codes, is_counted if weights is None else is_counted * weights)
        shares = sizes[sizes > 0] / sizes.sum()
        uncounted = len(sizes) - len(shares)
        besides = f", besides {uncounted:,} of singletons, which their own effects fit exactly" if uncounted else ""
        if not len(shares):  # which absorbing refuses
            continue
        if len(shares) == 1:
            raise InputError(
                f"{name!r} puts every row in one cluster{besides}, so the variation between clusters is unknown. "
                "Cluster on a finer column, or use robust=True."
            )
        if len(shares) < FEW_CLUSTERS:
            notes.append(
                f"{name!r} has only {len(shares)} clusters{besides}. With fewer than {FEW_CLUSTERS}, expect "
                "intervals that are too narrow and inclusion probabilities that are too sure."
            )
        if shares.max() > max(DOMINANT_SHARE, 2 / len(shares)):
            notes.append(
                f"One cluster of {name!r} holds {shares.max():.0%} of the {'rows' if weights is None else 'weight'}. "
                "Expect intervals of unreliable width, and compare a fit without that cluster."
            )
        if confined := _varying_in_few_clusters(codes, regressors, groups):
            notes.append(
                f"{listing(confined)} var{'ies' if len(confined) == 1 else 'y'} in only one or two clusters of "
                f"{name!r}, which cannot show how uncertain a coefficient is. Expect intervals that are too narrow "
                "for whatever rests on that variation."
            )
    return notes


def _varying_in_few_clusters(
    codes: Int[np.ndarray, " rows"],
    columns: Mapping[str, Real[np.ndarray, " rows"]],
    groups: Sequence[Int[np.ndarray, " rows"]],
) -> list[str]:
    """Name the columns that, outside two clusters, are constant overall or within an absorbed factor's levels."""
    probes = _one_row_of_each(codes)[:5]
    if len(probes) < 5:
        return []
    peers = [_one_row_of_each(group)[group] for group in groups]

    def is_confined(column: Real[np.ndarray, " rows"]) -> bool:
        # Three of any five clusters would hold the constant, so it is their median.
        usual = np.sort(column[probes])[2]
        baselines = [column[peer] for peer in peers]
        if (column[probes] == usual).sum() >= 3:
            baselines.append(usual)
        counts = (np.count_nonzero(np.bincount(codes[column != baseline])) for baseline in baselines)
        return min(counts, default=0) in (1, 2)

    return [name for name, column in columns.items() if is_confined(column)]


def _one_row_of_each(codes: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " levels"]:
    """Return the position of one row for each level."""
    rows = np.empty(codes.max() + 1, int)
    rows[codes] = np.arange(len(codes))
    return rows
