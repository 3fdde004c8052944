"""Several fits side by side."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from ivbma_jax.analysis.summaries.effects import endogenous_effects
from ivbma_jax.analysis.summaries.rules import NEEDED
from ivbma_jax.errors import DataWarning, InputError, nearest
from ivbma_jax.output.equations import Outcome, by_outcome, with_signs
from ivbma_jax.output.facts import table_facts, table_warnings
from ivbma_jax.output.sections import Section, as_html, as_text
from ivbma_jax.output.tables.comparison_rows import average_rows, coefficient_rows, stacked_averages, written_cells
from ivbma_jax.output.tables.fit_table import (
    Labels,
    Notes,
    checked_labels,
    checked_notes,
    foot_rows,
    latent_note,
    rule_notes,
)
from ivbma_jax.output.tables.markup import (
    NumberCell,
    Sheet,
    as_csv,
    as_latex,
    as_markdown,
    check_format,
    plain,
)
from ivbma_jax.output.wording import base_notes, needed_notes
from ivbma_jax.run.posterior import Posterior

if TYPE_CHECKING:
    import matplotlib.figure

_LONGEST_FACT = 20
_SCALES = ("average", "coefficient")
_KEY = "Posterior means over all models, with standard deviations in parentheses and 95% intervals in brackets."


def compare(fits: Mapping[str, Posterior] | Sequence[Posterior]) -> "Comparison":
    """Set several fits side by side, for a table or a plot of their effects.

    Args:
        fits: a mapping from titles to fits, or a list of fits, which are then titled "(1)", "(2)" and so on. They may
            differ in their data, outcomes and variables.

    Returns:
        A `Comparison`. Print it, or call its `table`, `plot`, `effects` or `average_effects`.

    Raises:
        InputError: if there are no fits, if something is not a fit, or if two titles read the same.

    Example:
        ```python
        formula = "lwage ~ exper + black + [educ ~ nearc2 + nearc4]"
        fits = {"Baseline": ivb.fit(formula, data), "Robust": ivb.fit(formula, data, robust=True)}
        print(ivb.compare(fits).table(format="latex", labels={"educ": "Schooling"}))
        ```
    """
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
    """Several fits side by side, as `compare` returns them. Print it for a table of their effects.

    A fit with several outcome equations gives a column for each, as in "Baseline: y".

    Attributes:
        fits: the fits, under their titles.
    """

    fits: dict[str, Posterior]

    def effects(self) -> pd.DataFrame:
        """Tabulate the endogenous variables' effects in every fit.

        Returns:
            A row for each (variable, fit), with the posterior `mean`, `sd`, `q2.5` and `q97.5`, the probability `P(>0)`
            of a positive effect, and the inclusion probability `pip`.
        """
        rows = {
            (name, title): with_signs(fit, outcome).loc[name, ["mean", "sd", "q2.5", "q97.5", "P(>0)", "pip"]]
            for name in self._endogenous
            for title, (fit, outcome) in by_outcome(self.fits).items()
            if name in fit.layout.names.endogenous
        }
        return pd.DataFrame(rows).T.rename_axis(["variable", "fit"])

    def average_effects(self) -> pd.DataFrame:
        """Tabulate the endogenous variables' average effects in every fit, as `Fit.average_effects` gives them.

        They are on the outcome's observed scale, and so can be compared between families and between formulas. It
        issues a `DataWarning` if a term cannot follow its variable.

        Returns:
            A row for each (variable, fit), with the kind of `effect`, and its posterior `mean`, `sd`, `q2.5`, `median`
            and `q97.5`.
        """
        for note in self._effect_notes():
            warnings.warn(note, DataWarning, stacklevel=2)
        return stacked_averages(by_outcome(self.fits))

    def table(
        self,
        *,
        format: str = "markdown",
        variables: Sequence[str] | None = None,
        digits: int = 3,
        labels: Labels = None,
        notes: Notes = (),
    ) -> str:
        """Write a regression table with a column for each fit's outcome equation.

        Its foot gives each fit's number of rows, instruments' strength, fixed effects, clustering and prior, and its
        notes give any warnings.

        Args:
            format: "markdown", "latex" or "csv". LaTeX needs the booktabs package. CSV has a row for each
                (fit, variable).
            variables: the columns or formula terms to show below the effects.
            digits: the number of significant digits, and of decimals for inclusion probabilities.
            labels: a mapping from variables' names to what the table calls them.
            notes: a sentence, or a list of them, to add below the table.

        Returns:
            The table as text.

        Raises:
            InputError: if the format is unknown, if no fit has one of the `variables`, if `labels` names nothing in
                the fits, or if `digits` or `notes` is not valid.

        Example:
            ```python
            comparison.table(format="latex", variables=["exper"], notes="Men aged 24 to 34.")
            ```
        """
        check_format(format)
        labels = checked_labels(labels, self.fits.values())
        chosen = self._chosen(variables)
        if format == "csv":
            return self._csv(chosen, digits, labels, checked_notes(notes))
        sheet = self._sheet(chosen, digits, labels, checked_notes(notes))
        return as_latex(sheet) if format == "latex" else as_markdown(sheet)

    def plot(self, *, labels: Labels = None, scale: str | None = None) -> "matplotlib.figure.Figure":
        """Draw a forest plot of each effect's mean and 95% interval in each fit.

        Args:
            labels: a mapping from variables' names to what the plot calls them.
            scale: "average" for average effects on the observed outcome, or "coefficient". By default, average effects
                if any outcome has a latent scale, since its coefficients cannot be compared with another fit's.

        Returns:
            A matplotlib figure, with a panel for each endogenous variable.

        Raises:
            InputError: if `labels` names nothing in the fits, or if `scale` is not valid.
        """
        from ivbma_jax.output.plots.effects import plot_comparison

        if scale is not None and scale not in _SCALES:
            raise InputError(f"There is no scale={scale!r}. {nearest(str(scale), _SCALES)}")
        are_averages = self._has_latent_outcome if scale is None else scale == "average"
        effects = self.average_effects() if are_averages else self.effects()
        return plot_comparison(effects, by_outcome(self.fits), checked_labels(labels, self.fits.values()), are_averages)

    def __repr__(self) -> str:
        return as_text(self._sections())

    def _repr_html_(self) -> str:
        return as_html(self._sections())

    @property
    def _endogenous(self) -> list[str]:
        """The variables that are endogenous in any of the fits."""
        return list(dict.fromkeys(name for fit in self.fits.values() for name in fit.layout.names.endogenous))

    @property
    def _has_latent_outcome(self) -> bool:
        return any(fit.model.likelihood.is_latent[: fit.layout.outcomes].any() for fit in self.fits.values())

    def _effect_notes(self) -> list[str]:
        """List what must be said of the average effects, after the title of the fit that it concerns."""
        columns = by_outcome(self.fits).items()
        return [f"{title}: {note}" for title, (fit, _) in columns for note in endogenous_effects(fit)[1]]

    def _chosen(self, variables: Any) -> list[str]:
        """List the columns to show: the endogenous variables, and then those that `variables` names."""
        known: dict[str, tuple[str, ...]] = {
            name: (name,) for fit in self.fits.values() for name in fit.layout.outcome_terms
        }
        terms = {term: columns for fit in self.fits.values() for term, columns in fit.layout.names.terms}
        known |= {term: columns for term, columns in terms.items() if columns and columns[0] in known}
        if variables is None:
            variables = []
        elif isinstance(variables, str):
            variables = [variables]
        chosen = self._endogenous
        for name in variables:
            if name not in known:
                raise InputError(f"No fit has {name!r} in its outcome equation. {nearest(str(name), known)}")
            chosen += known[name]
        return list(dict.fromkeys(chosen))

    def _sheet(self, chosen: list[str], digits: int, labels: dict[str, str], notes: list[str]) -> Sheet:
        """Lay out the table: the coefficients, the facts at its foot, and its notes."""
        columns = by_outcome(self.fits)
        fits = [column.fit for column in columns.values()]
        cells = [written_cells(column, chosen, digits) for column in columns.values()]
        body = [row for name in chosen for row in coefficient_rows(name, labels.get(name, name), fits, cells)]
        if self._has_latent_outcome:
            body += average_rows(columns, digits, labels)
        outcomes = [labels.get(name, name) for _, name in columns.values()]
        foot, long_facts = foot_rows([table_facts(fit, labels) for fit in fits], _LONGEST_FACT)
        remarks = [_KEY + "".join(dict.fromkeys(latent_note(fit, labels) for fit in fits))]
        remarks += dict.fromkeys(note for fit in fits for note in base_notes(fit.layout.names, fit.layout.equations))
        remarks += self._effect_notes() if self._has_latent_outcome else []
        marks = {cell.mark for row in body for cell in row if isinstance(cell, NumberCell)}
        remarks += rule_notes(rule for found in cells for rule in found["rule"] if rule[:1] in marks)
        if NEEDED[0] in marks:
            remarks += [f"{title}: {note}" for title, fit in self.fits.items() for note in needed_notes(fit, labels)]
        panels = [("", body), ("", [["Outcome", *outcomes], *foot])]
        return Sheet(["", *columns], panels, [*remarks, *long_facts, *self._warnings(labels), *notes])

    def _warnings(self, labels: dict[str, str]) -> list[str]:
        """List each warning once, after the titles of the fits that have it."""
        titles: dict[str, list[str]] = {}
        for title, fit in self.fits.items():
            for text in table_warnings(fit, labels):
                titles.setdefault(text, []).append(title)
        return [f"{', '.join(found)}: {text}" for text, found in titles.items()]

    def _csv(self, chosen: list[str], digits: int, labels: dict[str, str], notes: list[str]) -> str:
        """Render the table with a row for each (fit, variable), so that every figure stays a number."""
        parts = {
            title: written_cells(Outcome(fit, name), chosen, digits)
            .assign(Outcome=labels.get(name, name), **table_facts(fit, labels))
            .assign(N=len(fit.data.y), Notes=" ".join([*table_warnings(fit, labels), *notes]))
            .rename(index=labels)
            for title, (fit, name) in by_outcome(self.fits).items()
        }
        table = pd.concat(parts, names=["fit"]).fillna("")
        return as_csv(table.loc[:, :"q97.5"], table.loc[:, "rule":])

    def _sections(self) -> list[Section]:
        """Lay out the effects for printing."""
        header, panels, notes = self._sheet(self._endogenous, 3, {}, [])
        rows = [list(map(plain, row)) for _, panel in panels for row in panel]
        table = pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], header[1:])
        return [Section("Effects", table, tuple(notes))]
