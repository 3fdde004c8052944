"""One cell as people type it: a number with its typography, a mark for missing, or text."""

import re
from typing import Any

import numpy as np

from ivbma_jax.data.frames.values import TRUTH

MISSING = frozenset({"", "na", "n/a", "n.a.", "nan", "null", "<na>", "#n/a", "#na", "#null!", "\\n"})
MISSING |= {".", "..", "-", "--", "–", "—", "?", ":"}
# These can also be real levels of a category, so they mean missing only among numbers.
MISSING_NUMBER = MISSING | {"none", "nil", "missing", "...", "…", "#div/0!", "#value!", "#num!", "#ref!"}
MISSING_NUMBER |= {f":{space}{flag}" for space in ("", " ") for flag in "bcdefmnpsuz"}  # Eurostat's, with its reason
SPACES = "'’ \u00a0\u202f\u2009"


class TextCell(str):
    """A cell that its file marks as text: in quotes, or a spreadsheet's string of digits."""

    __slots__ = ()


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """Compile the pattern of a number with this decimal mark and this thousands separator."""
    lakhs = r"|[1-9]\d?(,\d\d)+,\d{3}" if thousands == "," else ""  # as in 12,34,567
    whole = rf"(\d+|[1-9]\d{{0,2}}([{thousands}{SPACES}]\d{{3}})+{lakhs})"
    return re.compile(rf"[-+]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?|[-+]?(?i:inf(inity)?)")


NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
GROUPING = {".": str.maketrans("", "", "," + SPACES), ",": str.maketrans(",", ".", "." + SPACES)}
NARROW = str.maketrans("０１２３４５６７８９．，＋－％−", "0123456789.,+-%-")


def _without_typography(text: str) -> str:
    """Strip a number of a currency symbol, wide digits, or another way to write a minus sign."""
    text = re.sub(r"^([-+(]?)[$€£¥]\s?|\s?[$€£¥]$", r"\1", text.translate(NARROW).removeprefix("'"))
    text = re.sub(r"^([\d.,]+[.,]\d+)-$", r"-\1", text)
    return f"-{text[1:-1]}" if text.startswith("(") and text.endswith(")") else text


def read_number(cell: Any, decimal: str) -> int | float | None:
    """Return the cell's value, NaN if it is missing, or None if it is not a number."""
    if not isinstance(cell, str):
        return cell if isinstance(cell, int | float) else None
    if cell.lower() in MISSING_NUMBER:
        return np.nan
    text = cell if NUMBER[decimal].fullmatch(cell) else _without_typography(cell)
    percent = text.endswith("%")
    text = text.removesuffix("%").rstrip()
    if not NUMBER[decimal].fullmatch(text):
        return TRUTH.get(cell.lower())
    text = text.translate(GROUPING[decimal])
    if percent:
        return float(text) / 100
    is_integer = text.lstrip("+-").isdigit() and len(text) <= 20 and abs(int(text)) < 2**63
    return int(text) if is_integer else float(text)


def decimal_marks_of(text: str) -> list[str]:
    """List the decimal marks under which a cell is a number."""
    plain = _without_typography(text).rstrip("% ")
    return [mark for mark, pattern in NUMBER.items() if pattern.fullmatch(plain)]


def is_name(cell: Any) -> bool:
    """Say whether a cell could head a column: it is text, and not a number."""
    return isinstance(cell, str) and cell != "" and not any(rule.fullmatch(cell) for rule in NUMBER.values())


def is_text(cell: Any) -> bool:
    """Say whether a cell is text that cannot be read as a number or as missing, under either decimal mark."""
    return isinstance(cell, str) and all(read_number(cell, mark) is None for mark in NUMBER)
