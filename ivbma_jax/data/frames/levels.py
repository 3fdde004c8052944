"""Notes on labels that are probably not what they were meant to be."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ivbma_jax.data.checks.values import listing
from ivbma_jax.data.frames.values import Categories, Column, date_advice, fold, is_word

DATE = re.compile(r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/. ])(\d\d?|[A-Za-z]{3})\3\d\d(\d\d)?)([ T]\d\d?:\d\d.*)?")
FLAGGED_NUMBER = re.compile(r"[<>]?-?\d+[.,]\d+ ?[a-z*]{0,3}")  # as statistical offices write 12.5 p
# Marks between digits, and signs, tell levels apart: 1.1 and 11, A and A-.
_MARKS = r"[-\s–_.,'’/&;:()]+"
PUNCTUATION = re.compile(rf"(?<=[^\W\d]){_MARKS}(?=\w)|(?<=\d){_MARKS}(?=[^\W\d])|[.,'’;:!)]+$")
# What programs write for a missing value, and the words that can also be real levels, such as Namibia's NA.
MISSING_LABELS = {"nan", "NaN", "NAN", "<NA>", "NaT", "null", "NULL", "#N/A", "\\N"}
MISSING_WORDS = {"none", "na", "n/a", "missing", ".", "-", "?"}


def missing_label_notes(name: str, categories: Categories, is_grouping: bool = False) -> list[str]:
    """Note levels that are missing values turned into text. A word such as "None" counts only among identifiers."""
    levels = categories.levels
    words = [level for level in levels if level.lower() in MISSING_WORDS]
    others = set(levels) - set(words) - MISSING_LABELS
    if all(level.isalpha() and level.isupper() for level in others):
        words = [word for word in words if word != "NA"]
    are_identifiers = is_grouping or (len(others) > 2 and all(re.fullmatch(r"\w*?[-_]?\d+(\.0)?", x) for x in others))
    found = [level for level in levels if level in MISSING_LABELS or (are_identifiers and level in words)]
    rows = int(np.isin(categories.codes, [levels.index(level) for level in found]).sum())
    if not rows:
        return []
    return [
        f"{name!r} has the label {listing(found)} in {rows} row(s), which are taken as a group like any other. If it "
        "means missing, replace it with an empty value, or give it to the missing option when reading the file."
    ]


def text_code_notes(name: str, series: pd.Series, values: Column) -> list[str]:
    """Note text that reads as whole numbers, and so enters as one number although it may be codes."""
    if isinstance(values, Categories) or pd.api.types.infer_dtype(series) != "string":
        return []
    distinct = np.unique(values[np.isfinite(values)])
    if len(distinct) < 3 or (distinct % 1).any():  # two codes are a dummy either way
        return []
    return [
        f"{name!r} holds text such as {series.dropna().iloc[0]!r}, and is used as one number. If these are codes, "
        f"write C({name}) for a dummy for each. If they are quantities, write I({name}), or convert the column."
    ]


def spelling_notes(name: str, categories: Categories) -> list[str]:
    """Note levels that differ only in case, punctuation or the width of their characters."""
    keys = [level if level.isascii() and level.isdigit() else _key(level) for level in categories.levels]
    counts = Counter(keys)
    alike = listing(level for level, key in zip(categories.levels, keys, strict=True) if counts[key] > 1)
    return [f"{name!r} has the separate levels {alike}. Spell those that mean the same alike."] if alike else []


def _key(level: str) -> str:
    return PUNCTUATION.sub("", fold(level))


def leading_numbers(levels: Sequence[str]) -> dict[str, float] | None:
    """Read the number that each label begins with, as in "10" or "10 Best". Return None unless each has its own."""
    matches = {level: re.match(r"[-+]?\d+(\.\d+)?(?![\d,.]?\d)", level) for level in levels}
    numbers = {level: float(match[0]) for level, match in matches.items() if match}
    return numbers if len(set(numbers.values())) == len(levels) else None


def identifier_notes(name: str, categories: Categories) -> list[str]:
    """Note a category with nearly a level for each row."""
    levels, rows = categories.levels, len(categories.codes)
    if len(levels) < 10 or len(levels) <= rows / 2:
        return []
    return [
        f"{name!r} is read as a category with {len(levels)} levels in {rows} rows, such as "
        f"{levels[0]!r}. If it is an ID, remove it; if it is a number, convert it."
    ]


def kind_notes(name: str, categories: Categories) -> list[str]:
    """Note a column that became a category unasked, although it looks like dates or numbers."""
    levels = categories.levels
    if all(map(DATE.fullmatch, levels)):
        return [f"{name!r} holds dates, and is read as a category with {len(levels)} levels. {date_advice(name)}"]
    words = [level for level in levels if is_word(level)]
    numbers = len(levels) - sum(not FLAGGED_NUMBER.fullmatch(word) for word in words)
    if not words or numbers < max(2, len(levels) / 2):
        return []
    return [
        f"{name!r} is read as a category, because it holds {listing(words, 3)} among its numbers. Correct those "
        f"values or leave them empty, or write C({name}) if it is a category."
    ]
