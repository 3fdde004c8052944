"""The user's columns, whatever holds them, as numbers or categories."""

import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ivbma_jax.errors import InputError, nearest

TRUTH = {"true": 1.0, "false": 0.0}


def fold(name: str) -> str:
    """A name without the differences that people do not see: padding, case and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def label(level: Any) -> str:
    """A category's level as text, the same for 3, 3.0 and " 3", and for any spacing between words."""
    if isinstance(level, float | np.floating) and float(level).is_integer():
        level = int(level)
    return " ".join(unicodedata.normalize("NFC", str(level)).split())


class Categories(NamedTuple):
    """A categorical column: each row's position in `levels`, or -1 where it is missing."""

    codes: Int[np.ndarray, " rows"]
    levels: tuple[str, ...]

    @classmethod
    def of(cls, values: Any) -> "Categories":
        """Levels are sorted, unless a pandas categorical declares their order."""
        categorical = pd.Categorical(values)
        labels = [label(level) for level in categorical.categories]
        levels = [level for level in dict.fromkeys(labels) if level]
        declared = isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)
        if not declared and categorical.categories.inferred_type == "string":
            levels.sort()
        return cls(_positions(labels, levels)[categorical.codes], tuple(levels))

    def take(self, rows: Bool[np.ndarray, " rows"]) -> "Categories":
        """The chosen rows, with only the levels that occur in them. None of them may be missing."""
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        return Categories(codes, tuple(self.levels[code] for code in used))

    def recode(self, levels: Sequence[str], name: str) -> "Categories":
        """The same values as positions in other levels, which must cover them."""
        codes = _positions(self.levels, levels)[self.codes]
        unseen = self.codes[(codes < 0) & (self.codes >= 0)]
        if unseen.size:
            level = self.levels[unseen[0]]
            raise InputError(
                f"{name!r} has the level {level!r}, which the model does not know. "
                f"Correct or remove those rows. {nearest(level, levels)}"
            )
        return Categories(codes, tuple(levels))


def _positions(labels: Sequence[str], levels: Sequence[str]) -> Int[np.ndarray, " labels_and_missing"]:
    """Where each label is among the levels. A last entry sends the missing code, -1, to itself."""
    position = {level: index for index, level in enumerate(levels)}
    return np.array([*(position.get(text, -1) for text in labels), -1])


def interpret(series: pd.Series, name: str) -> Float[np.ndarray, " rows"] | Categories:
    """Numbers and truth values become doubles with NaN for missing; text becomes categories."""
    if series.dtype.kind in "biuf":
        if isinstance(series.dtype, np.dtype):
            return np.asarray(series.to_numpy(), dtype=float)
        return series.to_numpy(dtype=float, na_value=np.nan)
    if series.dtype.kind in "mMc":
        raise InputError(
            f"Column {name!r} holds {series.dtype} values. Convert it to real numbers, "
            f"or write C({name}) to use it as a category."
        )
    try:
        categories = Categories.of(series)
    except TypeError:
        raise InputError(f"Column {name!r} must hold one number or word in each row.") from None
    if isinstance(series.dtype, pd.CategoricalDtype):
        return categories

    numbers = np.array([*map(_number, categories.levels), np.nan])
    words = np.array([*(_is_word(level) for level in categories.levels), False])[categories.codes]
    if not words.any():
        return numbers[categories.codes]
    if words.sum() < (categories.codes >= 0).sum() / 2 and np.isfinite(numbers).sum() > 1:
        row = int(words.argmax())
        raise InputError(
            f"Column {name!r} is mostly numbers, but data row {row + 1} holds "
            f"{categories.levels[categories.codes[row]]!r}. Correct that value or leave it empty, "
            f"or write C({name}) if the column is a category."
        )
    return categories


def _number(text: str) -> float:
    try:
        return np.nan if "_" in text else float(text)
    except ValueError:
        return TRUTH.get(text.lower(), np.nan)


def _is_word(text: str) -> bool:
    return bool(np.isnan(_number(text))) and text.lower() != "nan"


class Table:
    """A pandas frame, a polars frame or a mapping of columns. Only columns asked for are touched."""

    def __init__(self, data: Any) -> None:
        if hasattr(data, "collect") and not isinstance(data, pd.DataFrame):
            data = data.collect()
        if not isinstance(data, Mapping) and not hasattr(data, "columns"):
            raise InputError(
                f"The data must be a data frame or a mapping of columns, not {type(data).__name__}. "
                "Read a file with read_table, or pass arrays to fit_arrays."
            )
        self._data = data
        self._keys = {str(key): key for key in (data if isinstance(data, Mapping) else data.columns)}
        self._folded: dict[str, list[str]] = defaultdict(list)
        for name in self._keys:
            self._folded[fold(name)].append(name)
        self._series: dict[str, pd.Series] = {}
        self.index: pd.Index | None = data.index if isinstance(data, pd.DataFrame) else None

    def __contains__(self, name: str) -> bool:
        return name in self._keys

    def __len__(self) -> int:
        """The number of rows. For a mapping, that of the columns read so far."""
        if not isinstance(self._data, Mapping):
            return len(self._data)
        columns = self._series or self._data
        return len(np.atleast_1d(next(iter(columns.values()), [])))

    def find(self, name: str) -> str | None:
        """The column that `name` means: itself, or else the only one that looks the same."""
        if name in self._keys:
            return name
        matches = self._folded.get(fold(name), [])
        if len(matches) > 1:
            raise InputError(f"{name!r} could mean {' or '.join(map(repr, matches))}. Spell it exactly.")
        return matches[0] if matches else None

    def require(self, name: str) -> str:
        """Like `find`, but an absent column is an error."""
        found = self.find(name)
        if found is None:
            raise InputError(f"The data have no column {name!r}. {nearest(name, self._keys)}")
        return found

    def series(self, name: str) -> pd.Series:
        """A column as it was given."""
        name = self.require(name)
        if name not in self._series:
            series = _as_series(self._data[self._keys[name]], name)
            if self._series and len(series) != len(self):
                raise InputError(
                    f"Column {name!r} has {len(series)} rows and {next(iter(self._series))!r} has "
                    f"{len(self)}. Give every column the same length."
                )
            self._series[name] = series
        return self._series[name]

    def numbers(self, name: str) -> Float[np.ndarray, " rows"]:
        """A column that must be numeric."""
        return as_numbers(self.series(name), name)


def as_numbers(series: pd.Series, name: str) -> Float[np.ndarray, " rows"]:
    """Like `interpret`, but categories are an error."""
    values = interpret(series, name)
    if isinstance(values, Categories):
        example = ", ".join(map(repr, values.levels[:3]))
        raise InputError(f"Column {name!r} must be numeric, but holds text ({example}). Recode it as numbers.")
    return values


def _as_series(column: Any, name: str) -> pd.Series:
    if isinstance(column, pd.Series):
        return column
    if isinstance(column, pd.DataFrame):
        raise InputError(f"The data have {column.shape[1]} columns named {name!r}. Rename all but one.")
    if hasattr(column, "to_pandas"):
        return column.to_pandas()
    if not isinstance(column, list | tuple | np.ma.MaskedArray):
        column = np.asarray(column)
    if getattr(column, "ndim", 1) != 1:
        raise InputError(f"Column {name!r} has shape {column.shape}. Give one value for each row.")
    return pd.Series(column)
