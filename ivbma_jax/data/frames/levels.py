"""Notes on labels that are probably not what they were meant to be."""

import re
from collections import Counter
from collections.abc import Sequence

from ivbma_jax.data.checks.values import listing
from ivbma_jax.data.frames.values import Categories, date_advice, fold, is_word

DATE = re.compile(r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/. ])(\d\d?|[A-Za-z]{3})\3\d\d(\d\d)?)([ T]\d\d?:\d\d.*)?")
FLAGGED_NUMBER = re.compile(r"[<>]?-?\d+[.,]\d+ ?[a-z*]{0,3}")  # as statistical offices write 12.5 p
# Marks between digits, and signs, tell levels apart: 1.1 and 11, A and A-.
_MARKS = r"[-\s–_.,'’/&;:()]+"
PUNCTUATION = re.compile(rf"(?<=[^\W\d]){_MARKS}(?=\w)|(?<=\d){_MARKS}(?=[^\W\d])|[.,'’;:!)]+$")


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
