"""What tables, plots and the report call the variables."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from ivbma_jax.analysis.draws.observed import categories
from ivbma_jax.errors import InputError, nearest
from ivbma_jax.output.categories import category_label
from ivbma_jax.run.posterior import Posterior

Labels = Mapping[str, str] | None

# A variable's name may be an ordinary word too, so it is looked for only where sentences put names.
_BEFORE_NAME = r"(?:^|(?<=\bfor )|(?<=\band )|(?<=\baffect )|(?<=\b(?:of|on|to|in|by) )|(?<=[,:;)] )|(?<=\())"
_AFTER_NAME = r"(?=$|\)|[,:;.](?: |$)| [(\d]| (?:is|has|differs|and|on|in|directly|looks|lies|takes)\b)"


def checked_labels(labels: Any, posteriors: Collection[Posterior]) -> dict[str, str]:
    """Check a user's labels, and extend those of multinomials and categorical variables to their columns.

    One mapping may serve many tables, so unknown names pass, unless none is known.
    """
    if labels is None:
        return {}
    if not isinstance(labels, Mapping):
        raise InputError(f"labels maps names to their labels, as in {{'educ': 'Schooling'}}; got {labels!r}.")
    known = [name for fit in posteriors for name in names_in(fit)]
    if labels and not labels.keys() & known:
        first = str(next(iter(labels)))
        raise InputError(f"labels names {first!r}, and nothing that is in the fit. {nearest(first, known)}")
    given = {str(name): str(label) for name, label in labels.items()}
    return {name: label for fit in posteriors for name, label in _of_categories(fit, given).items()} | given


def names_in(posterior: Posterior) -> list[str]:
    """List a fit's responses, columns, terms, variables and groupings."""
    layout, data = posterior.layout, posterior.data
    names = [*layout.equations, *layout.columns, *data.absorbed, *data.clustered, *data.variables]
    names += [*layout.names.responses(layout.equations), *(term for term, _ in layout.names.terms)]
    return list(dict.fromkeys(names))


def with_labels(text: str, labels: Mapping[str, str]) -> str:
    """Put labels in place of the names in a heading or a sentence. A name loses any quotation marks."""
    present = sorted((name for name in labels if name and name in text), key=len, reverse=True)
    if not present:
        return text
    names = "|".join(map(re.escape, present))
    pattern = rf"""(['"])({names})\1|{_BEFORE_NAME}({names}){_AFTER_NAME}"""
    return re.sub(pattern, lambda match: labels[match[2] or match[3]], text)


def _of_categories(posterior: Posterior, labels: dict[str, str]) -> dict[str, str]:
    """Label each category's column after its variable, as in "Region: South"."""
    found: dict[str, str] = {}
    for name, levels, columns in posterior.layout.names.choices:
        if name in labels:
            found |= {column: f"{labels[name]}: {level}" for level, column in zip(levels[1:], columns, strict=True)}
    for term, dummies in categories(posterior.data):
        label = labels.get(term, labels.get(re.sub(r"^C\(([^,()]+)[^:]*\)$", r"\1", term)))
        if label is None:
            continue
        found |= {term: label, category_label(term, dummies): category_label(label, dummies)}
        for column in dummies:
            if level := re.fullmatch(rf"{re.escape(term)}\[(?:T\.)?(.*)\]", column):
                found[column] = f"{label}: {level[1]}"
    return found
