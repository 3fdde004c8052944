"""One column as numbers or categories, whatever its dtype."""

import unicodedata
from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ivbma_jax.errors import InputError, nearest

TRUTH = {"true": 1.0, "false": 0.0}


def fold(name: str) -> str:
    """Strip a name of the differences that people do not see: padding, case and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def label(level: Any) -> str:
    """Write a category's level as text, the same for 3, 3.0 and " 3", and for any spacing between words."""
    if isinstance(level, float | np.floating) and float(level).is_integer():
        level = int(level)
    return " ".join(unicodedata.normalize("NFC", str(level)).split())


class Categories(NamedTuple):
    """A categorical column: each row's position in `levels`, or -1 where it is missing."""

    codes: Int[np.ndarray, " rows"]
    levels: tuple[str, ...]

    @classmethod
    def of(cls, values: Any) -> "Categories":
        """Read values as categories. Levels are sorted, unless a pandas categorical declares their order."""
        categorical = pd.Categorical(values)
        labels = [label(level) for level in categorical.categories]
        levels = [level for level in dict.fromkeys(labels) if level]
        declared = isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)
        if not declared and categorical.categories.inferred_type == "string":
            levels.sort()
        return cls(_positions(labels, levels)[categorical.codes], tuple(levels))

    def take(self, rows: Bool[np.ndarray, " rows"]) -> "Categories":
        """Keep the chosen rows, and only the levels that occur in them. None of them may be missing."""
        used = np.bincount(self.codes[rows], minlength=len(self.levels)) > 0
        return Categories((np.cumsum(used) - 1)[self.codes[rows]], tuple(compress(self.levels, used)))

    @classmethod
    def crossed(cls, parts: Sequence["Categories"]) -> "Categories":
        """Cross some categories, with a level for each combination that occurs."""
        if len(parts) == 1:
            return parts[0]
        present = np.all([part.codes >= 0 for part in parts], axis=0)
        cells = np.zeros(present.sum(), int)
        for part in parts:
            combined = cells * len(part.levels) + part.codes[present]
            _, examples, cells = np.unique(combined, return_index=True, return_inverse=True)
        codes = np.full(len(present), -1)
        codes[present] = cells
        labels = ([part.levels[code] for code in part.codes[present][examples]] for part in parts)
        return cls(codes, tuple(map(str, zip(*labels, strict=True))))

    def recode(self, levels: Sequence[str], name: str) -> "Categories":
        """Express the same values as positions in other levels, which must cover them."""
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
    """Find each label among the levels. A last entry sends the missing code, -1, to itself."""
    position = {level: index for index, level in enumerate(levels)}
    return np.array([*(position.get(text, -1) for text in labels), -1])


Column = Float[np.ndarray, " rows"] | Categories


def interpret(series: pd.Series, name: str) -> Column:
    """Read numbers and truth values as doubles, with NaN for missing, and text as categories."""
    if series.dtype.kind in "biuf":
        if isinstance(series.dtype, np.dtype):
            return np.asarray(series.to_numpy(), dtype=float)
        return series.to_numpy(dtype=float, na_value=np.nan)
    if series.dtype.kind == "M":
        raise InputError(f"Column {name!r} holds dates. {date_advice(name)}")
    if series.dtype.kind in "mc":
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

    numbers = np.array([*map(as_number, categories.levels), np.nan])
    words = np.array([*(is_word(level) for level in categories.levels), False])[categories.codes]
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


def as_numbers(series: pd.Series, name: str) -> Float[np.ndarray, " rows"]:
    """Read a column as `interpret` does, and refuse it if it holds categories."""
    values = interpret(series, name)
    if isinstance(values, Categories):
        example = ", ".join(map(repr, values.levels[:3]))
        raise InputError(f"Column {name!r} must be numeric, but holds text ({example}). Recode it as numbers.")
    return values


def as_number(text: str) -> float:
    """Return the number or truth value that a level spells, or else NaN."""
    try:
        return np.nan if "_" in text else float(text)
    except ValueError:
        return TRUTH.get(text.lower(), np.nan)


def is_word(text: str) -> bool:
    """Say whether a level is neither a number nor a truth value."""
    return bool(np.isnan(as_number(text))) and text.lower() != "nan"


def date_advice(name: str) -> str:
    """Tell the user how a column of dates can enter a formula."""
    return f"Write C({name}) for a dummy for each date, or I({name} - {name}.min()) for a trend in days."


def as_series(column: Any, name: str) -> pd.Series:
    """Convert any vector to a pandas series, keeping its long integers whole even where some are missing."""
    if isinstance(column, pd.Series):
        return column
    if isinstance(column, pd.DataFrame):
        raise InputError(f"The data have {column.shape[1]} columns named {name!r}. Rename all but one.")
    if hasattr(column, "to_pandas"):
        return _from_library(column)
    if not isinstance(column, list | tuple | np.ma.MaskedArray):
        column = np.asarray(column)
    if getattr(column, "ndim", 1) != 1:
        raise InputError(f"Column {name!r} has shape {column.shape}. Give one value for each row.")
    series = pd.Series(column)
    if isinstance(column, list | tuple) and is_inexact(series):
        return pd.Series(column, dtype=object)
    return series


def _from_library(column: Any) -> pd.Series:
    """Convert a column of polars, Arrow or the like. Its categories are sorted, unless its type declares an order."""
    native = nw.from_native(column, series_only=True, pass_through=True)
    series = column.to_pandas()
    if not isinstance(native, nw.Series):
        return series
    if native.dtype.is_integer() and is_inexact(series):
        return pd.Series(pd.array(native.to_list()))
    if isinstance(series.dtype, pd.CategoricalDtype) and not (series.cat.ordered or native.dtype == nw.Enum):
        return series.cat.set_categories(sorted(series.cat.categories), ordered=False)
    return series


def is_inexact(series: pd.Series) -> bool:
    """Say whether a column holds floats so large that they may have merged neighbouring integers."""
    if series.dtype.kind != "f":
        return False
    return bool((series.abs() >= 2 ** (np.finfo(series.dtype.type).nmant + 1)).any())
