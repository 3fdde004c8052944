"""Split `y ~ controls + [endogenous ~ instruments] | effects` into terms. Nothing is evaluated here."""

import keyword
import re
import unicodedata
from collections import Counter
from itertools import accumulate, pairwise
from typing import NamedTuple

from ivbma_jax.data.checks import limits
from ivbma_jax.data.formula.algebra import REPEATED, expand
from ivbma_jax.errors import InputError

SHAPE = "Write it as 'y ~ controls + [endogenous ~ instruments]'."
QUOTED = re.compile(r"""`([^`]*)`|("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')""")
PLACEHOLDER = re.compile(r"_quoted_(\d+)_")
POWER = re.compile(r"\^(?= ?[-+]?[\d.]| ?\([-+*/\d. ]+\))")  # R's, which in Python would be an exclusive or
_MISTYPED_BRACKETS = re.compile(r"(?:^|\+) ?(?:\[|\([^()]*(?:\||(?<![=!<>])=(?!=)))")  # as Stata's (x = z)
NAME = re.compile(r"[^\W\d][\w.]*")


class Symbol(NamedTuple):
    """A factor as written: a column's name, or Python code with awkward names in backticks."""

    text: str
    is_name: bool


Product = tuple[Symbol, ...]


class Parsed(NamedTuple):
    """The terms of each role, in the order written.

    Attributes:
        absorbed: the groupings after a '|'.
        no_effect_notes: sentences on whatever is written and adds nothing.
        nested: the two sides of each `a/b`, which is no ratio.
    """

    outcomes: list[Product]
    endogenous: list[Product]
    instruments: list[Product]
    controls: list[Product]
    intercept: bool
    absorbed: list[str]
    no_effect_notes: list[str]
    nested: list[tuple[str, str]]


def parse(formula: str) -> Parsed:
    """Parse a formula, or say what is wrong with it."""
    if not isinstance(formula, str):
        raise InputError(f"The formula must be text, not {type(formula).__name__}. {SHAPE}")
    if len(formula) > limits.MAX_FORMULA_LENGTH:
        raise InputError(f"The formula is over {limits.MAX_FORMULA_LENGTH:,} characters. Use fit_arrays.")
    text, quoted = _hide_quotes(formula)
    left, tilde, right = text.partition("~")
    if not tilde or "[" in left.split("(")[0]:
        raise InputError(f"The formula has no outcome before a '~'. {SHAPE}")
    right, effects = _split_bars(right)
    controls, endogenous, instruments = _split_brackets(right)

    reader = _Reader(quoted)
    outcomes = _outcomes(left, reader)
    exogenous = reader.terms(f"1 {controls}" if controls.startswith(("+", "-")) else f"1 + {controls}", constant=True)
    explained = [term for term in reader.terms(endogenous or "") if term]
    excluded = [term for term in reader.terms(instruments) if term]
    if endogenous is not None and not explained:
        raise InputError(f"The formula names no endogenous variable. {SHAPE}")
    absorbed = [reader.restore_quotes(name).strip() for name in effects.split("+") if name.strip() not in ("", "0")]
    if endogenous is None:
        reader.no_effect_notes += _plain_notes(exogenous, absorbed)
    return Parsed(
        outcomes=outcomes,
        endogenous=explained,
        instruments=excluded,
        controls=[term for term in exogenous if term],
        intercept=() in exogenous,
        absorbed=absorbed,
        no_effect_notes=reader.no_effect_notes,
        nested=reader.nested,
    )


def _plain_notes(terms: list[Product], absorbed: list[str]) -> list[str]:
    """Check a formula without brackets, in which a '|' may have been meant for instruments, as R's ivreg has it."""
    if not any(terms):
        raise InputError(f"The formula has no regressor. {SHAPE}")
    for name in sorted({term[0].text for term in terms if len(term) == 1} & {name.strip("`") for name in absorbed}):
        raise InputError(
            f"{name!r} is on both sides of the '|', after which come fixed effects, not instruments. {SHAPE}"
        )
    text = f"With no brackets nothing is instrumented, and {', '.join(absorbed)} is absorbed as fixed effects."
    return [f"{text} For instruments, write 'y ~ controls + [endogenous ~ instruments]'."] if absorbed else []


def _outcomes(left: str, reader: "_Reader") -> list[Product]:
    """Read one outcome, or a plain sum of several. Any other operator there was probably meant as arithmetic."""
    outcomes = [term for term in reader.terms(left) if term]
    if len(outcomes) == 1 and (not reader.no_effect_notes or NAME.fullmatch(re.sub(r"[-+] ?[01]\b", "", left).strip())):
        return outcomes
    summands = [summand.strip() for summand in _split(left, "+")]
    twice, count = Counter(summands).most_common(1)[0]
    if twice and count > 1:
        raise InputError(f"The outcome {reader.restore_quotes(twice)!r} is given twice. Remove one of them.")
    if not reader.no_effect_notes and len(outcomes) == len(summands) == len(_split(left, "+-*/")):
        return outcomes
    raise InputError(
        "The formula needs one outcome before the first '~', or several joined by '+'. "
        f"To calculate one outcome from columns, write I({reader.restore_quotes(left).strip()})."
    )


def _split(text: str, separators: str) -> list[str]:
    """Split text at the separators that are outside all brackets."""
    depths = accumulate((character in "([{") - (character in ")]}") for character in text)
    cuts = [position for position, depth in enumerate(depths) if depth == 0 and text[position] in separators]
    return [text[start + 1 : end] for start, end in pairwise([-1, *cuts, len(text)])]


def _hide_quotes(formula: str) -> tuple[str, list[str]]:
    """Replace quoted names and strings by placeholders, so that no character in them is syntax."""
    quoted: list[str] = []

    def hide(match: re.Match[str]) -> str:
        name = match[1]
        if name and name.isascii() and name.isidentifier() and not keyword.iskeyword(name):
            return name
        if match[0] not in quoted:
            quoted.append(match[0])
        return f"_quoted_{quoted.index(match[0])}_"

    text = unicodedata.normalize("NFC", QUOTED.sub(hide, formula))
    if stray := re.search("[`'\"]", text):
        raise InputError(f"The formula has an unclosed {stray[0]}. Put awkward names in `backticks`.")
    return POWER.sub("**", re.sub(r"\bas\.factor\(", "factor(", " ".join(text.split()))), quoted


def _split_bars(right: str) -> tuple[str, str]:
    """Take off the fixed effects after a '|'. A last part `| x ~ z`, as in fixest, goes into brackets."""
    first, *rest = _split(right, "|")
    if rest and "~" in rest[-1]:
        first += f" + [{rest.pop().strip().removeprefix('[').removesuffix(']')}]"
    if len(rest) > 1 or any("~" in part for part in rest):
        raise InputError("The formula has too many '|'. Write it as 'y ~ w + [x ~ z] | firm + year'.")
    return first, "".join(rest)


def _split_brackets(right: str) -> tuple[str, str | None, str]:
    """Take the bracketed part out of the right-hand side: controls, endogenous (None without one), instruments."""
    depth, start, spans = 0, 0, []
    for position, character in enumerate(right):
        if character in "([{":
            start = position if depth == 0 else start
            depth += 1
        elif character in ")]}":
            depth -= 1
            if depth == 0 and right[start] + character == "[]" and "~" in right[start:position]:
                spans.append((start, position))
    if depth:
        raise InputError(f"The formula's brackets or parentheses do not pair up. {SHAPE}")
    if not spans:
        if "~" in right or _MISTYPED_BRACKETS.search(right):
            raise InputError(f"The formula names no endogenous variable in square brackets. {SHAPE}")
        return right.strip() or "1", None, ""
    if len(spans) > 1:
        raise InputError("The formula has several bracketed parts. Merge them: '[x1 + x2 ~ z1 + z2]'.")
    start, end = spans[0]
    before, after = right[:start].strip(), right[end + 1 :].strip()
    if before[-1:] not in ("", "+") or after[:1] not in ("", "+", "-"):
        raise InputError(f"Join the brackets to the rest of the formula with '+'. {SHAPE}")
    endogenous, _, instruments = right[start + 1 : end].partition("~")
    return f"{before.removesuffix('+')} {after}".strip() or "1", endogenous, instruments


class _Reader:
    """Expands the parts of one formula, and gathers what `Parsed` says of them."""

    def __init__(self, quoted: list[str]) -> None:
        self.quoted = quoted
        self.no_effect_notes: list[str] = []
        self.nested: list[tuple[str, str]] = []

    def restore_quotes(self, code: str) -> str:
        """Put the quoted names and strings back in the place of their placeholders."""
        return PLACEHOLDER.sub(lambda match: self.quoted[int(match[1])], code)

    def symbol(self, code: str) -> Symbol:
        """Read one factor as a column's name or as code."""
        text = self.restore_quotes(code)
        if not NAME.fullmatch(code):
            return Symbol(text, is_name=False)
        if text.startswith(("'", '"')):
            raise InputError(f"The formula has the string {text}. Put column names in `backticks`.")
        return Symbol(text.strip("`"), is_name=True)

    def terms(self, text: str, constant: bool = False) -> list[Product]:
        """Expand a sum of terms. The intercept is the empty product, and only a `constant` part decides on it."""
        if not text.strip():
            return []
        if not constant and re.search(r"(^|\+) ?0 ?($|\+)|- ?1 ?($|[-+])", re.sub(r"\(.*\)|\{.*\}", "f", text.strip())):
            self.no_effect_notes.append(
                f"The 0 or -1 in {self.restore_quotes(text).strip()!r} does nothing. To leave out the intercept, "
                "put it among the controls."
            )
        words = [word.strip() for word in text.split("+")]
        if not all(word in ("0", "1") or NAME.fullmatch(word) for word in words):
            expansion = expand(text, self.restore_quotes)
            self.no_effect_notes += expansion.no_effect_notes
            self.nested += [(self.symbol(a).text, self.symbol(b).text) for a, b in expansion.nested]
            return [tuple(map(self.symbol, term)) for term in expansion.terms]
        # A plain sum is the usual case, and does not need formulaic, which is slow to import.
        constants = [word for word in words if word in ("0", "1")]
        counts = Counter(word for word in words if word not in constants)
        self.no_effect_notes += [
            REPEATED.format(self.restore_quotes(word)) for word, count in counts.items() if count > 1
        ]
        names = [(self.symbol(word),) for word in counts]
        return [(), *names] if constants[-1:] == ["1"] else list(names)
