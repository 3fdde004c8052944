"""A panel: each row's unit and period, from which follows the row that a lag refers to."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ivbma_jax.data.encoding.lags import lag_functions
from ivbma_jax.data.encoding.operators import number
from ivbma_jax.data.frames.frame import Frame
from ivbma_jax.data.frames.values import Categories
from ivbma_jax.errors import InputError

_DAY = 86_400  # seconds
_SHORTEST_MONTH = 28 * _DAY
_NUMBER_THEM = "Number the periods 1, 2, 3 and so on, or give dates or an ordered category."


class Panel(NamedTuple):
    """How the rows of a frame are placed in a panel.

    Attributes:
        unit: the columns that together name a row's unit.
        time: the column of its period.
        clock: what times are counted in: "numbers", "months", "seconds", or the places of the `levels`.
        step: the length of one period on that clock.
        levels: the periods in order, if they are labels.
    """

    unit: list[str]
    time: str
    clock: str = "numbers"
    step: int = 1
    levels: list[str] | None = None

    @classmethod
    def learn(cls, frame: Frame, given: Any) -> "Panel":
        """Read the option `panel`. A period is the longest step that divides every gap within a unit."""
        names = list(given) if isinstance(given, Sequence) and not isinstance(given, str) else []
        if len(names) != 2 or not all(isinstance(name, str) for name in names):
            raise InputError("panel takes the names of two columns, the unit and the time, as in ('firm', 'year').")
        panel = cls(frame.parts(names[0]), frame.require(names[1]))
        if panel.time in panel.unit:
            raise InputError(f"panel has {panel.time!r} as both the unit and the time. Name a column for each.")
        kind = _parsed(frame, panel.time).dtype
        if isinstance(kind, pd.CategoricalDtype) and getattr(frame.series(panel.time).dtype, "ordered", False):
            panel = panel._replace(clock="levels", levels=list(frame.categories(panel.time).levels))
        elif kind.kind == "M":
            panel = panel._replace(clock="seconds")
            if (panel._gaps(frame) >= _SHORTEST_MONTH).all() and not _is_weekly(panel._gaps(frame)):
                panel = panel._replace(clock="months")
        if not len(gaps := panel._gaps(frame)):
            raise InputError(f"No unit of {names[0]!r} has two periods, so this is no panel. Name the unit first.")
        return panel if panel.levels else panel._replace(step=int(np.gcd.reduce(gaps)))

    @property
    def columns(self) -> list[str]:
        """The columns that place a row."""
        return [*self.unit, self.time]

    @property
    def unit_name(self) -> str:
        """The unit, as `cluster` would take it."""
        return "^".join(self.unit)

    def units(self, frame: Frame) -> Categories:
        """Return each row's unit."""
        return Categories.crossed([*map(frame.categories, self.unit)])

    def functions(self, frame: Frame) -> dict[str, Callable[..., pd.Series]]:
        """Make `lag` and its kin for the rows of a frame. They stay within units, and are missing after a gap."""
        rows, units, times = self._places(frame)
        places = pd.MultiIndex.from_arrays([units, times])

        def predecessors(periods: int) -> Int[np.ndarray, " rows"]:
            found = places.get_indexer(pd.MultiIndex.from_arrays([units, times - periods * self.step]))
            positions = np.full(len(frame), -1)
            positions[rows] = np.where(found < 0, -1, rows[found])
            return positions

        return lag_functions(predecessors)

    def gap_notes(self, frame: Frame) -> list[str]:
        """Note the gaps within units, which cost rows and may show that the periods are numbered unevenly."""
        if not (count := int((self._gaps(frame) > self.step).sum())):
            return []
        length = {"months": f"{self.step} month(s)", "seconds": f"{self.step / _DAY:g} day(s)"}
        return [
            f"The panel has {count:,} gap(s) in {self.time!r}, whose period is {length.get(self.clock, self.step)}. "
            "No lag, lead or difference reaches across a gap. If those periods do follow one another, number them "
            "consecutively."
        ]

    def _gaps(self, frame: Frame) -> Int[np.ndarray, " gaps"]:
        """Return the times between consecutive rows of the same unit."""
        _, units, times = self._places(frame)
        return np.diff(times)[np.diff(units) == 0]

    def _places(self, frame: Frame) -> tuple[Int[np.ndarray, " placed"], ...]:
        """Return the position, unit and time of the rows that have both, sorted by unit and then by time."""
        units, times = self.units(frame), self._times(frame)
        rows = np.flatnonzero((units.codes >= 0) & ~np.isnan(times))
        rows = rows[np.lexsort((times[rows], units.codes[rows]))]
        repeats = rows[1:][(np.diff(units.codes[rows]) == 0) & (np.diff(times[rows]) == 0)]
        if repeats.size:
            row = repeats[0]
            raise InputError(
                f"The unit {units.levels[units.codes[row]]!r} of {self.unit_name!r} has more than one row where "
                f"{self.time!r} is {frame.series(self.time).iloc[row]}, so its lags are ambiguous. Remove the "
                "repeats, or name a finer unit, such as 'firm^product'."
            )
        return rows, units.codes[rows], times[rows].astype(np.int64)

    def _times(self, frame: Frame) -> Float[np.ndarray, " rows"]:
        """Read each row's time on the panel's clock, with NaN where it is missing."""
        if self.levels is not None:
            codes = frame.categories(self.time).recode(self.levels, self.time).codes
            return np.where(codes < 0, np.nan, codes)
        series = _parsed(frame, self.time)
        if self.clock != "numbers":
            if series.dtype.kind != "M":
                raise InputError(f"The panel's time {self.time!r} held dates in the fitted data. Give it dates.")
            dates = series.dt.tz_localize(None)
            seconds = (dates - pd.Timestamp(0)).dt.total_seconds().round()
            series = 12 * dates.dt.year + dates.dt.month if self.clock == "months" else seconds
        if series.dtype.kind not in "iuf":
            raise InputError(
                f"The panel's time {self.time!r} does not say how far apart its periods are. {_NUMBER_THEM}"
            )
        times = series.to_numpy(float, na_value=np.nan)
        if (uneven := times[np.isinf(times) | (times > np.floor(times))]).size:
            raise InputError(f"The panel's time {self.time!r} holds {uneven[0]:g}, no whole number. {_NUMBER_THEM}")
        return times


def _parsed(frame: Frame, name: str) -> pd.Series:
    """Read a column of times as numbers or dates if it can be, and otherwise as a category."""
    series = frame.series(name)
    if isinstance(series.dtype, pd.PeriodDtype):
        return pd.Series(np.where(series.isna(), np.nan, series.array.asi8))
    if series.dtype.kind not in "biufmM":
        series = pd.Series(pd.Categorical.from_codes(*frame.categories(name)))
    return number(series)


def _is_weekly(gaps: Int[np.ndarray, " gaps"]) -> bool:
    """Tell whether dates are so many weeks apart, as in a survey every four weeks, and do not go by the month."""
    return bool(len(gaps) > 1 and (gaps % (7 * _DAY) == 0).all())
