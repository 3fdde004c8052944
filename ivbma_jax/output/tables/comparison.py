"""Several fits side by side."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from ivbma_jax.analysis.summaries.effects import endogenous_effects
from ivbma_jax.errors import DataWarning, InputError, nearest
from ivbma_jax.output.equations import by_outcome, with_signs
from ivbma_jax.output.labels import Labels, checked_labels
from ivbma_jax.output.sections import Section, as_html, as_text
from ivbma_jax.output.tables.classical import STATISTICS, Choice, chosen_estimators, chosen_names
from ivbma_jax.output.tables.comparison_rows import stacked_averages
from ivbma_jax.output.tables.comparison_table import Contents, comparison_csv, comparison_sheet, has_latent_outcome
from ivbma_jax.output.tables.fit_table import Notes, checked_notes
from ivbma_jax.output.tables.markup import as_latex, as_markdown, check_format, plain
from ivbma_jax.run.posterior import Posterior
from ivbma_jax.run.settings import whole_number

if TYPE_CHECKING:
    import matplotlib.figure

_SCALES = ("average", "coefficient")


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
            if name in fit.layout.names.of_interest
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
        classical: Choice = False,
        statistics: Choice = False,
        reduced_form: bool = False,
    ) -> str:
        """Write a regression table with a column for each fit's outcome equation.

        Its foot gives each fit's number of rows, instruments' strength, fixed effects, clustering and prior, and its
        notes give any warnings. Fits to the same data share their classical columns.

        Args:
            format: "markdown", "latex" or "csv". LaTeX needs the booktabs package. CSV has a row for each
                (fit, variable).
            variables: the columns or formula terms to show below the effects.
            digits: the number of significant digits, and of decimals for inclusion probabilities.
            labels: a mapping from variables' names to what the table calls them.
            notes: a sentence, or a list of them, to add below the table.
            classical: True to add a column for each of "OLS", "2SLS", "LIML" and "UJIVE", or a list of those to add.
                Summary statistics have "IVW".
            statistics: True to add a row for each of "anderson_rubin", "overidentification" and "outcome_mean", or a
                list of those to add.
            reduced_form: whether to add each instrument's effect on the outcome, as `Fit.reduced_form` gives it.

        Returns:
            The table as text.

        Raises:
            InputError: if the format is unknown, if no fit has one of the `variables`, if `labels` names nothing in
                the fits, or if another argument is not valid.

        Example:
            ```python
            comparison.table(format="latex", variables=["exper"], notes="Men aged 24 to 34.")
            comparison.table(classical=["OLS", "2SLS"], statistics=True)
            ```
        """
        check_format(format)
        contents = Contents(
            variables=self._chosen(variables),
            digits=whole_number("digits", digits, 1, 17),
            labels=checked_labels(labels, self.fits.values()),
            notes=checked_notes(notes),
            estimators=chosen_estimators(classical, self.fits.values()),
            statistics=chosen_names("statistics", statistics, STATISTICS),
            reduced_form=reduced_form,
        )
        if format == "csv":
            return comparison_csv(self.fits, contents)
        sheet = comparison_sheet(self.fits, contents)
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
        are_averages = has_latent_outcome(self.fits) if scale is None else scale == "average"
        effects = self.average_effects() if are_averages else self.effects()
        return plot_comparison(effects, by_outcome(self.fits), checked_labels(labels, self.fits.values()), are_averages)

    def __repr__(self) -> str:
        return as_text(self._sections())

    def _repr_html_(self) -> str:
        return as_html(self._sections())

    @property
    def _endogenous(self) -> list[str]:
        """The variables that are endogenous in any of the fits or, if all are plain regressions, every regressor."""
        instrumented = [fit for fit in self.fits.values() if fit.layout.endogenous] or self.fits.values()
        return list(dict.fromkeys(name for fit in instrumented for name in fit.layout.names.of_interest))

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

    def _sections(self) -> list[Section]:
        """Lay out the effects for printing."""
        header, panels, notes = comparison_sheet(self.fits, Contents(self._endogenous, 3, {}))
        rows = [list(map(plain, row)) for _, panel in panels for row in panel]
        table = pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], header[1:])
        return [Section("Effects", table, tuple(notes))]
