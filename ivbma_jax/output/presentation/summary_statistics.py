"""The presentation of a fit to summary statistics."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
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
        """Return each classical estimate of the effects, and its standard error, and any odds ratios."""
        columns = self._odds_ratios() if self.posterior.data.odds_ratios else {}
        for name, estimator in SUMMARY_ESTIMATORS.items():
            columns[name], columns[f"{name} se"] = estimator(self.posterior.data)
        return pd.DataFrame(columns, index)

    def _odds_ratios(self) -> dict[str, np.ndarray]:
        """Return the posterior median and 95% interval of the odds ratio for a unit of each exposure."""
        effects = self.posterior.pooled("outcome_coef")[:, : len(self.posterior.layout.names.endogenous)]
        with np.errstate(over="ignore"):
            ratios = np.exp(np.quantile(effects, [0.5, 0.025, 0.975], axis=0))
        return dict(zip(("odds ratio", "OR q2.5", "OR q97.5"), ratios, strict=True))

    def report_plots(self, variable: str) -> dict[str, Callable[[], "Figure"]]:
        from ivbma_jax.output.plots.associations import plot_associations

        return {f"Associations with {variable}": functools.partial(plot_associations, self.posterior, variable)}

    def call(self) -> Call:
        associations = self._associations
        options: dict[str, Any] = {"se": dict(zip(self.posterior.layout.equations, associations.columns, strict=True))}
        if associations.variants is not None:
            options["variants"] = associations.variants
        arguments, flags = [], []
        if associations.correlation is not None:
            arguments.append("correlation=correlation")
            flags.append("--correlation=YOUR_CORRELATIONS.csv")
        if self.posterior.data.odds_ratios:
            arguments.append("odds_ratios=True")
            flags.append("--odds-ratios")
        return Call(
            function="fit_summary",
            subcommand="fit-summary",
            options=options,
            placeholder_arguments=arguments,
            placeholder_flags=flags,
        )
