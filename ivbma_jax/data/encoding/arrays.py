"""Encode new rows for a fit to arrays: columns under their names, or whole blocks under "y", "X", "Z" and "W"."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Real

from ivbma_jax.data.blocks import as_matrix, column_names, split_columns
from ivbma_jax.data.checks.values import check_exposure
from ivbma_jax.data.choices import indicators
from ivbma_jax.data.frames.frame import Frame
from ivbma_jax.data.frames.values import Categories, as_numbers, as_series
from ivbma_jax.data.names import Names
from ivbma_jax.data.rows import Rows, split_roles
from ivbma_jax.errors import InputError

Columns = dict[str, Real[np.ndarray, " rows"]]


def encode_arrays(data: Any, names: Names, given: Names, extras: Sequence[str]) -> Rows:
    """Put new data into a fit's columns, as `Dataset.encode` describes.

    Args:
        data: the new rows.
        names: the fit's columns.
        given: the columns as they were given to the fit, which is what a whole block must hold.
        extras: "weights" and "exposure", if the fit has them.
    """
    frame = Frame(data)
    roles = {"Z": given.instruments, "W": given.controls, "X": given.endogenous, "y": given.outcomes}
    roles = {role: given.responses(labels) for role, labels in roles.items()} | {name: (name,) for name in extras}
    columns: Columns = {}
    for role, labels in roles.items():
        is_block = isinstance(data, Mapping) and data.get(role) is not None
        if labels and is_block and (role not in given.responses(given.columns) or labels == (role,)):
            # A fit that was cut to some of its outcomes takes a y with either those or all.
            outcomes = names.responses(names.outcomes)
            has_only_these_outcomes = role == "y" and len(split_columns(data[role])) == len(outcomes)
            columns |= _encode_block(data[role], role, outcomes if has_only_these_outcomes else labels, given)
        else:
            for name in filter(frame.find, labels):
                columns |= _encode_variable(frame.series(name), name, given)
    frame.check_used()

    rows = len(next(iter(columns.values()))) if columns else len(frame)
    for name, column in columns.items():
        if len(column) != rows:
            raise InputError(f"{name!r} has {len(column)} rows and others have {rows}. Give them all the same.")
        if np.isinf(column).any():
            raise InputError(f"{name!r} is infinite in the new data. Correct or remove those rows.")
    extra = {name: columns[name] for name in extras if name in columns}
    if "exposure" in extra:
        check_exposure(extra["exposure"], "exposure")
    matrix = np.column_stack([columns.get(name, np.full(rows, np.nan)) for name in names.ordered])
    arrays = split_roles(matrix.astype(float), names)
    return Rows(
        **arrays,
        offset=np.zeros(arrays["y"].shape),
        weights=extra.get("weights"),
        missing=names.responses(name for name in (*names.columns, *extras) if name not in columns),
        index=pd.RangeIndex(rows) if frame.index is None else frame.index,
        exposure=extra.get("exposure"),
    )


def _encode_block(value: Any, role: str, labels: tuple[str, ...], names: Names) -> Columns:
    """Split one role's array into columns: by name if it has the fit's names, and otherwise by position."""
    has_labels = any(names.columns_of(name) != (name,) for name in labels)
    parts = split_columns(value) if has_labels else list(as_matrix(value, role).T)
    if len(parts) != len(labels):
        raise InputError(f"{role} has {len(parts)} column(s). Give it {len(labels)}, as in the fit.")
    order = column_names(value, labels)
    columns: Columns = {}
    for name, part in zip(order if set(order) == set(labels) else labels, parts, strict=True):
        columns |= _encode_variable(as_series(part, name), name, names) if has_labels else {name: part}
    return columns


def _encode_variable(series: pd.Series, name: str, names: Names) -> Columns:
    """Return a variable's one column, or a multinomial response's several."""
    for choice in names.choices:
        response, _, columns = choice
        if response == name:
            return dict(zip(columns, indicators(Categories.of(series), choice).T, strict=True))
    return {name: as_numbers(series, name)}
