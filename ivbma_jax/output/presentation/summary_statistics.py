"""The presentation of a fit to summary statistics."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pandas as pd

from ivbma_jax.analysis.classical.associations import SUMMARY_ESTIMATORS
from ivbma_jax.analysis.diagnostics.variants import overdispersion
from ivbma_jax.data.associations import Associations
from ivbma_jax.output.presentation.presentation import Call, Presentation

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SummaryPresentation(Presentation):
    """Presents a fit from `fit_summary`."""

    rows_noun = "variants"
    count_heading = "Variants"
    comparison_heading = "Beside the inverse-variance-weighted estimate"

    @property
    def _associations(self) -> Associations:
        assert self.posterior.data.associations is not None
        return self.posterior.data.associations

    def errors_text(self) -> str:
        variants = "independent" if self._associations.correlation is None else "correlated"
        return f"as published, for separate samples and {variants} variants"

    def errors_label(self) -> str:
        return "published"

    def likelihood_text(self) -> str:
        median, probability = overdispersion(self.posterior).values()
        return f"summary statistics, with overdispersion {median:.3g} (probability of any {probability:.2f})"

    def design_facts(self, labels: dict[str, str]) -> dict[str, str]:
        return {}

    def beside_effects(self, index: pd.Index) -> pd.DataFrame:
        """Return each classical estimate of the effects, and its standard error."""
        columns = {}
        for name, estimator in SUMMARY_ESTIMATORS.items():
            columns[name], columns[f"{name} se"] = estimator(self.posterior.data)
        return pd.DataFrame(columns, index)

    def report_plots(self, variable: str) -> dict[str, Callable[[], "Figure"]]:
        from ivbma_jax.output.plots.associations import plot_associations

        return {f"Associations with {variable}": functools.partial(plot_associations, self.posterior, variable)}

    def call(self) -> Call:
        associations = self._associations
        options: dict[str, Any] = {"se": dict(zip(self.posterior.layout.equations, associations.columns, strict=True))}
        if associations.variants is not None:
            options["variants"] = associations.variants
        is_correlated = associations.correlation is not None
        return Call(
            function="fit_summary",
            subcommand="fit-summary",
            options=options,
            placeholder_arguments=["correlation=correlation"] if is_correlated else [],
            placeholder_flags=["--correlation=YOUR_CORRELATIONS.csv"] if is_correlated else [],
        )
