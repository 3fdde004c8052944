"""From a grid of cells as people type them to a frame: find the header, and leave out what is not data."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import pandas as pd

from ivbma_jax.data.files.cells import MISSING, TextCell, is_name, is_text
from ivbma_jax.data.files.columns import read_columns
from ivbma_jax.data.files.missing import MissingCodes
from ivbma_jax.errors import InputError

TOTALS = re.compile(r"(grand |sub)?totals?:?|sum:?", re.IGNORECASE)
YEAR = re.compile(r"(1[5-9]|2[01])\d\d")
Row = Sequence[Any]


def tidy(grid: Sequence[Row], decimal: str | None, usual: str | None, missing: MissingCodes) -> pd.DataFrame:
    """Make a frame of a grid, leaving out blank rows, titles above the header and notes below the data.

    Args:
        grid: the cells, row by row.
        decimal: the decimal mark, if the user gave it.
        usual: the mark to assume when no number in the grid settles it; None if there is no safe guess.
        missing: the user's codes for missing.
    """
    lines = {number: [_trimmed(cell) for cell in row] for number, row in enumerate(grid, start=1)}
    lines = {number: row for number, row in lines.items() if not _is_blank(row) and not _is_comment(row)}
    if not lines:
        return pd.DataFrame()
    start = _find_header(lines)
    header, body = lines[start], {number: row for number, row in lines.items() if number > start}
    while body and _is_footer(body[next(reversed(body))], len(header)):
        body.popitem()
    body = {number: row for number, row in body.items() if row != header}
    if not body:
        return pd.DataFrame()
    if all(len(row) == len(header) + 1 for row in body.values()) and _count_filled(next(iter(body.values()))) > len(
        header
    ):
        header = ["", *header]  # R writes row names without a heading
    columns = [(name, missing.blank_cells(name, cells)) for name, cells in _columns(header, body)]
    return read_columns(columns, decimal, usual)


def _columns(header: Row, body: Mapping[int, Row]) -> list[tuple[str, Row]]:
    """Return each column's name and cells, leaving out the columns that have neither."""
    width = max(index for index, name in enumerate(header) if name != "") + 1
    for number, row in body.items():
        if len(row) < width or _count_filled(row[len(header) :]):
            raise InputError(
                f"row {number} has {len(row)} fields and the header has {len(header)}. "
                "Correct that row, quote values that hold the delimiter, or set the delimiter option."
            )
    columns = zip(*(row[:width] for row in body.values()), strict=True)
    return [
        (str(name) or f"Unnamed: {index}", cells)
        for index, (name, cells) in enumerate(zip(header, columns, strict=False))
        if name != "" or _count_filled(cells)
    ]


def _trimmed(cell: Any) -> Any:
    if isinstance(cell, TextCell):
        return TextCell(cell.strip())
    return cell.strip() if isinstance(cell, str) else cell


def _count_filled(row: Row) -> int:
    return sum(cell != "" for cell in row)


def _is_blank(row: Row) -> bool:
    """Say whether a row is empty, or a rule of dashes."""
    return all(isinstance(cell, str) and not cell.strip("-–—=_") for cell in row)


def _is_comment(row: Row) -> bool:
    return str(row[0]).startswith("# ") and sum(not is_name(cell) and cell != "" for cell in row[1:]) < 2


def _is_footer(row: Row, width: int) -> bool:
    """Say whether a last row is a total, or a note in its first cell."""
    first, *rest = [cell for cell in row if cell != ""]
    if TOTALS.fullmatch(str(first)):
        return True
    is_note = is_name(first) and first.lower() not in MISSING
    return is_note and width > 2 and (not rest or (len(row) < width and all(map(is_name, rest))))


def _find_header(lines: Mapping[int, Row]) -> int:
    """Find the header's line: of the headings above the data, the widest, and then the one least like a note."""
    first = list(lines)[:200]
    widths = Counter(_count_filled(lines[number]) for number in first)
    usual_width = max(widths, key=lambda width: width * widths[width])  # the width that holds the most cells
    following = {number: lines[after] for number, after in pairwise([*first, first[-1]])}
    wide = [number for number in first if _count_filled(lines[number]) > usual_width / 2]
    headings: list[int] = []
    for number in wide:
        row, below = lines[number], following[number]
        if _is_heading(row, below):
            headings.append(number)
        elif not (_has_label(row) or (_is_heading(below, ()) and _count_filled(below) > _count_filled(row))):
            break
    else:
        headings = headings[:1]  # there is no number to show where the data start
    if headings:
        rank = {line: (not _has_label(lines[line]), _count_filled(lines[line])) for line in headings}
        # One straight under its equal holds units, and one further up is a title.
        return max(headings, key=lambda line: (rank[line], rank.get(line - 1) != rank[line], line))
    for line in [number, *wide[:1]]:  # some of its names may be numbers
        names = sum(map(is_name, lines[line]))
        if names > sum(map(is_name, following[line])) or names > _count_filled(lines[line]) / 2:
            return line
    raise InputError("it has no header. Put the columns' names in a row above the data.")


def _is_heading(row: Row, below: Row) -> bool:
    """Say whether a row holds only text, and perhaps years that run in order over values that are not years."""
    others = {index: str(cell) for index, cell in enumerate(row) if cell != "" and not is_text(cell)}
    years = list(others.values())
    if not all(map(YEAR.fullmatch, years)) or sorted(set(years)) not in (years, years[::-1]):
        return False
    return not years or not all(YEAR.fullmatch(str(below[index])) for index in others if index < len(below))


def _has_label(row: Row) -> bool:
    """Say whether a row has a cell such as "Source:"."""
    return any(isinstance(cell, str) and cell[:-1] and cell.endswith(":") for cell in row)
