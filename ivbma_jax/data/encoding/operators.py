"""Operators that mean the same whatever a column's dtype. A formula's code is rewritten to call them."""

import operator
import re
from typing import Any

import numpy as np
import pandas as pd

from ivbma_jax.data.frames.values import Categories, as_number, is_word, label
from ivbma_jax.errors import nearest

ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d.*)?")
COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def number(value: Any) -> Any:
    """Convert for arithmetic: truth values to 0 or 1, time spans to days, and labels to any numbers or dates."""
    if isinstance(value, str):
        return pd.Timestamp(value) if ISO_DATE.fullmatch(value) else value
    if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        return _parse_labels(value)
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    if kind == "m" or isinstance(value, pd.Timedelta):
        return value / np.timedelta64(1, "D")
    return value.astype(float) if kind == "b" else value


def truth(value: Any) -> Any:
    """Convert for `&`, `|`, `^` and `~`: 0 and 1 become false and true. Integers keep their bitwise meaning."""
    if isinstance(value, bool) or np.ndim(value) == 0:
        return value
    value = _parse_labels(value) if _is_text(value) else value
    if np.asarray(value).dtype.kind in "biu":
        return value
    if _is_text(value) or not (np.isin(value, (0, 1)) | pd.isna(value)).all():
        raise ValueError(
            "&, |, ~ and ^ join conditions, such as (a > 0) & (b > 0) with their parentheses, and a power is **"
        )
    return value == 1


class Comparer:
    """Makes the comparisons of one evaluation, and counts them.

    Attributes:
        flipped: the number of the one comparison that gives true, and not false, where a side is missing. Rows whose
            value this changes depend on what is missing.
        unknown: the labels that were compared with a column that lacks them, each with advice.
    """

    def __init__(self, flipped: int | None = None) -> None:
        self.flipped, self.count = flipped, 0
        self.unknown: dict[str, str] = {}

    def __call__(self, left: Any, symbol: str, right: Any) -> Any:
        if symbol == "in":
            result = pd.Series(False, left.index) if isinstance(left, pd.Series) else np.zeros(np.shape(left), bool)
            for item in pd.unique(pd.Series(list(right), dtype=object)):
                result = result | self._compare(left, "==", item)
        else:
            result = self._compare(left, symbol, right)
        if self.count == self.flipped:
            result = result ^ (pd.isna(left) if symbol == "in" else pd.isna(left) | pd.isna(right))
        self.count += 1
        return result

    def _compare(self, left: Any, symbol: str, right: Any) -> Any:
        """Compare two sides as ranks, labels, dates or numbers, whichever they both are."""
        is_order, sides = symbol not in ("==", "!="), (left, right)
        scale = next((side.cat.categories for side in sides if _is_ordered(side)), None)
        if not all(map(_is_dated, sides)):
            if is_order and scale is not None and any(map(is_word, scale)):
                return COMPARISONS[symbol](_rank(left, scale), _rank(right, scale))
            if not is_order and all(_is_text(side) or isinstance(side, str) for side in sides):
                return self._compare_labels(left, symbol, right)
        left, right = _comparable(left, right), _comparable(right, left)
        if not is_order and (_is_text(left) or _is_text(right)):
            return self._compare_labels(left, symbol, right)
        if _is_text(left) or _is_text(right):
            raise ValueError(f"{symbol} needs numbers, dates as 2020-12-31, or an ordered category")
        for side, other in ((left, right), (right, left)):
            if isinstance(side, str) and not isinstance(other, str):
                raise ValueError(f"it compares numbers with the text {side!r}")
        return COMPARISONS[symbol](left, right)

    def _compare_labels(self, left: Any, symbol: str, right: Any) -> Any:
        left, right = _as_labels(left), _as_labels(right)
        for column, other in ((left, right), (right, left)):
            if isinstance(other, str) and isinstance(column, pd.Series) and not (column == other).any():
                self.unknown[other] = nearest(other, column.dropna().unique())
        return COMPARISONS[symbol](left, right)


def _is_text(value: Any) -> bool:
    return isinstance(value, pd.Series | np.ndarray) and value.ndim == 1 and value.dtype.kind in "OUT"


def _is_ordered(value: Any) -> bool:
    return isinstance(getattr(value, "dtype", None), pd.CategoricalDtype) and value.dtype.ordered


def _is_dated(value: Any) -> bool:
    value = _parse_labels(value) if _is_text(value) else number(value)
    return isinstance(value, pd.Timestamp) or getattr(getattr(value, "dtype", None), "kind", "") == "M"


def _parse_labels(text: Any) -> Any:
    """Read labels as numbers if all are numbers, or as dates if all are dates. Otherwise leave them as they are."""
    categories, index = Categories.of(text), getattr(text, "index", None)
    if not any(map(is_word, categories.levels)):
        return pd.Series(np.array([*map(as_number, categories.levels), np.nan])[categories.codes], index)
    if all(map(ISO_DATE.fullmatch, categories.levels)):
        return pd.Series(pd.to_datetime([*categories.levels, None], format="ISO8601")[categories.codes], index)
    return text


def _comparable(value: Any, other: Any) -> Any:
    """Convert one side of a comparison to numbers or dates, reading a piece of text as the other side's kind."""
    if not isinstance(value, str):
        return _parse_labels(value) if _is_text(value) else number(value)
    if _is_dated(other):
        if not re.match(r"\d{4}\b", value):
            raise ValueError(f"the date {value!r} must be written year first, as in 2020-12-31")
        stamp, zone = pd.Timestamp(value), getattr(getattr(number(other), "dtype", None), "tz", None)
        return stamp if stamp.tz else stamp.tz_localize(zone)
    return value if is_word(value) else as_number(value)


def _as_labels(value: Any) -> Any:
    """Convert a value or a column to text labels."""
    if np.ndim(value) == 0:
        return label(value)
    categories = Categories.of(value)
    labels = np.array([*categories.levels, np.nan], dtype=object)[categories.codes]
    return pd.Series(labels, getattr(value, "index", None), dtype=object)


def _rank(value: Any, scale: pd.Index) -> Any:
    """Return positions on an ordered category's scale."""
    labels, positions = _as_labels(value), {level: float(place) for place, level in enumerate(scale)}
    for level in [labels] if isinstance(labels, str) else labels.dropna().unique():
        if level not in positions:
            raise ValueError(f"{level!r} is not one of the ordered levels {', '.join(scale)}")
    return positions[labels] if isinstance(labels, str) else labels.map(positions).astype(float)
