"""Delimited text: find its encoding and its delimiter, and split it into cells."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
from collections import Counter
from collections.abc import Callable
from itertools import islice
from pathlib import Path

import pandas as pd

from ivbma_jax.data.cells import MISSING, is_name, tidy
from ivbma_jax.errors import InputError

DELIMITERS = ("\t", ";", ",", "|")
DECOMPRESS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": gzip.decompress,
    ".bz2": bz2.decompress,
    ".xz": lzma.decompress,
}
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_delimited(
    file: Path, encoding: str | None, delimiter: str | None, decimal: str | None
) -> pd.DataFrame:
    """Read a text file as a table."""
    raw = DECOMPRESS.get(file.suffix.lower(), bytes)(file.read_bytes())
    text = _decode(raw, encoding).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise InputError("it is not text. Give it its format's extension, or name its encoding.")
    if declared := re.match(r'"?sep=(.)"?[\r\n]+', text):  # Excel's first line
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = {"\\t": "\t", "tab": "\t", "space": " "}.get(delimiter or "", delimiter) or _delimiter(text)
    if len(delimiter) != 1:
        raise InputError(f"the delimiter is {delimiter!r}. Give one character, or 'tab'.")
    if decimal != "," and delimiter != ";" and (frame := _read_clean(text, delimiter)) is not None:
        return frame

    reader = _reader(text, delimiter, strict=True)
    try:
        rows = list(reader)
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} has a stray quote ({error}). Close or remove it.") from None
    return tidy(rows, decimal, {",": ".", "\t": "."}.get(delimiter))


def _decode(raw: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in MARKS if raw.startswith(mark)), None)
    if not marked and raw[:200].count(0) > len(raw[:200]) / 4:
        marked = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or marked or "utf-8")
    except LookupError:
        raise InputError(f"the encoding {encoding!r} is unknown. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        if not (encoding or marked) and (text := _decode_western(raw)):
            return text
        from charset_normalizer import from_bytes

        guess = from_bytes(raw[: 2**20]).best()
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"line {line} is not {encoding or marked or 'UTF-8'} text. Name the file's encoding with the "
            f"encoding option (perhaps {guess.encoding if guess else 'cp1252'!r}), or save it as UTF-8."
        ) from None


def _decode_western(raw: bytes) -> str | None:
    """The text in Windows-1252, if it then reads as a Western language: lone accents among plain letters."""
    text = raw.decode("cp1252", errors="replace")
    unlikely = r"[^\x00-\x7fÀ-ÿ\xa0€£°µ²–—‘’“”]|[À-ÿ]{3}|[a-z][À-Þ]|[A-Za-z][‘“–—][a-z]"
    return None if re.search(unlikely, text) else text


def _reader(text: str, delimiter: str, strict: bool = False) -> "csv._reader":
    lines = io.StringIO(text, newline=None)
    if strict:  # padding after a closing quote is harmless
        padding = rf'(?<=[^"{re.escape(delimiter)} ]") +(?={re.escape(delimiter)}|$)'
        lines = io.StringIO(re.sub(padding, "", lines.read(), flags=re.MULTILINE))
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _delimiter(text: str) -> str:
    """The character that splits most of the first lines into the same number of fields."""

    def agreement(delimiter: str) -> int:
        widths = Counter(
            len(row) for row in islice(_reader(text[: 2**17 - 1], delimiter), 100) if len(row) > 1
        )
        return max(widths.values(), default=0)

    best = max(DELIMITERS, key=agreement)
    return best if agreement(best) >= agreement(" ") / 2 else " "


def _read_clean(text: str, delimiter: str) -> pd.DataFrame | None:
    """The table by Arrow's fast parser, if it is a plain header over a full rectangle; otherwise None."""
    import pyarrow as pa
    from pyarrow import csv as arrow

    from ivbma_jax.data.cells import convert

    header = next(_reader(text[: 2**17 - 1], delimiter), [])
    if len(header) < 2 or len(set(header)) < len(header) or not all(map(is_name, header)):
        return None
    try:
        table = arrow.read_csv(
            pa.py_buffer(text.encode()),
            parse_options=arrow.ParseOptions(delimiter=delimiter, newlines_in_values='"' in text),
            convert_options=arrow.ConvertOptions(null_values=["", "NA"], timestamp_parsers=["never"]),
        )
    except pa.ArrowInvalid:
        return None
    frame = table.to_pandas()
    textual = [name for name in frame if frame[name].dtype.kind not in "biuf"]
    # Anything unusual shows as text in a numeric column, or in a last row that is not data.
    if frame.empty or len(textual) == frame.shape[1] or frame.isna().all(axis=1).any():
        return None
    for name in textual:
        cells = frame[name].fillna("").astype(str).str.strip()
        distinct = pd.Series(cells.unique())
        if distinct[~distinct.str.lower().isin(MISSING)].str.match(r"[-+−(.$€£'\d]").any():
            if table.schema.field(name).type != pa.date32():
                return None
        frame[name] = convert(cells.tolist(), ".")
    return None if frame[textual].tail(1).isin(["Total", "total", "TOTAL"]).any(axis=None) else frame
