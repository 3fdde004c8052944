"""The arguments `at` and `by` of an average effect: the values that variables are set to, and the groups of rows."""

import itertools
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from ivbma_jax.analysis.margins.changes import constant
from ivbma_jax.analysis.margins.regressors import Regressors, is_variable
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.frames.values import Categories, Column, as_series, label
from ivbma_jax.errors import InputError, nearest

_MOST_GROUPS = 1_000

Key = dict[str, Any]  # the outer levels of a table's index, by name


def settings(regressors: Regressors, at: Any) -> Iterator[tuple[Key, dict[str, Column]]]:
    """Yield each combination of the values in `at`, as columns. Its key has those that were given in a list."""
    if not isinstance(at, Mapping | None):
        raise InputError(f"at maps variables to values, as in {{'age': 40}} or {{'age': [30, 50]}}; got {at!r}.")
    at, known = at or {}, _known(regressors)
    for name in at:
        if name not in known:
            raise InputError(
                f"at names {name!r}, which is no variable of the outcome's equation. {nearest(str(name), known)}"
            )
    listed = {name: list(given) for name, given in at.items() if pd.api.types.is_list_like(given)}
    if empty := [name for name, values in listed.items() if not values]:
        raise InputError(f"at gives no value for {empty[0]!r}. Give at least one.")
    for combination in itertools.product(*listed.values()):
        key = dict(zip(listed, combination, strict=True))
        chosen = {**at, **key}
        yield key, {known[name]: _column(regressors.variables[known[name]], name, chosen[name]) for name in chosen}


def _column(fitted: Column, name: str, value: Any) -> Column:
    """Check a variable's value, and repeat it for every row."""
    if isinstance(fitted, Categories):
        if label(value) not in fitted.levels:
            raise InputError(f"{name!r} has no level {value!r}. {nearest(label(value), fitted.levels)}")
        return constant(fitted, label(value))
    if not isinstance(value, Real | np.bool_) or not np.isfinite(float(value)):
        raise InputError(f"at gives {name!r} the value {value!r}. Give it a finite number, or a list of them.")
    return np.full(len(fitted), float(value))


def groups(regressors: Regressors, data: Dataset, by: Any) -> list[tuple[Key, Int[np.ndarray, " group"]]]:
    """Divide the fitted rows by names of variables or absorbed factors, or by a label for each row."""
    if by is None:
        return [({}, np.arange(len(data.y)))]
    if isinstance(by, str) or (isinstance(by, list | tuple) and len(by) < len(data.y)):
        labels = {name: _named(regressors, data, name) for name in map(str, [by] if isinstance(by, str) else by)}
    else:
        labels = {str(getattr(by, "name", None) or "group"): _given(data, by)}
    if not labels:
        return groups(regressors, data, None)
    frame = pd.DataFrame(labels)
    if (gaps := frame.isna().any()).any():
        raise InputError(f"by has no label for some fitted rows in {gaps.idxmax()!r}. Give each row one.")
    grouped = frame.groupby(list(labels), observed=True)
    if grouped.ngroups > min(_MOST_GROUPS, len(frame) - 1):
        raise InputError(
            f"by makes {grouped.ngroups:,} groups of {len(frame):,} rows, which is too many. For a continuous "
            "variable, give at= a list of its values, or give by= a label for each row, as pandas.qcut makes."
        )
    return [(dict(zip(labels, key, strict=True)), rows.index.to_numpy()) for key, rows in grouped]


def _named(regressors: Regressors, data: Dataset, name: str) -> Any:
    """Return the fitted rows' values of a variable, a panel's unit or an absorbed factor."""
    columns = {**regressors.variables, **{text: regressors.variables[key] for text, key in _known(regressors).items()}}
    if data.encoding is not None and data.groups is not None:
        for (factor, levels), codes in zip(data.encoding.absorbed.items(), data.groups.T, strict=True):
            columns.setdefault(factor, Categories(codes, tuple(levels)))
    if name not in columns:
        raise InputError(
            f"by names {name!r}, which the fit does not hold. {nearest(name, columns)} For any other column, pass its "
            f"values, as in by=data[{name!r}]."
        )
    column = columns[name]
    if not isinstance(column, Categories):
        return column.astype(int) if (column == np.round(column)).all() and np.abs(column).max() < 2**53 else column
    if all(level.isdecimal() and level == str(int(level)) for level in column.levels):  # as they were given
        return pd.Categorical.from_codes(column.codes, [*map(int, column.levels)])
    return pd.Categorical.from_codes(column.codes, column.levels)


def _given(data: Dataset, by: Any) -> Any:
    """Return the fitted rows' labels, from labels for those or for all the rows that the fit was given."""
    series = as_series(by, "by")
    if data.index is not None and len(series) == len(data.y) + data.dropped:
        series = series.iloc[data.index]
    if len(series) != len(data.y):
        raise InputError(f"by has {len(series):,} labels, and the data had {len(data.y) + data.dropped:,} rows.")
    return series.array


def _known(regressors: Regressors) -> dict[str, str]:
    """Map each name by which a variable of the outcome's equation goes to the variable."""
    factors = regressors.factors.values()
    known = {source: source for factor in factors for source in factor.sources}
    return {factor.name: factor.sources[0] for factor in factors if is_variable(factor)} | known
