"""A warning as a paper's reader needs it: what was found and what follows, without the advice to the analyst."""

import re
from collections.abc import Iterable, Mapping

from ivbma_jax.output.labels import with_labels

_PYTHON = re.compile(r"\b(?:ivb|fit)\.\w|\w=(?!=)|[a-z]_[a-z]|\w\(\)")
_ADVICE = re.compile(
    r"(?:If|To|Otherwise|(?i:check|compare|compute|consider|correct|declare|drop|fit|give|leave|look|merge|pass|put"
    r"|raise|read|replace|report|see|set|try|use|write))\b"
)
_QUOTED = r"""(?<!\w)(?:'[^']*'|"[^"]*")(?!\w)"""


def finding(text: str, names: Iterable[str], labels: Mapping[str, str]) -> str:
    """Cut each sentence of a warning where it turns to advice or to Python, and label its variables.

    The opening clause always stays. `names` are the fit's, whose punctuation ends no clause.
    """
    kept = []
    for position, clauses in enumerate(_sentences(text, names)):
        sentence = ""
        for clause, masked in clauses:
            is_opening = position == 0 and not sentence
            if not is_opening and (_PYTHON.search(masked) or _ADVICE.match(masked)):
                break
            sentence += clause
        if sentence:
            kept.append(re.sub(r"[.:;]?\s*$", ".", sentence, count=1))
    unquoted = {quoted[1:-1]: quoted[1:-1] for quoted in re.findall(_QUOTED, text)}
    return with_labels(" ".join(kept), {**unquoted, **labels})


def labelled_prose(text: str, names: Iterable[str], labels: Mapping[str, str]) -> str:
    """Label the variables in a text, except in clauses with Python, which must keep the names that it needs."""
    clauses = [clause for sentence in _sentences(text, names) for clause in sentence]
    return "".join(clause if _PYTHON.search(masked) else with_labels(clause, labels) for clause, masked in clauses)


def _sentences(text: str, names: Iterable[str]) -> list[list[tuple[str, str]]]:
    """Split a text into sentences of clauses. Each clause comes as written, and with the user's own words masked."""
    unusual = sorted((name for name in names if not name.isalnum() and name in text), key=len, reverse=True)
    own_words = "|".join([_QUOTED, r"\{[^{}]*\}", *(rf"(?<!\w){re.escape(name)}(?!\w)" for name in unusual)])
    masked = re.sub(own_words, lambda match: "X" * len(match[0]), text)
    sentences: list[list[tuple[str, str]]] = [[]]
    for clause in re.finditer(r".+?(?:[.:;] |$)", masked, re.DOTALL):
        sentences[-1].append((text[clause.start() : clause.end()], clause[0]))
        if clause[0].endswith(". "):
            sentences.append([])
    return sentences
