"""One fit as a table for a paper, with all that is needed to read it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from ivbma_jax.analysis.draws.selection import is_outcome
from ivbma_jax.analysis.summaries.reduced_form import reduced_form
from ivbma_jax.analysis.summaries.rules import held_by
from ivbma_jax.analysis.summaries.summary import summarise
from ivbma_jax.errors import InputError
from ivbma_jax.output.categories import by_category, category_labels
from ivbma_jax.output.equations import chosen_equations
from ivbma_jax.output.facts import table_facts, table_warnings
from ivbma_jax.output.findings import finding
from ivbma_jax.output.labels import Labels, checked_labels, names_in
from ivbma_jax.output.tables.classical import (
    STATISTICS,
    Choice,
    Facts,
    chosen_estimators,
    chosen_names,
    classical_notes,
    estimates,
    statistic_facts,
)
from ivbma_jax.output.tables.markup import (
    MISSING,
    NumberCell,
    Row,
    Sheet,
    as_csv,
    as_latex,
    as_markdown,
    check_format,
    number,
    plain,
)
from ivbma_jax.output.wording import RULES, base_notes, latent_families, needed_notes
from ivbma_jax.run.posterior import Posterior
from ivbma_jax.run.settings import whole_number

_HEADINGS = {"pip": "PIP", "mean": "Mean", "sd": "SD", "q2.5": "2.5%", "q97.5": "97.5%"}
_REDUCED = "Reduced form"
_LONGEST_FACT = 40
_MANY_DUMMIES = 9  # a category with so many gets one row, except in CSV
Notes = str | Sequence[str]


def table(
    posterior: Posterior,
    *,
    format: str,
    equation: str | None,
    digits: int,
    labels: Labels,
    notes: Notes,
    classical: Choice,
    statistics: Choice,
    with_reduced_form: bool,
) -> str:
    """Render one fit's coefficients, facts and notes as a table. `Fit.table` describes the arguments."""
    check_format(format)
    layout = posterior.layout
    labels = checked_labels(labels, [posterior])
    estimators = chosen_estimators(classical, [posterior])
    equations = layout.equations if equation is None else chosen_equations(posterior, equation)
    panels = _panels(posterior, equations, estimators, with_reduced_form, digits)
    extra, remarks = _statistics(
        posterior, equations, chosen_names("statistics", statistics, STATISTICS), digits, labels
    )
    facts = {**table_facts(posterior, labels), **extra}
    remarks = [
        *classical_notes([posterior], estimators),
        *(reduced_form_notes(posterior, labels) if with_reduced_form else ()),
        *remarks,
        *needed_notes(posterior, labels),
        *base_notes(layout.names, layout.equations, labels),
        *table_warnings(posterior, labels),
        *checked_notes(notes),
    ]
    if format == "csv":
        cells = pd.concat(
            {f"{name} (reduced form)" if kind == _REDUCED else name: panel for (kind, name), panel in panels.items()},
            names=["equation", "variable"],
        )
        texts = cells[["rule"]].assign(**{heading: plain(text) for heading, text in facts.items()})
        texts = texts.assign(N=len(posterior.data.y), Notes=" ".join(remarks))
        renamed = labels | {f"{name} (reduced form)": f"{label} (reduced form)" for name, label in labels.items()}
        return as_csv(cells.drop(columns="rule").replace(MISSING, "").rename(index=renamed), texts)

    categories = category_labels(posterior, _MANY_DUMMIES)
    body = [
        (f"{kind}: {labels.get(name, name)}", _rows(by_category(panel, categories, blank=""), estimators, labels))
        for (kind, name), panel in panels.items()
    ]
    foot, long_facts = foot_rows([facts], _LONGEST_FACT)
    key = "Posterior inclusion probabilities (PIP), and means, standard deviations and quantiles over all models."
    rules = [rule for panel in panels.values() for rule in by_category(panel, categories)["rule"]]
    remarks = [key + latent_note(posterior, labels), *rule_notes(rules), *long_facts, *remarks]
    sheet = Sheet(["Variable", *_HEADINGS.values(), *estimators], [*body, ("", foot)], remarks)
    return as_latex(sheet) if format == "latex" else as_markdown(sheet)


def _panels(
    posterior: Posterior, equations: Sequence[str], estimators: list[str], with_reduced_form: bool, digits: int
) -> dict[tuple[str, str], pd.DataFrame]:
    """Write each panel's figures and rules as text, under its kind and its response's name."""
    layout = posterior.layout
    cells = written(summarise(posterior), digits).assign(rule=held_by(posterior))
    panels = {}
    for name in equations:
        panel = cells.loc[name]
        for estimator in estimators:
            panel = panel.join(_written_estimates(estimates(posterior, name, estimator), estimator, digits))
        panels["Outcome" if is_outcome(layout, name) else "First stage", name] = panel.fillna("")
    columns = next(iter(panels.values())).columns
    for name in _outcomes_among(posterior, equations) if with_reduced_form else ():
        figures = reduced_form(posterior)[0].loc[name].map(lambda value: number(value, digits))
        panels[_REDUCED, name] = figures.reindex(columns=columns, fill_value="")
    return panels


def _written_estimates(figures: pd.DataFrame, estimator: str, digits: int) -> pd.DataFrame:
    """Write classical estimates and their standard errors as text, in columns named as in the diagnostics."""
    cells = figures.map(lambda value: MISSING if pd.isna(value) else number(value, digits)).astype(object)
    return cells.set_axis([estimator.lower(), f"{estimator.lower()}_se"], axis=1)


def _rows(panel: pd.DataFrame, estimators: list[str], labels: dict[str, str]) -> list[Row]:
    """Lay out a row for each variable, with each classical estimate and its standard error in one cell."""
    rows: list[Row] = []
    for variable, cells in panel.iterrows():
        texts = [cells[column] for column in _HEADINGS if column != "pip"]
        for name in map(str.lower, estimators):
            estimate = cells[name]
            texts.append(estimate if estimate in ("", MISSING) else f"{estimate} ({cells[f'{name}_se']})")
        pip = NumberCell(cells["pip"], mark=cells["rule"][:1])
        rows.append([labels.get(variable, variable), pip, *(t if t == MISSING else NumberCell(t) for t in texts)])
    return rows


def _outcomes_among(posterior: Posterior, equations: Sequence[str]) -> Sequence[str]:
    """Return the outcomes among the equations shown or, if only first stages are shown, every outcome."""
    return [name for name in equations if is_outcome(posterior.layout, name)] or posterior.layout.names.outcomes


def _statistics(
    posterior: Posterior, equations: Sequence[str], chosen: list[str], digits: int, labels: dict[str, str]
) -> tuple[Facts, list[str]]:
    """Gather the outcomes' statistics and their notes. With several outcomes, each heading names its own."""
    facts: Facts = {}
    notes: list[str] = []
    for name in _outcomes_among(posterior, equations):
        found, remarks = statistic_facts(posterior, name, chosen, digits, labels)
        prefix = f"{labels.get(name, name)}: " if posterior.layout.outcomes > 1 else ""
        facts |= {prefix + heading: cell for heading, cell in found.items()}
        notes += remarks
    return facts, list(dict.fromkeys(notes))


def reduced_form_notes(posterior: Posterior, labels: dict[str, str]) -> list[str]:
    """Say what the reduced form is, and why any of it is missing."""
    key = "The reduced form is each instrument's whole effect on the outcome, given the other instruments and controls."
    return [key, *(finding(note, names_in(posterior), labels) for note in reduced_form(posterior)[1])]


def written(summary: pd.DataFrame, digits: int) -> pd.DataFrame:
    """Write a summary's main columns as text: probabilities to so many decimals, the rest to significant digits."""
    digits = whole_number("digits", digits, 1, 17)
    cells = summary[list(_HEADINGS)].map(lambda value: number(value, digits))
    return cells.assign(pip=summary["pip"].map(lambda value: f"{value:.{digits}f}"))


def foot_rows(facts: Sequence[Mapping[str, str | NumberCell]], longest: int) -> tuple[list[Row], list[str]]:
    """Lay out a row for each fact that any fit has, and move the texts that would stretch a column into notes."""
    headings = list(dict.fromkeys(heading for of_fit in facts for heading in of_fit))
    headings.sort(key=lambda heading: (heading != "N", " F" not in heading, heading == "Prior"))  # N, F, ..., the prior
    words = [text for of_fit in facts for text in of_fit.values() if isinstance(text, str)]
    long_texts = list(dict.fromkeys(text for text in words if len(text) > longest))
    references: dict[str | NumberCell, str] = {text: f"note {n}" for n, text in enumerate(long_texts, start=1)}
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


def checked_notes(notes: Any) -> list[str]:
    """Check a user's notes, and return those that are not blank as a list."""
    found = [notes] if isinstance(notes, str) else notes
    if not isinstance(found, Sequence) or not all(isinstance(note, str) for note in found):
        raise InputError(f"notes must be a sentence or a list of them, not {notes!r}.")
    return [note for note in found if note.strip()]
