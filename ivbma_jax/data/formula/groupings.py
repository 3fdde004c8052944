"""The groups of rows that the options name: fixed effects, clusters and a panel's units."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ivbma_jax.data.checks.values import listing
from ivbma_jax.data.encoding.factors import Factor
from ivbma_jax.data.encoding.lags import ignores_panel
from ivbma_jax.data.encoding.panel import Panel
from ivbma_jax.data.frames import levels
from ivbma_jax.data.frames.frame import Frame
from ivbma_jax.data.frames.values import Categories
from ivbma_jax.errors import InputError


class Groupings(NamedTuple):
    """The fixed effects, or the ways of clustering: by name, the columns that each crosses, and its levels."""

    parts: dict[str, list[str]]
    categories: dict[str, Categories]

    @classmethod
    def of(cls, frame: Frame, given: str | Iterable[str] | None, written: Iterable[str] = ()) -> "Groupings":
        """Read the groupings that an option gives, after any that are `written` in the formula."""
        if hasattr(given, "dtype") and len(given) == len(frame):  # type: ignore[arg-type]
            raise InputError("absorb and cluster take the names of columns. Add the labels to the data, and name them.")
        names = list(written)
        if given is not None:
            names += [given] if isinstance(given, str) else list(given)
        crossings = [frame.parts(str(name)) for name in names]
        parts = {"^".join(columns): columns for columns in crossings}
        categories = {name: Categories.crossed([*map(frame.categories, columns)]) for name, columns in parts.items()}
        return cls(parts, categories)

    def take(self, rows: Bool[np.ndarray, " rows"]) -> "Groupings":
        return self._replace(categories={name: values.take(rows) for name, values in self.categories.items()})

    @property
    def codes(self) -> dict[str, Int[np.ndarray, " rows"]]:
        return {name: values.codes for name, values in self.categories.items()}

    @property
    def levels(self) -> dict[str, list[str]]:
        return {name: list(values.levels) for name, values in self.categories.items()}

    @property
    def crossed(self) -> dict[str, list[str]]:
        return {name: columns for name, columns in self.parts.items() if len(columns) > 1}

    def stacked(self) -> Int[np.ndarray, "rows groupings"] | None:
        """Return a column of level codes for each grouping, or None if there are none."""
        return np.column_stack(list(self.codes.values())) if self.parts else None


def label_notes(frame: Frame, panel: Panel | None, *groupings: Groupings) -> list[str]:
    """Note groupings whose labels may have been merged or misspelt, or stand for missing values."""
    notes = []
    crossings = [columns for grouping in groupings for columns in grouping.parts.values()]
    crossings += [list(panel.unit)] if panel else []
    for name in dict.fromkeys(column for columns in crossings for column in columns):
        notes += frame.label_notes(name) + levels.spelling_notes(name, frame.categories(name))
        notes += levels.missing_label_notes(name, frame.categories(name), is_grouping=True)
    return notes


def lag_notes(factors: Mapping[str, Factor], frame: Frame, panel: Panel | None, *groupings: Groupings) -> list[str]:
    """Note factors that go by the order of the rows, where the options or the frame's index show a panel."""
    by_position = [name for name, factor in factors.items() if factor.code and ignores_panel(factor.code, bool(panel))]
    if panel is not None:
        notes = panel.gap_notes(frame) if any(factor.is_lagged for factor in factors.values()) else []
        if by_position:
            notes.append(
                f"The order of the rows, and not the panel, decides the values of {listing(by_position)}. Use lag, "
                f"lead and diff, which stay within {panel.unit_name!r} and respect gaps in {panel.time!r}."
            )
        return notes
    grouped = {name: values for grouping in groupings for name, values in grouping.categories.items()}
    units = [name for name, values in grouped.items() if len(values.levels) < len(values.codes)]
    if not units and frame.index is not None and frame.index.nlevels == 2 and all(frame.index.names):
        units = [str(frame.index.names[0])]
    if not (by_position and units):
        return []
    return [
        f"The previous row of the table, which can be another unit's, goes into {listing(by_position)}, although the "
        f"rows are grouped by {listing(units)}. To take lags and differences within units, name the unit and the "
        f"time, as in panel=({units[0]!r}, 'year')."
    ]
