"""`Fit`: what `ivb.fit` returns. Each method hands its work to a module that is imported when first used."""

import dataclasses
import functools
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

from ivbma_jax.analysis.checks import cautions
from ivbma_jax.analysis.convergence.verdict import Convergence, verdict
from ivbma_jax.analysis.draws.outcomes import is_marginal, joint_posterior, marginal_posterior, outcome_names
from ivbma_jax.errors import ConvergenceWarning, DataWarning, InputError
from ivbma_jax.run.length import Length
from ivbma_jax.run.posterior import Posterior
from ivbma_jax.run.sampling import sample
from ivbma_jax.run.settings import whole_number

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from ivbma_jax.analysis.prediction.cross_validation import CrossValidation
    from ivbma_jax.output.diagnostics import Diagnostics


class Fit(Posterior):
    """The posterior of one model on one data set. Print it first."""

    @classmethod
    def of(cls, posterior: Posterior, warn: bool = True, told: Sequence[str] = ()) -> "Fit":
        """Wrap fresh draws, warning about whatever is wrong with them, unless the user has been `told` of it."""
        fit = cls(**{field.name: getattr(posterior, field.name) for field in dataclasses.fields(posterior)})
        vars(fit).update(vars(posterior))  # with what has been computed from them
        if warn:
            for note in (note for note in fit.notes if note not in told):
                warnings.warn(note, DataWarning, stacklevel=4)
            if not fit.convergence.converged:
                warnings.warn(str(fit.convergence), ConvergenceWarning, stacklevel=4)
        return fit

    @functools.cached_property
    def convergence(self) -> Convergence:
        """The least effective sample size, the greatest R-hat, and whether they pass."""
        return verdict(self)

    @functools.cached_property
    def notes(self) -> list[str]:
        """Warnings about the data and the likelihood."""
        return [text for text, _ in cautions(self)]

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The outcomes' names. A multinomial counts once."""
        return outcome_names(self)

    def outcome(self, name: str) -> "Fit":
        """One outcome with the first stages, as a fit with the joint fit's draws and its verdict on convergence."""
        own = marginal_posterior(self, name)
        return self if own is self else Fit.of(own, warn=False)

    def difference(self, first: str | tuple[str, str], second: str | tuple[str, str]) -> "pd.Series":
        """The posterior of one coefficient less another: its moments, quantiles, signs and Monte Carlo error.

        Each is an (equation, variable). An outcome's name stands for the effect on it, if there is one endogenous
        variable, and a variable's name for its coefficient, if there is one outcome.
        """
        from ivbma_jax.analysis.summaries.differences import difference

        return difference(self, first, second)

    def summary(self) -> "pd.DataFrame":
        """A row for each (equation, variable). An equation is named after its response.

        `pip` is the Rao-Blackwellised inclusion probability, with Monte Carlo error `pip_mcse` and prior
        value `prior_pip`. `mean`, `sd` and the quantiles are over all models; `cond_mean` and `cond_sd` are
        given inclusion. `ess` and `r_hat` are the worse of the coefficient's and its inclusion's. A variable
        that no draw includes has no value in those last four.
        """
        from ivbma_jax.analysis.summaries.summary import summarise

        return summarise(self).copy()

    def instruments(self) -> "pd.DataFrame":
        """Each variable's probability of being in a first stage and in no outcome's equation."""
        from ivbma_jax.analysis.summaries.summary import instruments

        return instruments(self).copy()

    def theories(self) -> "pd.DataFrame":
        """The prior and posterior probability that each theory has a variable in each equation."""
        from ivbma_jax.analysis.summaries.summary import theories

        return theories(self)

    def exogeneity(self) -> float:
        """The posterior probability that all the endogenous variables are in fact exogenous."""
        from ivbma_jax.analysis.summaries.summary import exogeneity

        return exogeneity(self)

    def average_effects(self) -> "pd.DataFrame":
        """Each regressor's effect on the observed mean of an outcome with a family, averaged over the rows."""
        from ivbma_jax.analysis.summaries.effects import average_effects

        return average_effects(self)

    def rules(self) -> "pd.Series":
        """For each (equation, variable), the rule that holds it in, if any does, so that its `pip` is no evidence.

        "forced": the prior or identification requires it. "needed": it predicts the instruments. "tied": a first
        stage needs it, so it is in the outcome equation too.
        """
        from ivbma_jax.analysis.summaries.rules import held_by

        return held_by(self).copy()

    def needed_controls(self) -> "pd.DataFrame":
        """The controls that are kept because they predict the instruments, and whether they matter to the outcome.

        There is a row for each such term and a column for each outcome equation. An entry is the probability, from
        even odds, that the control's coefficients there are not zero.
        """
        from ivbma_jax.analysis.summaries.needed_controls import needed_controls

        return needed_controls(self).copy()

    def acceptance(self) -> "pd.Series":
        """The share of its proposals that each Metropolis move accepted. docs/method.md describes the moves."""
        from ivbma_jax.analysis.summaries.summary import acceptance

        return acceptance(joint_posterior(self))

    def two_stage_bma(self) -> "pd.DataFrame":
        """Lenkoski, Eicher and Raftery's 2SBMA of the same data: `pip`, `mean`, `sd` and the mean's `mcse`."""
        from ivbma_jax.analysis.diagnostics.comparison import two_stage_table

        return two_stage_table(self).copy()

    def diagnostics(self, *, two_stage_bma: bool = False) -> "Diagnostics":
        """Validity, strength, Anderson-Rubin sets, endogeneity, and the classical estimates, read in words.

        They are robust or clustered when the fit is. What should worry a reader is also raised as a `DataWarning`.
        """
        from ivbma_jax.output.diagnostics import Diagnostics

        found = Diagnostics.of(self, two_stage_bma)
        for message in found.warnings:
            warnings.warn(message, DataWarning, stacklevel=2)
        return found

    def top_models(self, *, equation: str | None = None, most: int = 10) -> "pd.DataFrame":
        """The `most` probable sets of variables in an equation, by default in each outcome's."""
        from ivbma_jax.analysis.summaries.models import top_models
        from ivbma_jax.output.equations import stacked

        return stacked(self, equation, lambda name: top_models(self, name, most))

    def median_model(self) -> dict[str, tuple[str, ...]]:
        """For each equation, the variables whose inclusion probability is above one half."""
        from ivbma_jax.analysis.summaries.models import median_model

        return median_model(self)

    def model_size(self) -> "pd.DataFrame":
        """The prior and posterior number of columns in each equation, the intercept among them."""
        from ivbma_jax.analysis.summaries.models import model_size

        return model_size(self)

    def jointness(self, *, equation: str | None = None) -> "pd.DataFrame":
        """Whether each pair of an equation's uncertain variables are complements or substitutes."""
        from ivbma_jax.analysis.summaries.models import jointness
        from ivbma_jax.output.equations import stacked

        return stacked(self, equation, lambda name: jointness(self, name))

    def predict(
        self,
        new_data: Any = None,
        *,
        kind: str = "forecast",
        level: float = 0.95,
        trust: bool = False,
        context: Mapping[str, Any] | None = None,
    ) -> "pd.DataFrame":
        """The outcome's `mean` and its interval (`lower`, `upper`) for each row, and the mean's own interval.

        With several outcomes, each of those has a column for each outcome, and for each category of a multinomial.

        Args:
            new_data: a frame or a mapping of columns. By default, the fitted rows.
            kind: "forecast" for an x that was observed, or "causal" for an x that is set.
            level: the probability in each interval.
            trust: after `load`, evaluate a formula that goes beyond the allowed transformations.
            context: after `load`, the names that the formula took from its own `context`.
        """
        from ivbma_jax.analysis.prediction.predict import predict

        self.data.require_rows("predict")
        return predict(self, new_data, kind, level, trust, context)

    def cross_validate(
        self,
        *,
        folds: int | None = None,
        kind: str = "forecast",
        draws: int = 1000,
        seed: int = 0,
        progress: bool = True,
    ) -> "CrossValidation":
        """Refit without each row, or without each of `folds` random parts, and score the held-out outcomes.

        Each refit runs four chains of `draws`, and takes the prior's scales from its own rows. Clusters stay whole.
        """
        from ivbma_jax.analysis.prediction.cross_validation import cross_validate

        self.data.require_rows("cross_validate")
        return cross_validate(self, folds, kind, draws, seed, progress)

    def plot_inclusion(self, *, most: int = 100) -> "Figure":
        """Inclusion probabilities by equation, for the `most` probable variables."""
        from ivbma_jax.output.plots.inclusion import plot_inclusion

        return plot_inclusion(self, most)

    def plot_coefficient(self, variable: str, *, equation: str | None = None) -> "Figure":
        """A coefficient's density and its mass at zero. An effect is shown beside its prior, OLS, 2SLS and LIML."""
        from ivbma_jax.output.plots.coefficients import plot_coefficient

        return plot_coefficient(self, variable, equation)

    def plot_forest(self, *, equation: str | None = None, most: int = 100) -> "Figure":
        """An equation's coefficients and 95% intervals, per standard deviation of each variable."""
        from ivbma_jax.output.plots.coefficients import plot_forest

        return plot_forest(self, equation, most)

    def plot_models(self, *, equation: str | None = None, most: int = 50) -> "Figure":
        """Maps of the `most` probable models, of every equation or of one: what each holds, and with which sign."""
        from ivbma_jax.output.plots.inclusion import plot_models

        return plot_models(self, equation, most)

    def plot_associations(self, exposure: str | None = None) -> "Figure":
        """After `fit_summary`, each variant's association with the outcome against that with an exposure."""
        from ivbma_jax.output.plots.associations import plot_associations

        return plot_associations(self, exposure)

    def plot_convergence(self) -> "Figure":
        """The chains side by side: traces, running means and inclusion probabilities."""
        from ivbma_jax.output.plots.chains import plot_convergence

        return plot_convergence(self)

    def table(
        self,
        *,
        format: str = "markdown",
        equation: str | None = None,
        digits: int = 3,
        labels: Mapping[str, str] | None = None,
        notes: str | Sequence[str] = (),
    ) -> str:
        """A table for a paper, in "latex", "markdown" or "csv", of every equation or of one.

        It carries N, the instruments' strength, fixed effects, clustering, the prior, any warnings, and `notes`.
        """
        from ivbma_jax.output.tables.fit_table import table

        return table(self, format, equation, digits, labels, notes)

    def report(self, path: str | os.PathLike, *, two_stage_bma: bool = False) -> None:
        """Write one self-contained HTML page: effects, warnings, tables, plots, and how to rerun the fit."""
        from ivbma_jax.output.report.report import write_report

        write_report(self, path, two_stage_bma=two_stage_bma)

    def to_arviz(self, *, log_likelihood: bool = False, posterior_predictive: bool = False) -> Any:
        """The draws as an `InferenceData` under ArviZ 0, or a `DataTree` under ArviZ 1.

        The two optional groups are of the outcomes given the observed x, for every draw and row.
        `posterior_predictive` also holds x, drawn afresh from the first stages.
        """
        from ivbma_jax.output.export import pointwise_groups, wrap
        from ivbma_jax.run.saving.labelled import groups

        wanted = {"log_likelihood": log_likelihood, "posterior_predictive": posterior_predictive}
        return wrap(groups(self) | pointwise_groups(self, **wanted))

    def extend(self, draws: int, *, progress: bool = True) -> "Fit":
        """A new fit with this many more draws per chain, as if the run had never stopped."""
        self._require_whole("extend")
        length = Length.parse(self.shape[1] + whole_number("draws", draws, 1), None, None)
        return Fit.of(sample(self.data, self.settings, length, progress=progress, earlier=self))

    def save(self, path: str | os.PathLike) -> None:
        """Write one netCDF file, with the data, that `ivb.load` and ArviZ both open."""
        from ivbma_jax.run.saving.storage import save

        self._require_whole("save")
        save(self, path)

    def _require_whole(self, action: str) -> None:
        if is_marginal(self):
            raise InputError(
                f"This is one outcome of a joint fit, whose chains cannot go on without the others. Call {action} on "
                f"the joint fit, and take .outcome({self.outcomes[0]!r}) afterwards."
            )

    def __repr__(self) -> str:
        from ivbma_jax.output.display import sections
        from ivbma_jax.output.sections import as_text

        return as_text(sections(self))

    def _repr_html_(self) -> str:
        from ivbma_jax.output.display import sections
        from ivbma_jax.output.sections import as_html

        return as_html(sections(self))

    # The plug-in attributes of the maketables package.

    __maketables_default_stat_keys__: ClassVar[list[str]] = ["N", "strength", "se_type", "prior"]

    @property
    def __maketables_coef_table__(self) -> "pd.DataFrame":
        from ivbma_jax.output.tables.maketables import coefficients

        return coefficients(self)

    def __maketables_stat__(self, key: str) -> Any:
        from ivbma_jax.output.tables.maketables import statistics

        return statistics(self).get(key)

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        from ivbma_jax.output.tables.maketables import labels

        return labels(self)

    @property
    def __maketables_depvar__(self) -> str:
        return ", ".join(self.outcomes)

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self.data.absorbed) or None
