"""The formats that a library reads whole: spreadsheets, Arrow's, and those of Stata, SPSS and SAS."""

import codecs
import datetime
import re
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
from ivbma_jax.errors import InputError

STATISTICAL = {".dta": "dta", ".sav": "sav", ".zsav": "sav", ".por": "por", ".sas7bdat": "sas7bdat", ".xpt": "xport"}
_WINDOWS_1252 = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0xA0)}
_ICONV_NAMES = {"mac-roman": "MACINTOSH", "shift_jis": "SHIFT_JIS", "utf-8-sig": "UTF-8"}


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
    return tidy([[_cell(cell) for cell in row] for row in rows], options.decimal, ".", options.missing)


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

    def read_as(encoding: str | None) -> pd.DataFrame:
        stated = {"encoding": _iconv_name(encoding)} if encoding and kind != "por" else {}
        read = partial(getattr(pyreadstat, f"read_{kind}"), str(file), **stated)
        try:
            return read()[0]
        except UnicodeDecodeError:
            raise
        except (OverflowError, ValueError):
            return _read_around_dates(read)

    try:
        return read_as(options.encoding)
    except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
        if not isinstance(error, UnicodeDecodeError) and not re.search("encoding|character set", str(error)):
            raise
        if options.encoding or kind == "por":
            raise InputError(
                f"its text cannot be read as {options.encoding or 'it declares'}. "
                "Give another encoding, such as 'utf-8' or 'cp1252', or save it as CSV."
            ) from None
    return _decode_each_text(read_as("latin-1"))


def _iconv_name(encoding: str) -> str:
    """Spell one of Python's encodings as the C library iconv does. A name that Python lacks is left for it to try."""
    try:
        name = codecs.lookup(encoding).name
    except LookupError:
        return encoding
    return _ICONV_NAMES.get(name, name.replace("iso8859", "iso-8859").replace("_", "-").upper())


def _decode_each_text(frame: pd.DataFrame) -> pd.DataFrame:
    """Decode the texts of a frame that was read as Latin-1, which keeps every byte: as UTF-8, or else Windows-1252."""
    guessed: list[str] = []

    def decode(text: str) -> str:
        try:
            return text.encode("latin-1").decode()
        except UnicodeDecodeError:
            guessed.append(text.translate(_WINDOWS_1252))
            return guessed[-1]

    frame.columns = pd.Index([decode(name) for name in frame.columns])
    for name in frame.columns:
        if pd.api.types.infer_dtype(frame[name]) == "string":
            guessed.clear()
            frame[name] = frame[name].map({text: decode(text) for text in frame[name].dropna().unique()})
            if guessed:
                note = f"{name!r} is read as Windows-1252, as in {guessed[0]!r}. If that is wrong, set the encoding."
                leave_note(frame, VALUE_NOTES, name, note)
    return frame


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
