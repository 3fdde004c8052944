"""R's dates, times and factors, as pandas holds them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

# What a date or a time is in R: the number of these units since 1970. Each is given its own resolution in pandas.
_DATE, _TIME = "datetime64[s]", "datetime64[us]"
_LAST_SECOND = 9e12  # that 64 bits of microseconds can count


def dates(values: Any, attrs: Mapping[str, Any]) -> pd.Series:
    """Read a Date, which counts days."""
    return _since_1970(_as_doubles(values) * 86400).astype(_DATE)


def times(values: Any, attrs: Mapping[str, Any]) -> pd.Series:
    """Read a POSIXct, which counts seconds, as the clock shows it in its time zone, or in UTC if it names none."""
    universal = _since_1970(_as_doubles(values))
    zone = str(attrs.get("tzone", [""])[0])
    try:
        return universal.dt.tz_localize("UTC").dt.tz_convert(zone or "UTC").dt.tz_localize(None)
    except (KeyError, ValueError):  # a zone that only R knows
        return universal


def clock_times(fields: Mapping[str, Any], attrs: Mapping[str, Any]) -> pd.Series:
    """Read a POSIXlt, which is a list of the calendar's and the clock's fields."""
    year, month, day, hour, minute, second = (
        _as_doubles(fields[name]) for name in ("year", "mon", "mday", "hour", "min", "sec")
    )
    days = pd.to_datetime(pd.DataFrame({"year": year + 1900, "month": month + 1, "day": day}), errors="coerce")
    return (days + pd.to_timedelta(3600 * hour + 60 * minute + second, unit="s")).astype(_TIME)


def unit_of(column: pd.Series) -> str | None:
    """Name the unit in which R counts a column that these functions made, or return None for any other column."""
    return {_DATE: "days", _TIME: "seconds"}.get(str(column.dtype))


def factor(codes: Any, attrs: Mapping[str, Any]) -> pd.Categorical:
    """Read a factor. A level that is NA, as from addNA, is missing, and levels of one name are one level."""
    levels = [None if level is None else str(level) for level in attrs["levels"]]
    named = [level for level in dict.fromkeys(levels) if level is not None]
    position = {level: index for index, level in enumerate(named)}
    positions = np.array([-1, *(-1 if level is None else position[level] for level in levels)])
    counted_from_one = np.nan_to_num(_as_doubles(codes)).astype(int)
    return pd.Categorical.from_codes(positions[counted_from_one], named, ordered="ordered" in attrs["class"])


def _as_doubles(values: Any) -> np.ndarray:
    """Convert a vector, which may have names, to doubles with NaN for NA."""
    return np.ma.filled(np.ma.asarray(getattr(values, "values", values)).astype(float), np.nan)


def _since_1970(seconds: np.ndarray) -> pd.Series:
    is_known = np.abs(seconds) < _LAST_SECOND
    microseconds = np.round(np.where(is_known, seconds, 0) * 1e6).astype(np.int64)
    return pd.Series(microseconds.astype(_TIME)).where(is_known)
