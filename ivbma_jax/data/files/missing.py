"""The codes that the user says mean missing."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ivbma_jax.data.frames.frame import Frame
from ivbma_jax.data.frames.values import as_number, fold, label
from ivbma_jax.errors import InputError

Codes = str | float | Iterable[str | float]


class MissingCodes(NamedTuple):
    """Each code as text, with the column in which it means missing, or None for every column."""

    entries: tuple[tuple[str | None, str], ...] = ()

    @classmethod
    def of(cls, given: Codes | Mapping[str, Codes] | None) -> "MissingCodes":
        """Read the option `missing` of `read_table`."""
        if isinstance(given, Mapping):
            return cls(tuple((str(column), code) for column, codes in given.items() for code in _as_texts(codes)))
        parts = [code.rpartition("=") for code in _as_texts(() if given is None else given)]
        return cls(tuple((column or None, code) for column, _, code in parts))

    def _codes_of(self, name: str) -> set[str]:
        return {fold(code) for column, code in self.entries if column is None or fold(column) == fold(name)}

    def blank_cells(self, name: str, cells: Sequence[Any]) -> Sequence[Any]:
        """Empty the cells that spell a code, so that words among numbers do not make a column text."""
        if not (codes := self._codes_of(name)):
            return cells
        marked = {cell for cell in set(cells) if isinstance(cell, str) and fold(cell) in codes}
        return ["" if cell in marked else cell for cell in cells]

    def blank(self, frame: pd.DataFrame) -> None:
        """Set to missing, in place, every value that equals a code as text or as a number."""
        for column in {column for column, _ in self.entries if column is not None}:
            Frame(frame).require(column)
        for position, name in enumerate(frame.columns):
            if codes := self._codes_of(name):
                frame.isetitem(position, _without(frame.iloc[:, position], codes))


def _as_texts(codes: Codes) -> list[str]:
    listed = [codes] if isinstance(codes, str) or not isinstance(codes, Iterable) else list(codes)
    if not all(isinstance(code, str | int | float | np.number) for code in listed):
        raise InputError(f"missing takes numbers and words, as in [-999, 'refused'] or {{'age': [99]}}, not {codes!r}.")
    return [label(code) for code in listed]


def _without(column: pd.Series, codes: set[str]) -> pd.Series:
    """Return a column with its codes set to missing."""
    numbers = [number for number in map(as_number, codes) if not np.isnan(number)]
    if column.dtype.kind == "f":  # single precision holds -999.9 only roughly
        return column.mask(column.isin(np.array(numbers, column.dtype.type)))
    if column.dtype.kind in "iu":
        is_code = column.isin([int(number) for number in numbers if number.is_integer()])
        return column.convert_dtypes().mask(is_code) if is_code.any() else column  # doubles would merge long IDs
    if column.dtype.kind != "O":
        return column
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    values = (
        column.cat.categories if is_category else {value for value in column if isinstance(value, str | int | float)}
    )
    marked = [value for value in values if fold(label(value)) in codes or as_number(label(value)) in numbers]
    if is_category:
        return column.cat.remove_categories(marked)
    return column.mask(column.isin(marked)) if marked else column
