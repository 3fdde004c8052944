"""One fit as a table for a paper, with all that is needed to read it."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from ivbma_jax.analysis.draws.selection import is_outcome
from ivbma_jax.analysis.summaries.rules import held_by
from ivbma_jax.analysis.summaries.summary import summarise
from ivbma_jax.errors import InputError, nearest
from ivbma_jax.output.categories import by_category, category_labels
from ivbma_jax.output.equations import chosen_equations
from ivbma_jax.output.facts import (
    table_facts,
    table_warnings,
)
from ivbma_jax.output.tables.markup import NumberCell, Row, Sheet, as_csv, as_latex, as_markdown, check_format, number
from ivbma_jax.output.wording import RULES, base_notes, latent_families, needed_notes
from ivbma_jax.run.posterior import Posterior
from ivbma_jax.run.settings import whole_number

_HEADINGS = {"pip": "PIP", "mean": "Mean", "sd": "SD", "q2.5": "2.5%", "q97.5": "97.5%"}
_LONGEST_FACT = 40
_MANY_DUMMIES = 9  # a category with so many gets one row, except in CSV
Labels = Mapping[str, str] | None
Notes = str | Sequence[str]


def table(posterior: Posterior, format: str, equation: str | None, digits: int, labels: Labels, notes: Notes) -> str:
    """Render one fit's coefficients, facts and notes as a table. `Fit.table` describes the arguments."""
    check_format(format)
    layout = posterior.layout
    labels = checked_labels(labels, [posterior])
    cells = written(summarise(posterior), digits).assign(rule=held_by(posterior))
    if equation is not None:
        cells = cells.loc[list(chosen_equations(posterior, equation))]
    facts = table_facts(posterior, labels)
    remarks = [
        *needed_notes(posterior, labels),
        *base_notes(layout.names, layout.equations),
        *table_warnings(posterior, labels),
        *checked_notes(notes),
    ]
    if format == "csv":
        texts = cells[["rule"]].assign(**facts).assign(N=len(posterior.data.y), Notes=" ".join(remarks))
        return as_csv(cells[list(_HEADINGS)].rename(index=labels), texts)

    cells = by_category(cells, category_labels(posterior, _MANY_DUMMIES), blank="")
    panels: list[tuple[str, Sequence[Row]]] = []
    for name, panel in cells.groupby(level="equation", sort=False):
        rows = [
            [labels.get(variable, variable), NumberCell(pip, mark=rule[:1]), *map(NumberCell, moments)]
            for (_, variable), pip, *moments, rule in panel.itertuples()
        ]
        panels.append((f"{'Outcome' if is_outcome(layout, name) else 'First stage'}: {labels.get(name, name)}", rows))
    foot, long_facts = foot_rows([facts], _LONGEST_FACT)
    key = "Posterior inclusion probabilities (PIP), and means, standard deviations and quantiles over all models."
    remarks = [key + latent_note(posterior, labels), *rule_notes(cells["rule"]), *long_facts, *remarks]
    sheet = Sheet(["Variable", *_HEADINGS.values()], [*panels, ("", foot)], remarks)
    return as_latex(sheet) if format == "latex" else as_markdown(sheet)


def written(summary: pd.DataFrame, digits: int) -> pd.DataFrame:
    """Write a summary's main columns as text: probabilities to so many decimals, the rest to significant digits."""
    digits = whole_number("digits", digits, 1, 17)
    cells = summary[list(_HEADINGS)].map(lambda value: number(value, digits))
    return cells.assign(pip=summary["pip"].map(lambda value: f"{value:.{digits}f}"))


def foot_rows(facts: Sequence[dict[str, str]], longest: int) -> tuple[list[Row], list[str]]:
    """Lay out a row for each fact that any fit has, and move the texts that would stretch a column into notes."""
    headings = list(dict.fromkeys(heading for of_fit in facts for heading in of_fit))
    headings.sort(key=lambda heading: (heading != "N", " F" not in heading, heading == "Prior"))  # N, F, ..., the prior
    long_texts = list(dict.fromkeys(text for of_fit in facts for text in of_fit.values() if len(text) > longest))
    references = {text: f"note {position}" for position, text in enumerate(long_texts, start=1)}
    rows: list[Row] = []
    for heading in headings:
        texts = [of_fit.get(heading, "") for of_fit in facts]
        rows.append([heading, *(references.get(text, text) for text in texts)])
    return rows, [f"Note {position}: {text}." for position, text in enumerate(long_texts, start=1)]


def rule_notes(rules: Iterable[str]) -> list[str]:
    """Explain each of these rules once, after the initial that marks it in the table."""
    used = set(rules)
    return [f"({rule[0]}) {rule.capitalize()}: {meaning}" for rule, meaning in RULES.items() if rule in used]


def latent_note(posterior: Posterior, labels: dict[str, str]) -> str:
    """Name the responses whose coefficients are on a latent scale, in a sentence to append. It is empty for none."""
    latent = [labels.get(name, name) for name in latent_families(posterior)]
    return f" The coefficients for {' and '.join(latent)} are on the latent scale." if latent else ""


def checked_labels(labels: Any, posteriors: Collection[Posterior]) -> dict[str, str]:
    """Check a user's labels, and extend a multinomial's label to its equations.

    One mapping may serve many tables, so unknown names pass, unless none is known.
    """
    if labels is None:
        return {}
    if not isinstance(labels, Mapping):
        raise InputError(f"labels maps names to their labels, as in {{'educ': 'Schooling'}}; got {labels!r}.")
    known = [
        name
        for fit in posteriors
        for name in (*fit.layout.equations, *fit.layout.columns, *fit.data.absorbed, *fit.data.clustered)
    ]
    known += [name for fit in posteriors for name in fit.layout.names.responses(fit.layout.equations)]
    known += [name for fit in posteriors for name in fit.data.variables]
    if labels and not labels.keys() & known:
        first = str(next(iter(labels)))
        raise InputError(f"labels names {first!r}, and nothing that is in the fit. {nearest(first, known)}")
    of_categories = {
        column: f"{labels[name]}: {category}"
        for fit in posteriors
        for name, categories, columns in fit.layout.names.choices
        if name in labels
        for category, column in zip(categories[1:], columns, strict=True)
    }
    return of_categories | {name: str(label) for name, label in labels.items()}


def checked_notes(notes: Any) -> list[str]:
    """Check a user's notes, and return those that are not blank as a list."""
    found = [notes] if isinstance(notes, str) else notes
    if not isinstance(found, Sequence) or not all(isinstance(note, str) for note in found):
        raise InputError(f"notes must be a sentence or a list of them, not {notes!r}.")
    return [note for note in found if note.strip()]
