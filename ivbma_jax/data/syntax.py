"""Split `y ~ controls + [endogenous ~ instruments]` into terms. Nothing is evaluated here."""

import keyword
import re
import unicodedata
from typing import NamedTuple

from ivbma_jax.data import limits
from ivbma_jax.errors import InputError

SHAPE = "Write it as 'y ~ controls + [endogenous ~ instruments]'."
QUOTED = re.compile(r"""`([^`]*)`|("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')""")
PLACEHOLDER = re.compile(r"_quoted_(\d+)_")
NAME = re.compile(r"[^\W\d][\w.]*")


class Symbol(NamedTuple):
    """A factor as written: a column's name, or Python code with awkward names in backticks."""

    text: str
    is_name: bool


Product = tuple[Symbol, ...]


class Parsed(NamedTuple):
    """The terms of each role, in the order written."""

    outcome: Product
    endogenous: list[Product]
    instruments: list[Product]
    controls: list[Product]
    intercept: bool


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
    controls, endogenous, instruments = _split_brackets(right)

    outcome = [term for term in _terms(left, quoted) if term]
    if len(outcome) != 1:
        raise InputError(f"The formula needs exactly one outcome before the first '~'. {SHAPE}")
    exogenous = _terms(f"1 {controls}" if controls.lstrip().startswith(("+", "-")) else f"1 + {controls}", quoted)
    parsed = Parsed(
        outcome[0],
        [term for term in _terms(endogenous, quoted) if term],
        [term for term in _terms(instruments, quoted) if term],
        [term for term in exogenous if term],
        intercept=() in exogenous,
    )
    if not parsed.endogenous:
        raise InputError(f"The formula names no endogenous variable. {SHAPE}")
    return parsed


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
    return " ".join(text.split()), quoted


def _split_brackets(right: str) -> tuple[str, str, str]:
    """Take the bracketed part out of the right-hand side: controls, endogenous, instruments."""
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
        raise InputError(f"The formula names no endogenous variable in square brackets. {SHAPE}")
    if len(spans) > 1:
        raise InputError("The formula has several bracketed parts. Merge them: '[x1 + x2 ~ z1 + z2]'.")
    start, end = spans[0]
    before, after = right[:start].strip(), right[end + 1 :].strip()
    if before[-1:] not in ("", "+") or after[:1] not in ("", "+", "-"):
        raise InputError(f"Join the brackets to the rest of the formula with '+'. {SHAPE}")
    endogenous, _, instruments = right[start + 1 : end].partition("~")
    return f"{before.removesuffix('+')} {after}".strip() or "1", endogenous, instruments


def _terms(text: str, quoted: list[str]) -> list[Product]:
    """Expand a sum of terms. The intercept is the empty product."""

    def reveal(code: str) -> str:
        return PLACEHOLDER.sub(lambda match: quoted[int(match[1])], code)

    def symbol(code: str) -> Symbol:
        if not NAME.fullmatch(code):
            return Symbol(reveal(code), is_name=False)
        if reveal(code).startswith(("'", '"')):
            raise InputError(f"The formula has the string {reveal(code)}. Put column names in `backticks`.")
        return Symbol(reveal(code).strip("`"), is_name=True)

    if not text.strip():
        return []
    words = [word.strip() for word in text.split("+")]
    if all(word in ("0", "1") or NAME.fullmatch(word) for word in words):
        # A plain sum is the usual case, and does not need formulaic, which is slow to import.
        constants = [word for word in words if word in ("0", "1")]
        names = [(symbol(word),) for word in dict.fromkeys(words) if word not in constants]
        return [(), *names] if constants[-1:] == ["1"] else list(names)
    return [tuple(map(symbol, term)) for term in _expand(text, reveal(text).strip())]


def _expand(text: str, shown: str) -> list[list[str]]:
    """Apply formulaic's algebra of terms."""
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    if re.search(r"(?<![\w.)])\.(?![\w.])", text):
        raise InputError("A '.' in the formula cannot tell instruments from controls. List the columns.")
    _check_growth(text)
    parser = DefaultFormulaParser(include_intercept=False, feature_flags=set())
    try:
        terms = [[factor.expr for factor in term.factors] for term in parser.get_terms(text).root]
    except (FormulaicError, SyntaxError, RecursionError, ValueError, AttributeError) as error:
        reason = PLACEHOLDER.sub("...", str(error).splitlines()[0]).rstrip(".")
        raise InputError(
            f"Cannot read {shown.removeprefix('1 + ')!r} in the formula: {reason}. "
            "Join terms with '+', and put names with spaces or symbols in `backticks`."
        ) from None
    limits.check_width(len(terms))
    return [[code for code in term if code != "1"] for term in terms]


def _check_growth(text: str) -> None:
    """Refuse `a*b*c*...` and `(a + b + ...)**k` when merely listing their terms would take minutes."""
    calls = re.compile(r"[\w.]+\([^()]*\)|\{[^{}]*\}")
    while calls.search(text):
        text = calls.sub("f", text)
    for chain in re.findall(r"[\w.]+(?: ?\* ?[\w.]+)+", text):
        limits.check_width(2 ** min(chain.count("*"), 40))
    for inside, power in re.findall(r"\(([^()]*)\) ?(?:\*\*|\^) ?(\d+)", text):
        if (inside.count("+") + 1) ** min(int(power), 40) > 50 * limits.MAX_COLUMNS:
            raise InputError(f"The power {power} in the formula makes too many interactions. Lower it.")
