"""Expand terms by formulaic's algebra, and note whatever is written to no effect."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from ivbma_jax.data.checks import limits
from ivbma_jax.data.checks.values import listing
from ivbma_jax.errors import InputError

REPEATED = "The formula has {!r} twice, and it counts once. Check that you did not mean another term."


class Expansion(NamedTuple):
    """The factors of each term, notes on what has no effect, and the two sides of each `a/b`."""

    terms: list[list[str]]
    no_effect_notes: list[str]
    nested: list[tuple[str, str]]


def expand(text: str, restore_quotes: Callable[[str], str]) -> Expansion:
    """Expand a sum of terms. `restore_quotes` puts quoted names back into a piece of it, for messages."""
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    if re.search(r"(?<![\w.)])\.(?![\w.])", text):
        raise InputError("A '.' in the formula cannot tell instruments from controls. List the columns.")
    _check_growth(text)
    parser = DefaultFormulaParser(include_intercept=False, feature_flags=set())
    try:
        terms = [[factor.expr for factor in term.factors] for term in parser.get_terms(text).root]
        limits.check_width(len(terms))
        tree = parser.get_ast(text)
    except InputError:
        raise
    except (FormulaicError, SyntaxError, RecursionError, ValueError, AttributeError) as error:
        reason = re.sub(r"_quoted_\d+_", "...", str(error).splitlines()[0]).rstrip(".")
        raise InputError(
            f"Cannot read {restore_quotes(text).strip().removeprefix('1 + ')!r} in the formula: {reason}. Join "
            "terms with '+', put arithmetic in I(...), and put names with spaces or symbols in `backticks`."
        ) from None

    operations = list(_operations(tree))
    counts = Counter(term for factor in _summands(tree) for term in _terms(factor))
    no_effect_notes = [REPEATED.format(restore_quotes(":".join(term))) for term, count in counts.items() if count > 1]
    no_effect_notes += [restore_quotes(sentence) for node in operations if (sentence := _no_effect_note(node))]
    nested = [node.args for node in operations if node.operator.symbol == "/" and all(map(_is_factor, node.args))]
    return Expansion(
        [[code for code in term if code != "1"] for term in terms],
        no_effect_notes,
        [(a, b) for left, right in nested for (a,) in _terms(left) for (b,) in _terms(right)],
    )


def _operations(tree: Any) -> Iterator[Any]:
    """Yield every operation in a parsed formula."""
    stack = [tree]
    while stack:
        if not _is_factor(node := stack.pop()):
            yield node
            stack += node.args


def _summands(node: Any) -> Iterator[Any]:
    """Yield the lone factors of the outermost sum."""
    while not _is_factor(node) and node.operator.symbol == "+":
        yield from filter(_is_factor, node.args)
        node = node.args[0]


def _is_factor(node: Any) -> bool:
    return not hasattr(node, "operator")


def _terms(node: Any) -> list[tuple[str, ...]]:
    """List the terms that a part of the tree stands for, without the intercept."""
    terms = (tuple(sorted(factor.expr for factor in term.factors)) for term in node.to_terms())
    return [term for term in terms if term != ("1",)]


def _no_effect_note(node: Any) -> str | None:
    """Return a note on an operation that loses its right side or multiplies a term by itself, or else None."""
    symbol = node.operator.symbol
    if symbol == "-":
        left = _terms(node.args[0]) if len(node.args) == 2 else []
        if absent := [":".join(term) for term in _terms(node.args[-1]) if term not in left]:
            return (
                f"'-' takes a term out of the formula, and {listing(absent)} was not in it, so it is ignored. "
                "Write a difference as I(a - b), and list every column of a range."
            )
    elif symbol in ("**", "^", "*", ":") and len(left := _terms(node.args[0])) == 1 and _terms(node) == left:
        right = left if symbol in ("**", "^") else _terms(node.args[1])
        if right and str(node.args[1]) != "1":
            name = right[0][0]
            return f"In a formula, {name} times itself is still {name}. For a square, write I({name}**2)."
    return None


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
