"""The fast way through a text file, for one that is a plain header over a full rectangle."""

import re
from collections.abc import Sequence

import pandas as pd
import pyarrow as pa
from pyarrow import compute, csv

from ivbma_jax.data.files.cells import MISSING, is_name
from ivbma_jax.data.files.columns import convert
from ivbma_jax.data.files.grid import TOTALS
from ivbma_jax.data.frames.values import is_inexact

NUMBER_LIKE = re.compile(r"\W*\d")
NULLS = [*MISSING, *map(str.upper, MISSING), "NaN"]
PROBE_ROWS = 20_000  # in which a column of labels is sure to repeat one


def read_rectangle(text: str, header: Sequence[str], delimiter: str) -> pd.DataFrame | None:
    """Read the table with Arrow's parser, or return None if it needs the slower and more careful reader."""
    if len(header) < 2 or len(set(header)) < len(header) or not all(map(is_name, header)) or text.count('"') % 2:
        return None
    content, parsing = pa.py_buffer(text.encode()), csv.ParseOptions(delimiter=delimiter)
    try:
        table = csv.read_csv(content, parse_options=parsing, convert_options=csv.ConvertOptions(null_values=NULLS))
    except pa.ArrowInvalid:
        return None
    if not 0 < table.num_rows == text.rstrip().count("\n"):
        return None

    # Whatever needs more care shows as numbers among text, a row without numbers, or a total at the end.
    frame = table.to_pandas()
    numeric = frame.select_dtypes("number")
    if numeric.isna().all(axis=1).any() or any(TOTALS.fullmatch(str(cell)) for cell in frame.iloc[-1]):
        return None
    if _merges_labels(numeric, content, parsing):
        return None
    for field in table.schema:
        if field.name not in numeric and not pa.types.is_temporal(field.type):
            cells = [str(cell).strip() for cell in frame[field.name].astype(object).fillna("")]
            distinct = set(cells)
            if any(map(NUMBER_LIKE.match, distinct)) or ("NA" in distinct and '"NA"' in text):
                return None
            frame[field.name] = convert(field.name, cells, ".", frame)
    return frame


def _merges_labels(numeric: pd.DataFrame, content: pa.Buffer, parsing: csv.ParseOptions) -> bool:
    """Say whether a column that could hold labels has fewer numbers than the file has spellings of them."""
    names = [name for name, column in numeric.items() if column[:PROBE_ROWS].dropna().duplicated().any()]
    names += [name for name, column in numeric.items() if name not in names and is_inexact(column)]
    if not names:
        return False
    as_text = dict.fromkeys(names, pa.string())
    reading = csv.ConvertOptions(
        include_columns=names, column_types=as_text, null_values=NULLS, strings_can_be_null=True
    )
    table = csv.read_csv(content, parse_options=parsing, convert_options=reading)
    spellings = {name: compute.unique(table[name]).drop_null() for name in names}
    return any(
        len(texts) > numeric[name].nunique() or (is_inexact(numeric[name]) and _are_integers(texts))
        for name, texts in spellings.items()
    )


def _are_integers(texts: pa.Array) -> bool:
    return compute.all(compute.match_substring_regex(texts, r"^\s*-?\d+\s*$")).as_py()
