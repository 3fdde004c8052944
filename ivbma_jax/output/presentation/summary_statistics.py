"""The presentation of a fit to summary statistics."""

import functools
import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ivbma_jax.analysis.classical.associations import inverse_variance_weighted
from ivbma_jax.analysis.diagnostics.variants import overdispersion
from ivbma_jax.analysis.reading import listing
from ivbma_jax.data.associations import Associations
from ivbma_jax.output.presentation.presentation import Call, Presentation

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SummaryPresentation(Presentation):
    """Presents a fit from `fit_summary`."""

    rows_noun = "variants"
    count_heading = "Variants"
    comparison_heading = "Beside the classical estimates"

    @property
    def _associations(self) -> Associations:
        assert self.posterior.data.associations is not None
        return self.posterior.data.associations

    def errors_text(self) -> str:
        variants = "independent" if self._associations.correlation is None else "correlated"
        text = f"as published, for {'overlapping' if self._overlaps() else 'separate'} samples and {variants} variants"
        if self._overlaps():
            text += f"; correlated between {self._overlaps_text({})}"
        if self._associations.is_exact.any():
            text += f"; none for {self._exact_text({})}, taken as exact"
        return text

    def _overlaps(self) -> dict[tuple[str, str], float]:
        """Return the correlations between the responses' errors that are not zero."""
        names, matrix = self.posterior.layout.equations, self._associations.between_responses()
        return {(names[j], names[k]): float(matrix[j, k]) for j, k in np.argwhere(np.triu(matrix, 1))}

    def _overlaps_text(self, labels: dict[str, str]) -> str:
        pairs = self._overlaps().items()
        return listing(f"{labels.get(a, a)} and {labels.get(b, b)} ({value:.2g})" for (a, b), value in pairs)

    def _exact_text(self, labels: dict[str, str]) -> str:
        exact = itertools.compress(self.posterior.layout.names.endogenous, self._associations.is_exact)
        return listing(labels.get(name, name) for name in exact)

    def errors_label(self) -> str:
        return "published"

    def likelihood_text(self) -> str:
        median, probability = overdispersion(self.posterior).values()
        return f"summary statistics, with overdispersion {median:.3g} (probability of any {probability:.2f})"

    def design_facts(self, labels: dict[str, str]) -> dict[str, str]:
        facts = {
            "Correlation of the estimates' errors": self._overlaps_text(labels),
            "Exposures taken as exact": self._exact_text(labels),
        }
        return {heading: text for heading, text in facts.items() if text}

    def beside_effects(self, index: pd.Index) -> pd.DataFrame:
        """Return any odds ratios, and the inverse-variance-weighted estimates with their standard errors."""
        columns = self._odds_ratios() if self.posterior.data.odds_ratios else {}
        columns["IVW"], columns["IVW se"] = inverse_variance_weighted(self.posterior.data).estimates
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
        if overlaps := self._overlaps():
            arguments.append(f"error_correlation={overlaps!r}")
            flags += [f"--error-correlation={first},{second}={value}" for (first, second), value in overlaps.items()]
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
