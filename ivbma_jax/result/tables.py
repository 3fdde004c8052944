"""The methods of `Fit` that write tables and the report."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

from ivbma_jax.analysis.draws.outcomes import outcome_names
from ivbma_jax.run.posterior import Posterior

if TYPE_CHECKING:
    import pandas as pd


class TableMethods(Posterior):
    """Tables for a paper, the HTML report, and the attributes by which the maketables package reads a fit."""

    def table(
        self,
        *,
        format: str = "markdown",
        equation: str | None = None,
        digits: int = 3,
        labels: Mapping[str, str] | None = None,
        notes: str | Sequence[str] = (),
        classical: bool | str | Sequence[str] = False,
        statistics: bool | str | Sequence[str] = False,
        reduced_form: bool = False,
    ) -> str:
        """Write a table of the coefficients and their inclusion probabilities, for a paper.

        Its foot gives the number of rows, the instruments' strength, the fixed effects, the clustering and the prior,
        and its notes give any warnings.

        Args:
            format: "markdown", "latex" or "csv". LaTeX needs the booktabs package.
            equation: the name of the response whose equation to show. By default, every equation.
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
            InputError: if the format or the equation is unknown, if `labels` names nothing in the fit, or if another
                argument is not valid.

        Example:
            ```python
            print(fit.table(format="latex", equation="lwage", labels={"educ": "Schooling"}))
            print(fit.table(classical=["OLS", "2SLS"], statistics=True, reduced_form=True))
            ```
        """
        from ivbma_jax.output.tables.fit_table import table

        return table(
            self,
            format=format,
            equation=equation,
            digits=digits,
            labels=labels,
            notes=notes,
            classical=classical,
            statistics=statistics,
            with_reduced_form=reduced_form,
        )

    def report(
        self, path: str | os.PathLike, *, two_stage_bma: bool = False, labels: Mapping[str, str] | None = None
    ) -> None:
        """Write one self-contained HTML page, with the effects, warnings, tables and plots, and how to rerun the fit.

        If a part cannot be made, the page says so, a `DataWarning` is issued, and the rest is still written.

        Args:
            path: the file to write. One that exists is replaced.
            two_stage_bma: whether to add the estimates of two-stage Bayesian model averaging.
            labels: a mapping from variables' names to what the page calls them. Its code keeps the names.

        Raises:
            InputError: if the file cannot be written, or if `labels` names nothing in the fit.
        """
        from ivbma_jax.output.report.report import write_report

        write_report(self, path, two_stage_bma=two_stage_bma, labels=labels)

    __maketables_default_stat_keys__: ClassVar[list[str]] = ["N", "strength", "se_type", "prior"]

    @property
    def __maketables_coef_table__(self) -> "pd.DataFrame":
        """The outcome equations' coefficients, under maketables' column names."""
        from ivbma_jax.output.tables.maketables import coefficients

        return coefficients(self)

    def __maketables_stat__(self, key: str) -> Any:
        """Return the statistic that maketables asks for by this key, or None if there is none."""
        from ivbma_jax.output.tables.maketables import statistics

        return statistics(self).get(key)

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        """The headings of the statistics that maketables does not know."""
        from ivbma_jax.output.tables.maketables import labels

        return labels(self)

    @property
    def __maketables_depvar__(self) -> str:
        """The outcomes' names."""
        return ", ".join(outcome_names(self))

    @property
    def __maketables_fixef_string__(self) -> str | None:
        """The absorbed factors, joined by "+", or None if there are none."""
        return "+".join(self.data.absorbed) or None
