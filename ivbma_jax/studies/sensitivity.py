"""One model refitted under several priors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Unpack

import pandas as pd

from ivbma_jax.api import warn_about
from ivbma_jax.data.formula import from_formula
from ivbma_jax.errors import InputError
from ivbma_jax.options import FormulaOptions, SensitivityOptions, spelled_out, split
from ivbma_jax.output.sections import formatted
from ivbma_jax.prior.prior import Prior, as_prior
from ivbma_jax.result import Fit
from ivbma_jax.run.length import DRAWS
from ivbma_jax.run.prior_draws.prior_draws import prepare_prior
from ivbma_jax.run.sampling import sample_many
from ivbma_jax.run.settings import Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Sensitivity:
    """One model fitted under several priors, which is what `sensitivity` returns.

    Attributes:
        fits: a `Fit` for each prior's label.
    """

    fits: dict[str, Fit]

    def summary(self) -> pd.DataFrame:
        """Stack the fits' summaries.

        Returns:
            The columns of `Fit.summary`, indexed by (prior, equation, variable).
        """
        return pd.concat({label: fit.summary() for label, fit in self.fits.items()}, names=["prior"])

    def effects(self) -> pd.DataFrame:
        """Tabulate the effects under each prior.

        Returns:
            `mean`, `sd`, `q2.5`, `q97.5`, `pip` and `median`. The index is (variable, prior), after the outcome if
            there are several.
        """
        names = next(iter(self.fits.values())).layout.names
        summary, levels = self.summary()[["mean", "sd", "q2.5", "q97.5", "pip", "median"]], ("equation", "variable")
        parts = {(y, x): summary.xs((y, x), level=levels) for y in names.outcomes for x in names.of_interest}
        effects = pd.concat(parts, names=["outcome", "variable"])
        return effects if names.further_outcomes else effects.droplevel("outcome")

    def inclusion(self) -> pd.DataFrame:
        """Tabulate the inclusion probabilities under each prior.

        Returns:
            A column for each prior, and their `range`. The rows are (equation, variable), the widest range first.
        """
        table = pd.DataFrame({label: fit.summary()["pip"] for label, fit in self.fits.items()}).fillna(0)
        table = table.assign(range=table.max(axis=1) - table.min(axis=1))
        return table.sort_values("range", ascending=False, kind="stable")

    def plot(self, *, most: int = 20) -> "Figure":
        """Plot the effects' intervals under each prior, and the inclusion probabilities that move furthest.

        Args:
            most: how many inclusion probabilities to show.

        Returns:
            A matplotlib figure.
        """
        from ivbma_jax.studies.sensitivity_plot import plot_sensitivity

        return plot_sensitivity(self.effects(), self.inclusion().head(most).iloc[:, : len(self.fits)])

    def __repr__(self) -> str:
        moved = self.inclusion().head(10).to_string(float_format="{:.2f}".format)
        return f"Effects\n{formatted(self.effects()).to_string()}\n\nInclusion probabilities that move most\n{moved}"


@spelled_out(chains=8, warmup=500)
def sensitivity(
    formula: str,
    data: Any,
    priors: Mapping[str, str | Prior] | Sequence[str | Prior] | None = None,
    *,
    draws: int = DRAWS,
    progress: bool = True,
    **options: Unpack[SensitivityOptions],
) -> Sensitivity:
    """Fit one model under each of several priors, to see whether the prior matters.

    It takes the options of `fit`, but keeps a fixed number of draws. Priors that differ only in numbers share one
    compiled run.

    Args:
        formula: as for `fit`.
        data: as for `fit`.
        priors: a list, or a mapping from labels to priors. By default: the default prior, its slab halved and
            doubled, and inclusion probabilities of 0.25 and 0.75. The presets "jeffreys" and "dreze" are improper, so
            they are fitted without averaging.
        draws: the number kept from each chain.
        progress: show a bar in terminals and notebooks.

    Returns:
        A `Sensitivity`, which holds the fits and sets them side by side.

    Raises:
        InputError: if the data, the formula, a prior or an option cannot be used.
        SamplingError: if a chain reaches NaN or infinity.

    Example:
        ```python
        result = ivb.sensitivity(formula, data, {"default": "default", "sparse": ivb.Prior(inclusion=0.2)})
        result.effects()
        ```
    """
    if priors is None:
        changes: tuple[dict[str, float], ...] = (
            {},
            {"slab_scale": 0.5},
            {"slab_scale": 2.0},
            {"inclusion": 0.25},
            {"inclusion": 0.75},
        )
        priors = [Prior().replace(**change) for change in changes]
    if isinstance(priors, str) or not isinstance(priors, Mapping | Sequence) or not priors or "prior" in options:
        raise InputError("Give the priors to compare as priors=[...], or as a mapping from labels to priors.")
    if not isinstance(priors, Mapping):
        priors = {as_prior(prior).describe(): prior for prior in priors}
    formula_options, settings = split(options, FormulaOptions)
    dataset = from_formula(formula, data, families=settings.get("families"), **formula_options)
    problems = [
        (dataset, Settings.parse(prior=prior, **{"average": as_prior(prior).diffuse is None} | settings))
        for prior in priors.values()
    ]
    posteriors = sample_many(problems, draws, progress=progress)
    prepare_prior(posteriors)
    fits = {str(label): Fit.of(posterior, warn=False) for label, posterior in zip(priors, posteriors, strict=True)}
    warn_about({f"prior {label!r}": fit for label, fit in fits.items()})
    return Sensitivity(fits)
