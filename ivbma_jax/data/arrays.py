"""Build a `Dataset` from bare arrays, without copying large ones."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Real

from ivbma_jax.data import choices
from ivbma_jax.data.blocks import as_matrix, column_names, split_columns
from ivbma_jax.data.checks.clusters import check_clusters, check_ways
from ivbma_jax.data.checks.redundancy import prune
from ivbma_jax.data.checks.values import (
    check_alignment,
    check_exposure,
    check_names,
    check_rows,
    check_values,
    check_weights,
    dropped_note,
)
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.names import Names
from ivbma_jax.data.reduction import reduce_rows, row_blocks
from ivbma_jax.data.rows import as_outcomes
from ivbma_jax.errors import InputError

if TYPE_CHECKING:
    from ivbma_jax.data.frames.values import Categories

VECTORS = ("weights", "exposure")


def from_arrays(
    y: Any,
    X: Any,
    Z: Any,
    W: Any = None,
    *,
    intercept: bool = True,
    weights: Any = None,
    cluster: Any = None,
    robust: bool = False,
    exposure: Any = None,
    families: Mapping[str, Any] | None = None,
) -> Dataset:
    """Check and name the outcomes, endogenous variables, instruments and controls.

    A 1-D array is one column. Series and data frames keep their names, and rows are matched by position.
    Rows with NaN are dropped. W holds no column of ones unless `intercept` is False.
    `cluster` holds labels of any kind: a vector, a list of two, or two columns. So does a response that `families`
    calls multinomial, which becomes a 0/1 column for each category but its base.
    """
    given = {"X": X, "W": W, "Z": Z, "y": y, "weights": weights, "exposure": exposure}
    bases = choices.requested(families)
    coded, unordered = _code_choices(given, bases)
    blocks = _as_matrices(given | coded)
    ways = {} if cluster is None else _read_clusters(cluster, len(blocks[0]))
    cluster_labels = {name: as_given for name, (as_given, _) in ways.items()}
    cluster_categories = {name: categories for name, (_, categories) in ways.items()}
    notes = check_alignment({"y": y} | given | cluster_labels)
    for name, categories in cluster_categories.items():
        from ivbma_jax.data.frames.levels import missing_label_notes  # pandas is slow to import

        notes += missing_label_notes(name, categories, is_grouping=True)
    names = _name_columns(given, blocks)
    check_names(names, intercept)

    labels = (*names.ordered, *(role for role in VECTORS if given[role] is not None))
    complete, missing_counts = _complete_rows(blocks, labels, cluster_categories)
    check_rows(complete, missing_counts)
    index = None if complete.all() else np.flatnonzero(complete)
    if index is not None:
        blocks = [block[index] for block in blocks]
    x, w, z, outcome, weight_column, exposure_column = blocks
    notes += dropped_note(complete, missing_counts) + check_values(blocks, labels)
    weights = None if weights is None else weight_column[:, 0]
    if weights is not None:
        check_weights(weights, "weights")
    check_exposure(exposure_column, "exposure")
    if unordered:
        names, outcome, x, choice_notes = _expand_choices(names, outcome, x, unordered, bases, complete)
        check_names(names, intercept)
        notes += choice_notes
    clusters = {name: categories.take(complete).codes for name, categories in cluster_categories.items()}
    notes += check_clusters(clusters, dict(zip(names.ordered, [*x.T, *w.T, *z.T], strict=False)), weights)

    reduction = reduce_rows([x, w, z, outcome], weights)
    kept_names, redundancy_notes = prune(reduction, names, intercept)
    if kept_names != names:
        w, z = (
            w[:, np.isin(names.controls, kept_names.controls)],
            z[:, np.isin(names.instruments, kept_names.instruments)],
        )
        reduction = reduce_rows([x, w, z, outcome], weights)
    return Dataset(
        y=as_outcomes(outcome),
        x=x,
        z=z,
        w=w,
        names=kept_names,
        intercept=bool(intercept),
        reduction=reduction,
        weights=weights,
        dropped=len(complete) - len(outcome),
        index=index,
        notes=(*notes, *redundancy_notes),
        clusters=np.column_stack(list(clusters.values())) if clusters else None,
        clustered=tuple(clusters),
        robust=bool(robust),
        given=None if kept_names == names else names,
        exposure=None if exposure is None else exposure_column[:, 0],
    )


def _code_choices(given: Mapping[str, Any], bases: choices.Bases) -> tuple[dict[str, Any], dict[str, "Categories"]]:
    """Replace multinomial labels in y and X by numbers. Also return those responses' categories, by name."""
    coded = {}
    unordered: dict[str, Any] = {}
    for role in (role for role in ("y", "X") if bases and given[role] is not None):
        from ivbma_jax.data.frames.values import Categories, as_numbers, as_series

        columns = split_columns(given[role])
        numbered = Names.numbered(len(columns), 0, 0, max(len(columns), 1))
        labels = column_names(given[role], numbered.outcomes if role == "y" else numbered.endogenous)
        series = {name: as_series(column, name) for name, column in zip(labels, columns, strict=False)}
        numeric = {
            name: column.to_numpy(float, na_value=np.nan) for name, column in series.items() if _is_numeric(column)
        }
        found = {name: Categories.of(series[name]) for name in choices.to_expand(labels, bases, numeric.get)}
        if found:
            parts = [choices.codes(found[name]) if name in found else as_numbers(series[name], name) for name in labels]
            coded[role] = np.column_stack(parts)
        unordered |= found
    return coded, unordered


def _is_numeric(series: Any) -> bool:
    return series.infer_objects().dtype.kind in "biuf"


def _expand_choices(
    names: Names,
    y: Real[np.ndarray, "rows outcomes"],
    x: Real[np.ndarray, "rows endogenous"],
    unordered: Mapping[str, "Categories"],
    bases: choices.Bases,
    complete: Bool[np.ndarray, " all_rows"],
) -> tuple[Names, Real[np.ndarray, "rows _"], Real[np.ndarray, "rows _"], list[str]]:
    """Put each multinomial response's 0/1 columns in its place. Return the names, y, X and any notes."""
    found = {name: choices.choose(name, values, complete, bases[name]) for name, values in unordered.items()}
    names = replace(names, choices=tuple(choice for choice, _ in found.values()))
    columns = {name: choices.indicators(unordered[name].take(complete), choice) for name, (choice, _) in found.items()}

    def expand(block: Real[np.ndarray, "rows _"], variables: Sequence[str]) -> tuple[np.ndarray, tuple[str, ...]]:
        parts = [columns.get(name, column) for name, column in zip(variables, block.T, strict=True)]
        return np.column_stack(parts), tuple(column for name in variables for column in names.columns_of(name))

    y, outcomes = expand(y, names.outcomes)
    x, endogenous = expand(x, names.endogenous)
    terms = tuple((name, names.columns_of(name)) for name in names.endogenous if name in found)
    names = replace(names, outcome=outcomes[0], further_outcomes=outcomes[1:], endogenous=endogenous, terms=terms)
    return names, y, x, [note for _, notes in found.values() for note in notes]


def _as_matrices(given: Mapping[str, Any]) -> list[Real[np.ndarray, "rows _"]]:
    """Make a matrix of each role's array, with no columns for a role that is not given."""
    arrays = {role: as_matrix(value, role) for role, value in given.items() if value is not None}
    if "y" not in arrays or not arrays["y"].shape[1]:
        raise InputError(f"y {'has no columns' if 'y' in arrays else 'is None'}. Give the outcome.")
    rows = len(arrays["y"])
    for role in given:
        if role not in arrays or (role not in ("y", *VECTORS) and arrays[role].size == 0):
            arrays[role] = np.empty((rows, 0))
        elif len(arrays[role]) != rows:
            raise InputError(f"{role} has {len(arrays[role])} rows and y has {rows}. Give them the same rows.")
        elif role in VECTORS and arrays[role].shape[1] != 1:
            raise InputError(f"{role} has {arrays[role].shape[1]} columns. Give it one.")
    return [arrays[role] for role in given]


def _name_columns(given: Mapping[str, Any], blocks: list[Real[np.ndarray, "rows _"]]) -> Names:
    """Name the columns as their frames and series do, or else by number."""
    endogenous, controls, instruments, outcomes = (block.shape[1] for block in blocks[:4])
    numbered = Names.numbered(endogenous, instruments, controls, outcomes)
    outcome, *further = column_names(given["y"], numbered.outcomes)
    return Names(
        outcome,
        column_names(given["X"], numbered.endogenous),
        column_names(given["Z"], numbered.instruments),
        column_names(given["W"], numbered.controls),
        further_outcomes=tuple(further),
    )


def _read_clusters(cluster: Any, rows: int) -> dict[str, tuple[Any, "Categories"]]:
    """Return each way of clustering under its name, both as it was given and as categories."""
    from ivbma_jax.data.frames.values import Categories, as_series

    if hasattr(cluster, "columns"):
        ways = [cluster[name] for name in cluster.columns]
    elif isinstance(cluster, list | tuple) and len(cluster) != rows and all(np.ndim(way) == 1 for way in cluster):
        ways = list(cluster)
    elif np.ndim(cluster) == 0:
        raise InputError(f"cluster is {cluster!r}. With arrays, give a label for each row.")
    else:
        ways = list(np.asarray(cluster).T) if np.ndim(cluster) == 2 else [cluster]
    check_ways(len(ways))
    defaults = ["cluster"] if len(ways) == 1 else ["cluster1", "cluster2"]
    names = [column_names(way, (default,))[0] for way, default in zip(ways, defaults, strict=False)]
    named = dict(zip(names if len(set(names)) == len(ways) else defaults, ways, strict=False))
    for name, way in named.items():
        if len(way) != rows:
            raise InputError(f"The clusters {name!r} have {len(way)} rows and y has {rows}. Give them the same rows.")
    return {name: (way, Categories.of(as_series(way, name))) for name, way in named.items()}


def _complete_rows(
    blocks: list[Real[np.ndarray, "rows _"]], labels: tuple[str, ...], clusters: Mapping[str, "Categories"]
) -> tuple[Bool[np.ndarray, " rows"], dict[str, int]]:
    """Find the rows that lack nothing, and count each column's missing values."""
    complete, counts = np.ones(len(blocks[0]), bool), np.zeros(len(labels), int)
    for span, block in row_blocks(blocks):
        gaps = np.isnan(block)
        if gaps.any():
            complete[span] = ~gaps.any(axis=1)
            counts += gaps.sum(axis=0)
    absent = dict(zip(labels, counts.tolist(), strict=True))
    for name, way in clusters.items():
        complete = complete & (way.codes >= 0)
        absent[name] = int((way.codes < 0).sum())
    return complete, absent
