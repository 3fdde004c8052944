"""The table that sets several fits, and their classical estimates, side by side."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from ivbma_jax.analysis.kinds import kind_of
from ivbma_jax.analysis.summaries.effects import endogenous_effects
from ivbma_jax.analysis.summaries.reduced_form import reduced_form
from ivbma_jax.analysis.summaries.rules import NEEDED
from ivbma_jax.errors import InputError
from ivbma_jax.output.equations import Outcome, by_outcome
from ivbma_jax.output.facts import table_facts, table_warnings
from ivbma_jax.output.findings import finding
from ivbma_jax.output.labels import names_in
from ivbma_jax.output.presentation import presentation_of
from ivbma_jax.output.tables.classical import Facts, classical_notes, estimates, statistic_facts
from ivbma_jax.output.tables.comparison_rows import average_rows, coefficient_rows, written_cells
from ivbma_jax.output.tables.fit_table import foot_rows, latent_note, reduced_form_notes, rule_notes
from ivbma_jax.output.tables.markup import MISSING, NumberCell, Sheet, as_csv, number, plain
from ivbma_jax.output.wording import base_notes, needed_notes
from ivbma_jax.run.posterior import Posterior

_LONGEST_FACT = 20
_KEY = "Posterior means over all models, with standard deviations in parentheses and 95% intervals in brackets."
_FIGURES = ["pip", "mean", "sd", "q2.5", "q97.5"]


class Contents(NamedTuple):
    """What a table is to show: the checked arguments of `Comparison.table`."""

    variables: list[str]
    digits: int
    labels: dict[str, str]
    notes: Sequence[str] = ()
    estimators: Sequence[str] = ()
    statistics: Sequence[str] = ()
    reduced_form: bool = False


class _Column(NamedTuple):
    """One column as text. A classical one has its estimates under "mean", and their standard errors under "sd"."""

    outcome: Outcome
    cells: pd.DataFrame
    reduced: pd.DataFrame
    facts: Facts
    notes: list[str]


def has_latent_outcome(fits: Mapping[str, Posterior]) -> bool:
    """Tell whether any fit has an outcome with a latent scale."""
    return any(fit.model.likelihood.is_latent[: fit.layout.outcomes].any() for fit in fits.values())


def comparison_sheet(fits: Mapping[str, Posterior], contents: Contents) -> Sheet:
    """Lay out the table: the coefficients, any reduced form, the facts at its foot, and its notes."""
    labels = contents.labels
    outcomes, columns = by_outcome(fits), _columns(fits, contents)
    posteriors = [outcome.fit for outcome in outcomes.values()]
    cells = [column.cells for column in columns.values()]
    effects = {name for fit in posteriors for name in fit.layout.names.endogenous}
    body = [
        row
        for name in contents.variables
        for row in coefficient_rows(name, labels.get(name, name), cells, is_effect=name in effects)
    ]
    if has_latent_outcome(fits):
        body += average_rows(outcomes, list(columns), contents.digits, labels)
    panels = [("", body)]
    reduced = [column.reduced for column in columns.values()]
    if instruments := dict.fromkeys(name for table in reduced for name in table.index):
        rows = [coefficient_rows(name, labels.get(name, name), reduced, is_effect=False) for name in instruments]
        panels.append(("Reduced form", [row for of_instrument in rows for row in of_instrument]))
    foot, long_facts = foot_rows([column.facts for column in columns.values()], _LONGEST_FACT)
    panels.append(("", [["Outcome", *(labels.get(c.outcome.name, c.outcome.name) for c in columns.values())], *foot]))

    remarks = [_KEY + "".join(dict.fromkeys(latent_note(fit, labels) for fit in posteriors))]
    remarks += classical_notes(posteriors, contents.estimators)
    remarks += dict.fromkeys(
        note for fit in posteriors for note in base_notes(fit.layout.names, fit.layout.equations, labels)
    )
    marks = {cell.mark for row in body for cell in row if isinstance(cell, NumberCell)}
    remarks += rule_notes(rule for found in cells for rule in found["rule"] if rule and rule[0] in marks)
    if NEEDED[0] in marks:
        remarks += [f"{title}: {note}" for title, fit in fits.items() for note in needed_notes(fit, labels)]
    remarks += long_facts
    remarks += _titled({title: columns[title].notes for title in outcomes}, name_all=False)
    remarks += _titled({title: _warnings(fit, labels, has_latent_outcome(fits)) for title, fit in fits.items()})
    return Sheet(["", *columns], panels, [*remarks, *contents.notes])


def comparison_csv(fits: Mapping[str, Posterior], contents: Contents) -> str:
    """Render the table with a row for each (fit, variable), so that every figure stays a number."""
    labels, outcomes = contents.labels, by_outcome(fits)
    parts = {}
    for title, ((fit, name), cells, reduced, facts, notes) in _columns(fits, contents).items():
        notes = [*notes, *(table_warnings(fit, labels) if title in outcomes else ()), *contents.notes]
        table = pd.concat([cells.rename(index=labels), reduced.rename(index=labels).add_suffix(" (reduced form)", 0)])
        table = table.replace(MISSING, "").assign(Outcome=labels.get(name, name))
        table = table.assign(**{heading: plain(text) for heading, text in facts.items()})
        parts[title] = table.assign(N=len(fit.data.y), Notes=" ".join(notes))
    table = pd.concat(parts, names=["fit", "variable"]).fillna("")
    return as_csv(table[_FIGURES], table.drop(columns=_FIGURES))


def _columns(fits: Mapping[str, Posterior], contents: Contents) -> dict[str, _Column]:
    """Write each outcome equation's column. Classical columns follow the last fit to the same data and outcome."""
    outcomes = by_outcome(fits)
    last = {}
    if contents.estimators:
        last = {(fit.data.fingerprint(), name): title for title, (fit, name) in outcomes.items()}
    columns = {}
    for title, outcome in outcomes.items():
        columns[title] = _posterior_column(outcome, contents)
        for estimator in contents.estimators if title in last.values() else ():
            if estimator not in kind_of(outcome.fit).estimators:
                continue
            heading = estimator if len(last) == 1 and estimator not in outcomes else f"{title}: {estimator}"
            if heading in outcomes:
                raise InputError(f"A fit's title, {heading!r}, is also that of a classical column. Choose another.")
            columns[heading] = _classical_column(outcome, estimator, contents)
    return columns


def _posterior_column(outcome: Outcome, contents: Contents) -> _Column:
    """Write one outcome equation's posterior, with its facts and statistics."""
    fit, name = outcome
    statistics, notes = statistic_facts(fit, name, contents.statistics, contents.digits, contents.labels)
    reduced = pd.DataFrame()
    if contents.reduced_form and fit.layout.endogenous:
        reduced = reduced_form(fit)[0].loc[name].reindex(columns=_FIGURES[1:])
        notes = [*reduced_form_notes(fit, contents.labels), *notes]
    cells = written_cells(outcome, contents.variables, contents.digits)
    facts = {**table_facts(fit, contents.labels), **statistics}
    return _Column(outcome, cells, _as_cells(reduced, contents.digits), facts, notes)


def _classical_column(outcome: Outcome, estimator: str, contents: Contents) -> _Column:
    """Write one classical estimate of the effects. OLS has the reduced form too."""
    fit, name = outcome
    figures = estimates(fit, name, estimator).set_axis(["mean", "sd"], axis=1)
    reduced = pd.DataFrame()
    if contents.reduced_form and estimator == "OLS" and fit.layout.endogenous:
        reduced = reduced_form(fit)[0].loc[name].reindex(columns=["ols", "ols_se"]).set_axis(["mean", "sd"], axis=1)
    presentation = presentation_of(fit)
    facts: Facts = {presentation.count_heading: f"{len(fit.data.y):,}", **presentation.design_facts(contents.labels)}
    facts = {heading: text for heading, text in facts.items() if text and heading != "Exposure"}
    return _Column(outcome, _as_cells(figures, contents.digits), _as_cells(reduced, contents.digits), facts, [])


def _as_cells(figures: pd.DataFrame, digits: int) -> pd.DataFrame:
    """Write figures as text in the columns of `written_cells`, with those that they lack left blank."""
    cells = figures.map(lambda value: MISSING if pd.isna(value) else number(value, digits))
    return cells.reindex(columns=[*_FIGURES, "rule"], fill_value="")


def _warnings(fit: Posterior, labels: dict[str, str], with_averages: bool) -> list[str]:
    """List a fit's warnings, and what must be said of its average effects if the table shows them."""
    notes = endogenous_effects(fit)[1] if with_averages else []
    return [*table_warnings(fit, labels), *(finding(note, names_in(fit), labels) for note in notes)]


def _titled(notes: Mapping[str, Sequence[str]], name_all: bool = True) -> list[str]:
    """List each note once, after the titles that have it. Without `name_all`, a note that all have stands alone."""
    titles: dict[str, list[str]] = {}
    for title, texts in notes.items():
        for text in dict.fromkeys(texts):
            titles.setdefault(text, []).append(title)
    return [
        f"{', '.join(found)}: {text}" if name_all or len(found) < len(notes) else text for text, found in titles.items()
    ]
