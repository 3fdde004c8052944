"""The presentation of a fit to individuals' rows."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ivbma_jax.analysis.classical.sandwich import cluster_counts
from ivbma_jax.analysis.diagnostics.second_opinion import second_opinions
from ivbma_jax.output.presentation.presentation import Call, Presentation
from ivbma_jax.output.wording import clusters_text, exposure_text, latent_families

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class RowsPresentation(Presentation):
    """Presents a fit from `fit` or `fit_arrays`."""

    rows_noun = "rows"
    count_heading = "N"
    comparison_heading = "Beside OLS, 2SLS, LIML and UJIVE on the full model"

    def errors_text(self) -> str:
        data = self.posterior.data
        if data.clustered:
            return f"clustered by {clusters_text(data)}"
        if data.robust:
            return "independent, with any variance (robust)"
        variance = "constant variance" if data.weights is None else "constant variance once weighted"
        return f"assumed independent, with {variance}"

    def errors_label(self) -> str:
        data = self.posterior.data
        if data.clustered:
            return f"by: {clusters_text(data)}"
        return "robust" if data.robust else "iid"

    def likelihood_text(self) -> str:
        likelihood = self.posterior.model.likelihood
        if not likelihood.is_non_gaussian:
            return ""
        families = [f"{name} {family.description}" for name, family in latent_families(self.posterior).items()]
        errors = "by the normal approximation to its estimates" if likelihood.is_approximate else None
        return ", ".join([*families, errors or likelihood.describe(self.posterior.draws)])

    def design_facts(self, labels: dict[str, str]) -> dict[str, str]:
        data = self.posterior.data
        if data.clustered:
            ways = zip(data.clustered, cluster_counts(data), strict=True)
            clustering = ", ".join(f"{labels.get(way, way)} ({count:,})" for way, count in ways)
        else:
            clustering = "none (robust)" if data.robust else "none"
        exposure = exposure_text(data)
        return {
            "Fixed effects": ", ".join(labels.get(factor, factor) for factor in data.absorbed) or "none",
            "Clustering": clustering,
            "Weighted": "" if data.weights is None else "yes",
            "Exposure": labels.get(exposure, exposure),
        }

    def beside_effects(self, index: pd.Index) -> pd.DataFrame:
        """Return the second opinion on each effect, and its standard error."""
        opinions = list(second_opinions(self.posterior).values())
        first = opinions[0]
        if first is None:
            return pd.DataFrame(index=index)
        blank = np.full_like(first.estimates, np.nan)
        by_category = [blank if opinion is None else opinion.estimates for opinion in opinions]
        if len(opinions) > 1:  # a multinomial's base category comes first, and has no equation
            by_category.insert(0, blank)
        errors = "clustered se" if self.posterior.data.clustered else "robust se"
        return pd.DataFrame(np.hstack(by_category).T, index, [first.name, errors])

    def report_plots(self, variable: str) -> dict[str, Callable[[], "Figure"]]:
        return {}

    def call(self) -> Call:
        data = self.posterior.data
        encoding = data.encoding
        if data.formula is None:
            return self._call_with_arrays()
        options = {
            "absorb": list(data.absorbed),
            "weights": encoding and encoding.weights,
            "leave_out": encoding and [":".join(judges.factors) for judges in encoding.judges],
            "exposure": encoding and encoding.exposure,
            "panel": encoding and encoding.panel and [encoding.panel.unit_name, encoding.panel.time],
            "cluster": list(data.clustered),
            "robust": data.robust and not data.clustered,
        }
        given = {name: value for name, value in options.items() if value}
        if encoding and encoding.context:  # which no flag can pass
            names = ", ".join(f"{name!r}: {name}" for name in encoding.context)
            return Call("fit", None, given, placeholder_arguments=[f"context={{{names}}}"], placeholder_flags=[])
        return Call("fit", "fit", given, placeholder_arguments=[], placeholder_flags=[])

    def _call_with_arrays(self) -> Call:
        """Say how to hand the same arrays to `fit_arrays`."""
        data = self.posterior.data
        arguments = ["y, X, Z, W", f"intercept={data.intercept}"]
        if data.weights is not None:
            arguments.append("weights=weights")
        if data.exposure is not None:
            arguments.append("exposure=exposure")
        if data.clustered:
            arguments.append("cluster=cluster")
        options = {"robust": True} if data.robust and not data.clustered else {}
        return Call("fit_arrays", None, options, placeholder_arguments=arguments, placeholder_flags=[])


class PlainPresentation(RowsPresentation):
    """Presents a fit in which nothing is instrumented."""

    comparison_heading = "Beside OLS on the full model"
