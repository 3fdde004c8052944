"""A table as LaTeX, Markdown or CSV. Users' text is never read as markup or as a formula."""

import re
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from ivbma_jax.errors import InputError, nearest

FORMATS = ("latex", "markdown", "csv")
_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {character: f"{{{character}}}" for character in "[]*`"}  # after \\ these would start an argument
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': r"\texttt{\char34}"}
)
_LATEX_SYMBOLS = str.maketrans({"∞": r"\infty", "\N{UNION}": r"\cup"})
_LEAST_NOTE_WIDTH = 60
MISSING = "n/a"


class NumberCell(NamedTuple):
    """A cell of numbers, brackets and commas, with a letter that refers to a note."""

    text: str
    mark: str = ""


Row = Sequence[str | NumberCell]


class Sheet(NamedTuple):
    """Panels of rows under one header. A panel's title may be empty, and a short row's last cell spans the rest."""

    header: Row
    panels: Sequence[tuple[str, Sequence[Row]]]
    notes: Sequence[str]


def check_format(format: Any) -> None:
    """Raise an `InputError` unless this is a known format of table."""
    if not isinstance(format, str) or format not in FORMATS:
        raise InputError(f"There is no format {format!r}. {nearest(str(format), FORMATS)}")


def number(value: float, digits: int) -> str:
    """Write a number to so many significant digits, with trailing zeros kept."""
    return f"{value:#.{digits}g}".replace(".e", "e").rstrip(".") if value else "0"


def plain(cell: str | NumberCell) -> str:
    """Write a cell as one line of plain text."""
    if not isinstance(cell, NumberCell):
        return " ".join(cell.split())
    return f"{cell.text} ({cell.mark})" if cell.mark else cell.text


def as_latex(sheet: Sheet) -> str:
    """Render a sheet as one `tabular`, which needs booktabs and nothing else."""
    width = len(sheet.header)

    def line(row: Row) -> str:
        cells = [_latex_cell(cell) for cell in row]
        if len(row) < width:
            alignment = "r" if len(row) > 1 else "l"
            cells[-1] = rf"\multicolumn{{{width - len(row) + 1}}}{{{alignment}}}{{{cells[-1]}}}"
        return " & ".join(cells) + r" \\"

    def across(style: str, text: str) -> str:
        return rf"\multicolumn{{{width}}}{{l}}{{{style}{{{_latex_cell(text)}}}}} \\"

    lines = [rf"\begin{{tabular}}{{l{'r' * (width - 1)}}}", r"\toprule", line(sheet.header)]
    for title, rows in sheet.panels:
        lines.append(r"\midrule")
        if title:
            lines.append(across(r"\emph", title))
        lines += map(line, rows)
    lines.append(r"\bottomrule")

    # Notes are broken here, at about the table's width, since a paragraph column would need that width as a length.
    full_rows = [row for _, rows in sheet.panels for row in (sheet.header, *rows) if len(row) == width]
    column_widths = [2 + max(len(plain(cell)) for cell in column) for column in zip(*full_rows, strict=True)]
    note_width = max(sum(column_widths), _LEAST_NOTE_WIDTH)
    for note in sheet.notes:
        lines += [across(r"\footnotesize", part) for part in textwrap.wrap(note, note_width, break_on_hyphens=False)]
    return "\n".join([*lines, r"\end{tabular}", ""])


def as_markdown(sheet: Sheet) -> str:
    """Render a sheet as one Markdown table, with the notes inside it so that they stay with it."""

    def text(cell: str | NumberCell) -> str:
        return plain(cell) if isinstance(cell, NumberCell) else re.sub(r"[\\`*_\[\]<>|&~$]", r"\\\g<0>", plain(cell))

    width = len(sheet.header)
    rows = [list(map(text, sheet.header)), [":--", *["--:"] * (width - 1)]]
    for title, panel in sheet.panels:
        if title:
            rows.append([f"**{text(title)}**"])
        rows += [list(map(text, row)) for row in panel]
    rows += [[f"*{text(note)}*"] for note in sheet.notes]
    return "".join(f"| {' | '.join(row + [''] * (width - len(row)))} |\n" for row in rows)


def as_csv(frame: pd.DataFrame, texts: pd.DataFrame | None = None) -> str:
    """Render a frame's index and figures, and then any `texts`, as CSV.

    An apostrophe is put before text that a spreadsheet would evaluate.
    """

    def guarded(words: pd.DataFrame) -> pd.DataFrame:
        return words.replace(r"^(?=\s*[-=+@]|[\t\r])", "'", regex=True)

    parts = [guarded(frame.index.to_frame(index=False)), frame]
    if texts is not None:
        parts.append(guarded(texts))
    return pd.concat([part.reset_index(drop=True) for part in parts], axis=1).to_csv(index=False, lineterminator="\n")


def _latex_cell(cell: str | NumberCell) -> str:
    """Write a cell as LaTeX: text is escaped, and numbers are set as mathematics."""
    if not isinstance(cell, NumberCell) or not cell.text:
        return plain(cell).translate(_LATEX)
    text = re.sub(r"e([-+]\d+)", lambda match: rf" \times 10^{{{int(match[1])}}}", cell.text)
    text = text.translate(_LATEX_SYMBOLS)
    mark = rf"\rlap{{\textsuperscript{{{cell.mark}}}}}" if cell.mark else ""
    text = text.replace(" (", r"\ (") if text[:1] not in "([" else text  # a standard error, after its estimate
    return f"${text}${mark}"
