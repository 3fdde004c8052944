"""Convert columns of cells to numbers or text, without losing what tells their values apart."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, TypeGuard

import pandas as pd

from ivbma_jax.data.files.cells import MISSING, MISSING_NUMBER, NUMBER, TextCell, decimal_marks_of, read_number
from ivbma_jax.data.frames.frame import LABEL_NOTES, VALUE_NOTES, leave_note
from ivbma_jax.data.frames.values import TRUTH, is_word
from ivbma_jax.errors import InputError

Cells = Sequence[Any]
CODE = re.compile(r"[A-Z]{2,4}")
LABEL_DIGITS = re.compile(r"0\d|\d{16}")  # no quantity starts with these


def read_columns(columns: Sequence[tuple[str, Cells]], decimal: str | None, usual: str | None) -> pd.DataFrame:
    """Build a frame of named columns. `decimal` and `usual` are as in `grid.tidy`."""
    frame = pd.DataFrame(index=range(len(columns[0][1])))
    evidence = [({decimal}, None, True) if decimal else _decimal_evidence(cells) for _, cells in columns]
    file_marks = set().union(*(marks for marks, _, is_numeric in evidence if is_numeric))
    series = []
    for (name, cells), (column_marks, example, _) in zip(columns, evidence, strict=True):
        mark = _decimal_mark(name, column_marks or file_marks, example, usual)
        if example and not column_marks and file_marks and mark != (usual or ","):
            leave_note(
                frame,
                VALUE_NOTES,
                name,
                f"{example!r} in {name!r} is read as {read_number(example, mark):g}, because other columns have "
                f"{mark!r} as their decimal mark. If that is wrong, set the decimal option.",
            )
        series.append(convert(name, cells, mark, frame).rename(name))
    result = pd.concat(series, axis=1)
    result.attrs = frame.attrs
    return result


def _decimal_evidence(cells: Cells) -> tuple[set[str], str | None, bool]:
    """Find what a column's cells show of the decimal mark.

    Returns:
        The marks that some number requires, a number that either mark could read, and whether all the cells are
        numbers. Only a column of numbers says anything about the rest of the file.
    """
    texts = (cell for cell in dict.fromkeys(cells) if isinstance(cell, str) and not cell.isdigit())
    readable = {text: decimal_marks_of(text) for text in texts if text.lower() not in MISSING_NUMBER}
    settled = {marks[0] for marks in readable.values() if len(marks) == 1}
    doubtful = (text for text, marks in readable.items() if len(marks) == 2 and re.search("[.,]", text))
    return settled, next(doubtful, None), len(settled) < 2 and all(readable.values())


def _decimal_mark(name: str, settled: set[str], example: str | None, usual: str | None) -> str:
    """Choose a column's decimal mark, and refuse the column if its numbers could be read in two ways."""
    # Without evidence, 1.234 follows the format's habit; 1,234 could be either in any format.
    choices = settled or ({usual} if usual and "," not in (example or "") else set(NUMBER))
    if example and len(choices) > 1:
        raise InputError(
            f"{example!r} in column {name!r} could have a decimal mark or a thousands separator. "
            "Set the decimal option to '.' or ','."
        )
    return "." if "." in choices else ","


def convert(name: str, cells: Cells, decimal: str, frame: pd.DataFrame) -> pd.Series:
    """Convert cells to numbers if every one is a number, and otherwise to text, so that stray words are reported.

    Any notes on the column are attached to `frame`.
    """
    numbers = {cell: read_number(cell, decimal) for cell in set(cells)}
    if None in numbers.values():
        return _as_text(name, cells, numbers, frame)
    merged = _same_number_spellings(numbers)
    if merged and _are_labels(cells, numbers, merged, decimal):
        return pd.Series([None if pd.isna(numbers[cell]) else str(cell) for cell in cells])
    if merged:
        first, second = next(iter(merged.items()))
        note = f"{name!r} has {first!r} and {second!r}, which are read as one number. If they are different labels, "
        leave_note(frame, LABEL_NOTES, name, note + "put them in quotes, or a letter before them.")
    values = [numbers[cell] for cell in cells]
    present = [number for number in numbers.values() if _is_number(number)]
    has_gaps = len(present) < len(numbers)
    if has_gaps and all(type(n) is int for n in present) and any(abs(n) >= 2**53 for n in present):
        # Doubles, which NaN would call for, cannot hold such integers.
        return pd.Series([value if _is_number(value) else None for value in values], dtype="Int64")
    return pd.Series(values)


def _is_number(value: float | None) -> TypeGuard[float]:
    """Say whether `read_number` found a number, and neither a word (None) nor a missing value (NaN)."""
    return value is not None and not math.isnan(value)


def _are_labels(cells: Cells, numbers: Mapping[Any, Any], merged: Mapping[str, str], decimal: str) -> bool:
    """Say whether cells that would merge as numbers are meant as text, which a formula could still read as numbers."""
    is_meant = any(isinstance(cell, TextCell) and cell in merged for cell in cells) or any(
        map(LABEL_DIGITS.match, merged)
    )
    present = [str(cell) for cell, number in numbers.items() if _is_number(number)]
    return is_meant and not any(is_word(cell) or (decimal == "," and "." in cell) for cell in present)


def _same_number_spellings(numbers: Mapping[Any, Any]) -> dict[str, str]:
    """Map each cell that reads as the same number as another, such as "1.10" and "1.1", to that other."""
    spellings = defaultdict(list)
    for cell, number in numbers.items():
        is_missing = number is not None and math.isnan(number)  # words such as "1a" and "1b" are grouped under None
        if not is_missing and isinstance(cell, str) and cell[:1].isdigit():
            spellings[number].append(cell)
    groups = sorted(sorted(cells) for cells in spellings.values() if len(cells) > 1)
    return {cell: cells[place - 1] for cells in groups for place, cell in enumerate(cells)}


def _as_text(name: str, cells: Cells, numbers: Mapping[Any, Any], frame: pd.DataFrame) -> pd.Series:
    """Convert cells to a column of text, with None for what is missing."""
    mostly_numbers = sum(numbers[cell] is None for cell in cells) < len(cells) / 2
    quantities = mostly_numbers and not _same_number_spellings(numbers)

    def text(cell: Any) -> str | None:
        number = numbers[cell]
        if quantities and _is_number(number) and str(cell).lower() not in TRUTH:
            return str(number)
        return None if str(cell).lower() in MISSING else str(cell)

    spelt = {cell: text(cell) for cell in numbers}
    values = [spelt[cell] for cell in cells]
    if "NA" in numbers and not any(map(_is_number, numbers.values())):
        # Namibia, or North America: quotes say that it is text.
        values = [
            "NA" if isinstance(cell, TextCell) and cell == "NA" else v for cell, v in zip(cells, values, strict=True)
        ]
        among_codes = all(CODE.fullmatch(level) for level in spelt.values() if level)
        if among_codes and "NA" not in values:
            leave_note(
                frame, VALUE_NOTES, name, f"NA in {name!r} is read as missing. If it is a code, quote it or respell it."
            )
        if not among_codes and "NA" in values:
            note = f"The quoted 'NA' in {name!r} is read as a level. If it means missing, leave those cells empty."
            leave_note(frame, VALUE_NOTES, name, note)
    return pd.Series(values)
