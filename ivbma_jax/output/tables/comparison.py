"""Several fits side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from ivbma_jax.analysis.draws.outcomes import single_equation
from ivbma_jax.analysis.summaries.effects import observed_effects
from ivbma_jax.analysis.summaries.rules import FORCED, NEEDED, held_by
from ivbma_jax.analysis.summaries.summary import summarise
from ivbma_jax.errors import InputError, nearest
from ivbma_jax.output.equations import Outcome, by_outcome, with_signs
from ivbma_jax.output.facts import base_notes, needed_notes, table_facts, table_warnings
from ivbma_jax.output.sections import Section, as_html, as_text
from ivbma_jax.output.tables.fit_table import (
    Labels,
    Notes,
    checked_labels,
    foot_rows,
    latent_note,
    listed,
    rule_notes,
    written,
)
from ivbma_jax.output.tables.markup import (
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
from ivbma_jax.run.posterior import Posterior

if TYPE_CHECKING:
    import matplotlib.figure

_LONGEST_FACT = 20
_KEY = "Posterior means over all models, with standard deviations in parentheses and 95% intervals in brackets."


def compare(fits: Mapping[str, Posterior] | Sequence[Posterior]) -> "Comparison":
    """Set fits side by side, under the titles of a mapping, or numbered from a list."""
    if isinstance(fits, Sequence) and not isinstance(fits, str):
        fits = {f"({number})": fit for number, fit in enumerate(fits, start=1)}
    if not isinstance(fits, Mapping) or not fits:
        raise InputError("compare takes fits under their titles, as in {'Baseline': a, 'Clustered': b}, or a list.")
    for title, fit in fits.items():
        if not isinstance(fit, Posterior):
            raise InputError(f"{title!r} is a {type(fit).__name__}, not a fit. Pass what ivb.fit or ivb.load returns.")
    titled = {str(title): fit for title, fit in fits.items()}
    if len(titled) < len(fits):
        raise InputError("Two of the titles read the same. Give each fit its own.")
    return Comparison(titled)


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `compare`. The fits may differ in their data, outcomes and variables.

    A fit with several outcome equations gives a column for each, as in "Baseline: y".
    """

    fits: dict[str, Posterior]

    def effects(self) -> pd.DataFrame:
        """The endogenous variables' effects, indexed by (variable, fit)."""
        rows = {
            (name, title): with_signs(fit, outcome).loc[name, ["mean", "sd", "q2.5", "q97.5", "P(>0)", "pip"]]
            for name in self._endogenous
            for title, (fit, outcome) in by_outcome(self.fits).items()
            if name in fit.layout.names.endogenous
        }
        return pd.DataFrame(rows).T.rename_axis(["variable", "fit"])

    def table(
        self,
        *,
        format: str = "markdown",
        variables: Sequence[str] | None = None,
        digits: int = 3,
        labels: Labels = None,
        notes: Notes = (),
    ) -> str:
        """The outcome equations in "latex", "markdown" or "csv": the effects, and any other `variables`."""
        check_format(format)
        labels, chosen = checked_labels(labels, self.fits.values()), self._chosen(variables)
        if format == "csv":
            return self._csv(chosen, digits, labels, listed(notes))
        sheet = self._sheet(chosen, digits, labels, listed(notes))
        return as_latex(sheet) if format == "latex" else as_markdown(sheet)

    def plot(self, *, labels: Labels = None) -> "matplotlib.figure.Figure":
        """A forest plot: each effect's mean and 95% interval in each fit."""
        from ivbma_jax.output.plots.effects import plot_comparison

        return plot_comparison(self.effects(), by_outcome(self.fits), checked_labels(labels, self.fits.values()))

    def __repr__(self) -> str:
        return as_text(self._sections())

    def _repr_html_(self) -> str:
        return as_html(self._sections())

    @property
    def _endogenous(self) -> list[str]:
        return list(dict.fromkeys(name for fit in self.fits.values() for name in fit.layout.names.endogenous))

    def _chosen(self, variables: Any) -> list[str]:
        known: dict[str, tuple[str, ...]] = {
            name: (name,) for fit in self.fits.values() for name in fit.layout.outcome_terms
        }
        terms = {term: columns for fit in self.fits.values() for term, columns in fit.layout.names.terms}
        known |= {term: columns for term, columns in terms.items() if columns and columns[0] in known}
        chosen = self._endogenous
        for name in [variables] if isinstance(variables, str) else [] if variables is None else variables:
            if name not in known:
                raise InputError(f"No fit has {name!r} in its outcome equation. {nearest(str(name), known)}")
            chosen += known[name]
        return list(dict.fromkeys(chosen))

    def _sheet(self, chosen: list[str], digits: int, labels: dict[str, str], notes: list[str]) -> Sheet:
        columns = by_outcome(self.fits)
        fits = [column.fit for column in columns.values()]
        cells = [_cells(column, chosen, digits) for column in columns.values()]
        body = [row for name in chosen for row in _rows(name, labels.get(name, name), fits, cells)]
        body += _average_effects(list(columns.values()), digits, labels)
        outcomes = [labels.get(name, name) for _, name in columns.values()]
        foot, long = foot_rows([table_facts(fit, labels) for fit in fits], _LONGEST_FACT)
        remarks = [_KEY + "".join(dict.fromkeys(latent_note(fit, labels) for fit in fits))]
        remarks += dict.fromkeys(note for fit in fits for note in base_notes(fit.layout.names, fit.layout.equations))
        marks = {cell.mark for row in body for cell in row if isinstance(cell, NumberCell)}
        remarks += rule_notes(rule for found in cells for rule in found["rule"] if rule[:1] in marks)
        if NEEDED[0] in marks:
            remarks += [f"{title}: {note}" for title, fit in self.fits.items() for note in needed_notes(fit, labels)]
        panels = [("", body), ("", [["Outcome", *outcomes], *foot])]
        return Sheet(["", *columns], panels, [*remarks, *long, *self._warnings(labels), *notes])

    def _warnings(self, labels: dict[str, str]) -> list[str]:
        """Each warning once, after the titles of the fits that have it."""
        titles: dict[str, list[str]] = {}
        for title, fit in self.fits.items():
            for text in table_warnings(fit, labels):
                titles.setdefault(text, []).append(title)
        return [f"{', '.join(found)}: {text}" for text, found in titles.items()]

    def _csv(self, chosen: list[str], digits: int, labels: dict[str, str], notes: list[str]) -> str:
        """A row for each (fit, variable), so that every figure stays a number."""
        parts = {
            title: _cells(Outcome(fit, name), chosen, digits)
            .assign(Outcome=labels.get(name, name), **table_facts(fit, labels))
            .assign(N=len(fit.data.y), Notes=" ".join([*table_warnings(fit, labels), *notes]))
            .rename(index=labels)
            for title, (fit, name) in by_outcome(self.fits).items()
        }
        whole = pd.concat(parts, names=["fit"]).fillna("")
        return as_csv(whole.loc[:, :"q97.5"], whole.loc[:, "rule":])

    def _sections(self) -> list[Section]:
        header, panels, notes = self._sheet(self._endogenous, 3, {}, [])
        rows = [list(map(plain, row)) for _, panel in panels for row in panel]
        table = pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], header[1:])
        return [Section("Effects", table, tuple(notes))]


def _cells(column: Outcome, chosen: list[str], digits: int) -> pd.DataFrame:
    fit, outcome = column
    cells = written(summarise(fit).loc[outcome], digits).assign(rule=held_by(fit).loc[outcome])
    return cells.loc[[name for name in chosen if name in cells.index]]


def _rows(name: str, label: str, fits: list[Posterior], cells: list[pd.DataFrame]) -> list[Row]:
    """A variable's mean and sd, an effect's interval, and the inclusion probability unless it is an effect held in."""
    found = [table.loc[name] if name in table.index else None for table in cells]
    is_effect = any(name in fit.layout.names.endogenous for fit in fits)
    forms = [(label, "{mean}"), ("", "({sd})"), *[("", "[{low}, {high}]")] * is_effect]
    rows: list[Row] = [
        [
            heading,
            *("" if at is None else NumberCell(form.format(**at, low=at["q2.5"], high=at["q97.5"])) for at in found),
        ]
        for heading, form in forms
    ]
    if not is_effect or any(at is not None and at["rule"] != FORCED for at in found):
        pips = ("" if at is None else NumberCell(at["pip"], at["rule"][:1]) for at in found)
        rows.append([f"{label}, inclusion", *pips])
    return rows


def _average_effects(columns: list[Outcome], digits: int, labels: dict[str, str]) -> list[Row]:
    """For outcomes with a latent scale, the effects that can be set beside a linear fit's."""
    found: dict[str, dict[int, pd.Series]] = {}
    for position, (fit, outcome) in enumerate(columns):
        if fit.model.likelihood.is_latent[0]:
            for name, figures in observed_effects(single_equation(fit, outcome)).iterrows():
                found.setdefault(name, {})[position] = figures
    return [
        [
            heading,
            *(NumberCell(form.format(number(at[i][column], digits))) if i in at else "" for i in range(len(columns))),
        ]
        for name, at in found.items()
        for heading, column, form in ((f"{labels.get(name, name)}, average effect", "mean", "{}"), ("", "sd", "({})"))
    ]
