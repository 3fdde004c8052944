"""Columns by name, from a pandas frame, any frame that narwhals knows, or a mapping."""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
from jaxtyping import Float

from ivbma_jax.data.checks.values import check_alignment
from ivbma_jax.data.frames.values import Categories, Column, as_numbers, as_series, fold, interpret, is_inexact
from ivbma_jax.errors import InputError, nearest

# A file's reader leaves its doubts in the frame's `attrs`, by column, to be passed on if that column is used.
VALUE_NOTES = "ivbma_value_notes"  # in any way
LABEL_NOTES = "ivbma_label_notes"  # as labels
# R's dates are numbers too. By column, the unit in which R counts them from 1970: "days" or "seconds".
DATE_UNITS = "ivbma_date_units"


def leave_note(frame: pd.DataFrame, kind: str, column: str, note: str) -> None:
    """Attach a note about a column to its frame."""
    frame.attrs.setdefault(kind, {})[column.strip()] = note


class Frame:
    """The user's data. Only the columns asked for are touched, and each is converted once."""

    def __init__(self, data: Any) -> None:
        self.index: pd.Index | None = data.index if isinstance(data, pd.DataFrame) else None
        self._attrs = data.attrs if isinstance(data, pd.DataFrame) else {}
        self._data: Any = data if isinstance(data, Mapping | pd.DataFrame) else _collect(data)
        keys = data if isinstance(data, Mapping) else self._data.columns  # type: ignore[union-attr]
        self._keys = {str(key): key for key in keys}
        levels = [] if self.index is None else [name for name in self.index.names if name is not None]
        columns = set(map(fold, self._keys))
        self._levels = {str(name): name for name in levels if fold(str(name)) not in columns}
        self._folded: dict[str, list[str]] = defaultdict(list)
        for name in self._keys | self._levels:
            self._folded[fold(name)].append(name)
        self._series: dict[str, pd.Series] = {}
        self._values: dict[str, Column] = {}
        self._categories: dict[str, Categories] = {}
        self._counted_dates: dict[str, str] = {}

    @property
    def columns(self) -> list[str]:
        """The names of the columns, and then of the index's levels."""
        return [*self._keys, *self._levels]

    def __contains__(self, name: str) -> bool:
        return name in self._keys or name in self._levels

    def __len__(self) -> int:
        """Count the rows. For a mapping, they are those of the columns read so far."""
        if self._series:
            return len(next(iter(self._series.values())))
        if isinstance(self._data, Mapping):
            return len(np.atleast_1d(next(iter(self._data.values()), [])))
        return len(self._data)

    def find(self, name: str) -> str | None:
        """Find the column or index level that `name` means: itself, or else the only one that looks the same."""
        if name in self:
            return name
        matches = self._folded.get(fold(name), [])
        if len(matches) > 1:
            raise InputError(f"{name!r} could mean {' or '.join(map(repr, matches))}. Spell it exactly.")
        return matches[0] if matches else None

    def require(self, name: str) -> str:
        """Find a column as `find` does, and refuse a name that means none."""
        if (found := self.find(name)) is not None:
            return found
        advice = nearest(name, self._keys | self._levels)
        if (stata := re.fullmatch(r"i\.(.+)", name)) and self.find(stata[1]):
            advice = f"Write C({stata[1]}) for its dummies, or absorb {stata[1]!r}."
        if (stata := re.fullmatch(r"([LFD])(\d*)\.(.+)", name, re.IGNORECASE)) and self.find(stata[3]):
            function, periods = {"L": "lag", "F": "lead", "D": "diff"}[stata[1].upper()], int(stata[2] or 1)
            if function != "diff" or periods == 1:  # D2.x is a difference of differences
                advice = f"Write {function}({stata[3]}, {periods}), and name the unit and the time in panel=."
        if slopes := re.fullmatch(r"(\w+)\[+(\w+)\]+", name):
            advice = f"For slopes that vary, put C({slopes[1]}):{slopes[2]} among the controls."
        raise InputError(f"The data have no column {name!r}. {advice}")

    def parts(self, grouping: str) -> list[str]:
        """Name the columns whose levels a grouping combines: one, or those of "a^b", "a:b" or "a#b"."""
        parts = [grouping] if self.find(grouping) else [part.strip() for part in re.split(r"[\^:#]", grouping)]
        return [self.require(part if self.find(part) else part.strip("`")) for part in parts]

    def series(self, name: str) -> pd.Series:
        """Return a column as it was given."""
        name = self.require(name)
        if name not in self._series:
            series = as_series(self._column(name), name)
            if self._series and len(series) != len(self):
                raise InputError(
                    f"Column {name!r} has {len(series)} rows and {next(iter(self._series))!r} has "
                    f"{len(self)}. Give every column the same length."
                )
            self._series[name] = series
        return self._series[name]

    def peek(self, name: str) -> pd.Series | None:
        """Return a column that the user did not ask for, or None if it is absent or lacks one value for each row."""
        try:
            series = as_series(self._column(name), name) if name in self else None
        except ValueError:
            return None
        return series if series is not None and len(series) == len(self) else None

    def date_unit(self, name: str) -> str | None:
        """Name the unit of a column of R's dates or times, or return None for any other column."""
        return self._attrs.get(DATE_UNITS, {}).get(self.require(name)) if self.series(name).dtype.kind == "M" else None

    def _countable(self, name: str) -> pd.Series:
        """Return a column, with R's dates as the numbers that they are in R."""
        if (unit := self.date_unit(name)) is None:
            return self.series(name)
        self._counted_dates[name] = unit
        return (self.series(name).dt.tz_localize(None) - np.datetime64(0, "s")) / pd.Timedelta(1, unit)

    def _column(self, name: str) -> Any:
        if self.index is not None and name in self._levels:
            return pd.Series(self.index.get_level_values(self._levels[name]))
        column = self._data[self._keys[name]]
        return column.to_native() if isinstance(column, nw.Series) else column

    def values(self, name: str) -> Column:
        """Return a column as numbers if it reads as numbers, and otherwise as categories."""
        if name not in self._values:
            self._values[name] = interpret(self._countable(name), name)
        return self._values[name]

    def categories(self, name: str) -> Categories:
        """Return a column as labels, which never pass through doubles."""
        if name not in self._categories:
            self._categories[name] = Categories.of(self.series(name))
        return self._categories[name]

    def numbers(self, name: str) -> Float[np.ndarray, " rows"]:
        """Return a column as numbers, and refuse it if it holds text."""
        return as_numbers(self._countable(name), name)

    def check_used(self) -> list[str]:
        """Refuse a mapping whose series are out of step, and return notes on the columns read so far."""
        used = {name: self._data[self._keys[name]] for name in self._series if isinstance(self._data, Mapping)}
        doubts = self._attrs.get(VALUE_NOTES, {})
        counted = [
            f"{name!r} holds R's dates, and is used as a number: the {unit} since 1970. For a dummy for each date, "
            f"write C({name})."
            for name, unit in self._counted_dates.items()
        ]
        return check_alignment(used) + [doubts[name] for name in self._series if name in doubts] + counted

    def label_notes(self, name: str) -> list[str]:
        """Note a column that is used as labels, if different ones may have become the same number."""
        if is_inexact(self.series(name)):
            return [
                f"{name!r} holds labels with more digits than {self.series(name).dtype} keeps, so different ones "
                "may have been merged. Read them as text or as integers."
            ]
        return [note for column, note in self._attrs.get(LABEL_NOTES, {}).items() if column == name]


def _collect(data: Any) -> Any:
    """Wrap another library's frame, and compute it if it is lazy."""
    frame = nw.from_native(data, pass_through=True)
    if hasattr(frame, "collect"):
        frame = frame.collect()
    if not hasattr(frame, "columns"):
        raise InputError(
            f"The data must be a data frame or a mapping of columns, not {type(data).__name__}. "
            "Read a file with read_table, or pass arrays to fit_arrays."
        )
    return frame
