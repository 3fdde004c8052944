"""Read a table from a file, in the format that its extension names."""

import os
import tempfile
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from ivbma_jax.data.files import archives, binary
from ivbma_jax.data.files.delimited import read_delimited
from ivbma_jax.data.files.missing import Codes, MissingCodes
from ivbma_jax.data.files.options import Options
from ivbma_jax.data.files.r import read_r
from ivbma_jax.errors import InputError

READERS_WITH_SHEETS = {
    **dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), binary.read_workbook),
    **dict.fromkeys((".rds", ".rdata", ".rda"), read_r),
}
READERS_WITHOUT_SHEETS = {
    **dict.fromkeys((".parquet", ".pq", ".feather", ".arrow"), binary.read_arrow),
    **dict.fromkeys(binary.STATISTICAL, binary.read_statistical),
}


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    missing: Codes | Mapping[str, Codes] | None = None,
) -> pd.DataFrame:
    """Read a data file as a frame, in the format that its extension names.

    It reads spreadsheets, and Stata, SPSS, SAS, Parquet, Feather and R files. Any other extension is read as delimited
    text. Any of them may be packed as .zip, .gz, .bz2 or .xz. In text and spreadsheets, titles, blank rows and
    footnotes are skipped, and numbers may have thousands separators or currency symbols.

    Args:
        path: the file.
        sheet: a sheet, an object in an R file or a file in a zip archive, by name or by position from 0. It is needed
            only if there are several.
        encoding: the text's encoding, if it is not Unicode or Windows-1252.
        delimiter: the character between fields, or "tab" or "space". By default it is detected.
        decimal: the decimal mark, "." or ",". By default it is detected.
        missing: further codes that mean missing: for every column, as in [-999, "refused"], or by column, as in
            {"age": [98, 99]}. In a list, "age=99" is a code for that column alone.

    Returns:
        A pandas frame. Any doubt about how a column was read becomes a warning when a fit uses that column.

    Raises:
        InputError: if the file is missing, damaged, empty or ambiguous. The message names the option that settles it.

    Example:
        ```python
        wages = ivb.read_table("wages.dta")
        survey = ivb.read_table("survey.xlsx", sheet="2020")
        ```
    """
    file = Path(path).expanduser()
    if not file.is_file():
        problem = "is a folder" if file.is_dir() else "does not exist"
        raise InputError(f"{str(file)!r} {problem}. Give the path of a data file.")
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal is {decimal!r}. Choose '.' or ','.")
    codes = MissingCodes.of(missing)
    try:
        frame = _unpack_and_read(file, Options(sheet, encoding, delimiter, decimal, codes))
    except InputError as error:
        raise InputError(f"{file.name}: {error}") from None
    except Exception as error:  # each format's library has its own errors for a damaged file
        reason = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
        raise InputError(
            f"Cannot read {file.name}: {reason}. Check that its extension fits its format, or save it as CSV."
        ) from error
    if frame.empty:
        raise InputError(f"{file.name} has no rows of data. Give a header and a row for each observation.")
    frame.columns = pd.Index([str(name).strip() for name in frame.columns])
    codes.blank(frame)
    return frame


def _unpack_and_read(file: Path, options: Options) -> pd.DataFrame:
    if file.suffix.lower() not in archives.SUFFIXES:
        return _read(file, options)
    with tempfile.TemporaryDirectory() as folder:
        return _read(*archives.unpack(file, options, Path(folder)))


def _read(file: Path, options: Options) -> pd.DataFrame:
    suffix = file.suffix.lower()
    if suffix in READERS_WITH_SHEETS:
        return READERS_WITH_SHEETS[suffix](file, options)
    if options.sheet is not None:
        raise InputError("only spreadsheets, R files and zip archives have sheets. Leave that option out.")
    return READERS_WITHOUT_SHEETS.get(suffix, read_delimited)(file, options)
