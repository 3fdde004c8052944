"""Headed tables and sentences, as text and as HTML."""

import html
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

WARNING = "Warning: "
_PROBABILITIES = ("pip", "prior_pip", "probability", "prior", "posterior")
_WIDTH = 100


class Section(NamedTuple):
    """A heading, above an optional table and then some paragraphs."""

    heading: str
    table: pd.DataFrame | None = None
    lines: tuple[str, ...] = ()


def as_text(sections: Sequence[Section]) -> str:
    """Render sections as plain text, with their paragraphs wrapped."""
    blocks = []
    for heading, table, lines in sections:
        body = [] if table is None else formatted(table).to_string(index_names=False).splitlines()
        for line in lines:
            body += textwrap.wrap(line, _WIDTH, subsequent_indent="  ", break_on_hyphens=False)
        blocks.append("\n".join([heading, *(f"  {line}".rstrip() for line in body)]))
    return "\n\n".join(blocks)


def as_html(sections: Sequence[Section]) -> str:
    """Render sections as HTML for a notebook, in which MathJax leaves dollar signs alone."""
    parts = []
    for heading, table, lines in sections:
        parts.append(f"<h4>{html.escape(heading)}</h4>")
        if table is not None:
            parts.append(formatted(table).to_html(index_names=False, border=0))
        for line in lines:
            lead = f"<strong>{WARNING}</strong>" if line.startswith(WARNING) else ""
            parts.append(f"<p>{lead}{html.escape(line.removeprefix(WARNING))}</p>")
    return f'<div class="ivbma tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def formatted(table: pd.DataFrame) -> pd.DataFrame:
    """Write a table's numbers as text: probabilities to two decimals, the rest to four significant digits."""

    def column(values: pd.Series) -> pd.Series:
        if values.dtype.kind != "f":
            return values
        is_probability = values.name in _PROBABILITIES or str(values.name).startswith(("for ", "P("))
        form = ".2f" if is_probability else ".4g"
        return values.map(lambda value: "" if pd.isna(value) else format(value, form))

    return table.apply(column)
