"""The formats that a library reads whole: spreadsheets, Arrow's, and those of Stata, SPSS and SAS."""

import datetime
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ivbma_jax.data.files.archives import check_workbook
from ivbma_jax.data.files.cells import TextCell
from ivbma_jax.data.files.grid import tidy
from ivbma_jax.data.files.options import Options
from ivbma_jax.data.frames.frame import VALUE_NOTES, leave_note
from ivbma_jax.data.frames.values import as_series, is_inexact

STATISTICAL = {".dta": "dta", ".sav": "sav", ".zsav": "sav", ".por": "por", ".sas7bdat": "sas7bdat", ".xpt": "xport"}


def read_workbook(file: Path, options: Options) -> pd.DataFrame:
    """Read one sheet. Unless the user names it, sheets with under two columns are taken for notes."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    check_workbook(file)
    with open(file, "rb") as source, CalamineWorkbook.from_filelike(source) as book:
        names = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        if options.sheet is None and len(names) > 1:
            widths = {name: book.get_sheet_by_name(name).width for name in names}
            tables = [name for name in names if widths[name] > 1]
            not_empty = [name for name in names if widths[name]]
            names = tables or not_empty or names[:1]
        rows = book.get_sheet_by_name(options.choose(names, "sheet")).to_python(skip_empty_area=False)
    return tidy([[_cell(cell) for cell in row] for row in rows], options.decimal, ".")


def _cell(value: Any) -> Any:
    """Normalise a spreadsheet's cell: whole floats become integers, and strings of digits stay marked as text."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return int(value)
    if type(value) is datetime.date:  # so that a column's dates are all spelt alike
        return datetime.datetime.combine(value, datetime.time())
    return TextCell(value) if isinstance(value, str) and value[:1].isdigit() else value


def read_arrow(file: Path, options: Options) -> pd.DataFrame:
    """Read a Parquet or Feather file. A named index becomes a column, unless it is one already."""
    from pyarrow import feather, parquet

    table = (parquet if file.suffix.lower() in (".parquet", ".pq") else feather).read_table(file)
    frame = table.to_pandas()
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = (frame.reset_index(levels) if levels else frame).reset_index(drop=True)
    for name in (name for name in table.column_names if name in frame.columns and frame[name].ndim == 1):
        # Only pandas records its categories' order on purpose, and it reads integers with gaps as floats.
        if is_inexact(frame[name]) or (frame[name].dtype == "category" and not table.schema.pandas_metadata):
            frame[name] = as_series(table[name], name)
    return frame


def read_statistical(file: Path, options: Options) -> pd.DataFrame:
    """Read a file of Stata, SPSS or SAS."""
    import pyreadstat

    kind = STATISTICAL[file.suffix.lower()]
    encoding = {"encoding": options.encoding} if options.encoding and kind != "por" else {}
    read = partial(getattr(pyreadstat, f"read_{kind}"), str(file), **encoding)
    try:
        return read()[0]
    except (OverflowError, ValueError):
        return _read_around_dates(read)


def _read_around_dates(read: Callable[..., Any]) -> pd.DataFrame:
    """Read the file again, leaving as numbers each column that has a date outside the calendar."""
    frame, meta = read(disable_datetime_conversion=True)

    def convert(names: list[str]) -> None:
        try:
            frame[names] = read(usecols=names)[0][names]
        except (OverflowError, ValueError):
            if len(names) > 1:
                convert(names[::2])
                convert(names[1::2])
            else:
                note = f"{names[0]!r} has a date outside the calendar, so it is read as the file's own numbers."
                leave_note(frame, VALUE_NOTES, names[0], note)

    convert(list(meta.column_names))
    return frame
