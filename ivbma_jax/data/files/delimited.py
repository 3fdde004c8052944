"""Delimited text: find its encoding and its delimiter, and split it into cells."""

import codecs
import csv
import io
import re
from collections import Counter
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from ivbma_jax.data.files.cells import TextCell
from ivbma_jax.data.files.grid import tidy
from ivbma_jax.data.files.options import Options
from ivbma_jax.data.files.rectangle import read_rectangle
from ivbma_jax.errors import InputError

NOT_TEXT = (
    "it is not text. Give it its format's extension. Those that can be read are .xlsx, .xls, .ods, .dta, .sav, .por, "
    ".sas7bdat, .xpt, .parquet, .feather, .rds and .RData, alone or in a .zip, .gz, .bz2 or .xz."
)
DELIMITERS = ("\t", ";", ",", "|")
SAMPLE = 2**17 - 1  # characters; the csv module refuses a longer field
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_delimited(file: Path, options: Options) -> pd.DataFrame:
    """Read a text file as a table."""
    text = _decode(file.read_bytes(), options.encoding).lstrip("\ufeff").rstrip("\x1a")
    if 0 < text.count("\0") < 5:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"line {line} has a NUL character, which text cannot hold. Remove it.")
    if "\0" in text:
        raise InputError(NOT_TEXT)
    delimiter, decimal = options.delimiter, options.decimal
    if declared := re.match(r'"?sep=(.)"?[\r\n]+', text):  # Excel's first line
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    if not delimiter:
        delimiter = _detect_delimiter(text)
    delimiter = {"\\t": "\t", "tab": "\t", "space": " "}.get(delimiter, delimiter)
    if len(delimiter) != 1:
        raise InputError(f"the delimiter is {delimiter!r}. Give one character, or 'tab'.")
    if decimal != "," and delimiter != ";":
        header: list[str] = next(_reader(text[:SAMPLE], delimiter), [])
        if (frame := read_rectangle(text, header, delimiter)) is not None:
            return frame
    usual_decimal = "." if delimiter in (",", "\t") else None
    return tidy(_split(text, delimiter), decimal, usual_decimal, options.missing)


def _split(text: str, delimiter: str) -> list[list[str]]:
    """Split each line into cells. The csv module forgets which were quoted, so a NUL goes inside those quotes first."""
    edge = re.escape(delimiter)
    text = io.StringIO(text, newline=None).read()
    if has_quotes := '"' in text:
        padding = rf"(?: +(?={edge}|$))?" if delimiter != " " else ""  # harmless after a closing quote
        text = re.sub(rf'(?:^|(?<={edge})) *"((?:[^"]|"")*+)"{padding}', '"\0\\1"', text, flags=re.MULTILINE)
    reader = _reader(text, delimiter, strict=True)
    try:
        rows = list(reader)
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} has a stray quote ({error}). Close or remove it.") from None
    return [[TextCell(cell[1:]) if cell[:1] == "\0" else cell for cell in row] for row in rows] if has_quotes else rows


def _decode(raw: bytes, encoding: str | None) -> str:
    """Decode a file as the user or its byte order mark says, or else as UTF-8 or Windows-1252."""
    marked = next((name for mark, name in BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    if not marked and raw[:200].count(0) > len(raw[:200]) / 4:
        marked = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or marked or "utf-8")
    except LookupError:
        raise InputError(f"the encoding {encoding!r} is unknown. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        if b"\0" in raw and not (encoding or raw.startswith(tuple(mark for mark, _ in BYTE_ORDER_MARKS))):
            raise InputError(NOT_TEXT) from None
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
    """Decode as Windows-1252, if the text then reads as a Western language: lone accents among plain letters."""
    text = raw.decode("cp1252", errors="replace")
    unlikely = r"[^\x00-\x7fÀ-ÿ\xa0€£°µ²–—‘’“”]|[À-ÿ]{3}|[a-z][À-Þ]|[A-Za-z][‘“–—][a-z]"
    return None if re.search(unlikely, text) else text


def _reader(text: str, delimiter: str, strict: bool = False) -> Any:
    lines = io.StringIO(text, newline=None)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _detect_delimiter(text: str) -> str:
    """Find the character that splits most of the first lines into the same number of fields."""

    def agreement(delimiter: str) -> int:
        widths = Counter(len(row) for row in islice(_reader(text[:SAMPLE], delimiter), 100) if len(row) > 1)
        return max(widths.values(), default=0)

    best = max(DELIMITERS, key=agreement)
    return best if agreement(best) >= agreement(" ") / 2 else " "
