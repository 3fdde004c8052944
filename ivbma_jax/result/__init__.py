"""`Fit`: what `ivb.fit` returns.

Its methods are grouped by subject in the modules of this folder. Each hands its work to `analysis` or `output`, whose
heavier modules are imported when first used.
"""

import dataclasses
import functools
import warnings
from collections.abc import Sequence

from ivbma_jax.analysis.checks import cautions
from ivbma_jax.analysis.convergence.verdict import Convergence, verdict
from ivbma_jax.analysis.draws.outcomes import marginal_posterior, outcome_names
from ivbma_jax.errors import ConvergenceWarning, DataWarning, InputError
from ivbma_jax.model.model import Model
from ivbma_jax.model.state import Info, State
from ivbma_jax.options import whole_number
from ivbma_jax.result.assumptions import AssumptionMethods
from ivbma_jax.result.diagnostics import DiagnosticMethods
from ivbma_jax.result.plots import PlotMethods
from ivbma_jax.result.prediction import PredictionMethods
from ivbma_jax.result.saving import SavingMethods
from ivbma_jax.result.summaries import SummaryMethods
from ivbma_jax.result.tables import TableMethods
from ivbma_jax.run.callers import user_stacklevel
from ivbma_jax.run.from_states import posterior_of
from ivbma_jax.run.length import Length
from ivbma_jax.run.posterior import Posterior
from ivbma_jax.run.sampling import sample


class Fit(
    SummaryMethods, AssumptionMethods, DiagnosticMethods, PredictionMethods, PlotMethods, TableMethods, SavingMethods
):
    """The posterior of one model on one data set, as `fit` and `load` return it.

    Print it first: the printout gives the effects, says whether they can be believed, and lists what they rest on.
    A fit never changes. Where a method takes an equation, that is named after its response.

    Attributes:
        data: the rows that were fitted, with their names.
        settings: the prior, the likelihood and the sampler's options.
        model: the `Model` that was built from `data` and `settings`.
        draws: the posterior draws by name, such as "outcome_coef", as arrays indexed by (chain, draw, ...).
        position: the iteration count and the chains' last states, from which `extend` goes on.
        prior_draws: draws from the prior over models, which give the prior inclusion probabilities.

    Example:
        ```python
        import ivbma_jax as ivb
        from ivbma_jax.data.demo import card

        fit = ivb.fit("lwage ~ exper + black + south + [educ ~ nearc2 + nearc4]", card())
        print(fit)
        fit.summary().loc[("lwage", "educ")]
        fit.report("report.html")
        ```
    """

    @classmethod
    def of(cls, posterior: Posterior, warn: bool = True, told: Sequence[str] = ()) -> "Fit":
        """Make a fit from the sampler's draws, and warn of whatever is wrong with them.

        The functions that fit a model call this, so a user rarely needs to.

        Args:
            posterior: the draws, with their data, settings and model.
            warn: whether to issue each of `notes` as a `DataWarning`, and a failed verdict as a `ConvergenceWarning`.
            told: the notes that the user has already been given, which are not issued again.

        Returns:
            A fit that shares the draws, and whatever has been computed from them.
        """
        fit = cls(**{field.name: getattr(posterior, field.name) for field in dataclasses.fields(posterior)})
        vars(fit).update(vars(posterior))
        if warn:
            for note in fit.notes:
                if note not in told:
                    warnings.warn(note, DataWarning, stacklevel=user_stacklevel())
            if not fit.convergence.converged:
                warnings.warn(str(fit.convergence), ConvergenceWarning, stacklevel=user_stacklevel())
        return fit

    @classmethod
    def from_states(cls, states: State, model: Model, *, infos: Info | None = None, starts: int | None = None) -> "Fit":
        """Make a fit from your own chains, for its summary, verdict, plots, predictions and export.

        It warns as `fit` does. It can be saved but not extended, since only you know what else your chains update.

        Args:
            states: a `State` whose arrays are stacked by (chain, draw), without the warm-up.
            model: the model that they were drawn from. If its data or its prior changed along the chains, the fit
                reports, checks and predicts with those of this one.
            infos: the steps' `Info`, stacked likewise. With them the inclusion probabilities are Rao-Blackwellised,
                the verdict looks for stuck inclusions, and `acceptance` has rates.
            starts: how many starts the chains share, if chain c has start c mod `starts`. They are then judged by
                nested R-hat.

        Returns:
            The fit. Rows whose weight is zero are not among its data.

        Raises:
            InputError: if the states are not this model's or are not stacked so, if chains are copies of each other,
                or if the model has lost track of its prior or data.
            SamplingError: if a state holds NaN or infinity.

        Example:
            ```python
            states = jax.vmap(chain)(jax.random.split(key, 8))  # each chain's scan returns its states
            fit = ivb.Fit.from_states(jax.tree.map(lambda leaf: leaf[:, 200:], states), model)
            ```
        """
        return cls.of(posterior_of(states, model, infos, starts))

    @functools.cached_property
    def convergence(self) -> Convergence:
        """The verdict on whether the draws can be trusted.

        Returns:
            A `Convergence`, with the least effective sample size, the greatest R-hat, and whether they pass.
        """
        return verdict(self)

    @functools.cached_property
    def notes(self) -> list[str]:
        """The warnings about the data, the prior and the likelihood that were issued when the fit was made.

        Returns:
            Their texts. Notes on the input and hints come first, and then whatever casts doubt on the answer.
        """
        return [text for text, _ in cautions(self)]

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The names of the outcomes.

        Returns:
            The names, in the formula's order. A multinomial counts once, although it has several equations.
        """
        return outcome_names(self)

    def outcome(self, name: str) -> "Fit":
        """Take one outcome of a joint fit, with the first stages, as a separate fit.

        Nothing is sampled again: it has the joint fit's draws and its verdict on convergence. It cannot be saved or
        extended.

        Args:
            name: one of `outcomes`.

        Returns:
            That outcome's marginal posterior, which is this fit itself if it has no other outcome.

        Raises:
            InputError: if there is no such outcome.

        Example:
            ```python
            joint = ivb.fit("wage + hours ~ age + [educ ~ distance]", data)
            joint.outcome("hours").plot_coefficient("educ")
            ```
        """
        marginal = marginal_posterior(self, name)
        return self if marginal is self else Fit.of(marginal, warn=False)

    def extend(self, draws: int, *, progress: bool = True) -> "Fit":
        """Run the chains for longer, as if they had never stopped.

        Args:
            draws: how many more draws to keep from each chain.
            progress: whether to show a bar in terminals and notebooks.

        Returns:
            A new fit, with the old draws and then the new ones.

        Raises:
            InputError: if `draws` is not a positive whole number, if this is one outcome of a joint fit, or if it came
                from `from_states`.
            SamplingError: if a chain leaves the finite numbers.

        Example:
            ```python
            if not fit.convergence.converged:
                fit = fit.extend(4000)
            ```
        """
        self._require_joint("extend")
        if self.is_from_states:
            raise InputError(
                "This fit came from your own chains, which may update more than its model. Run them on from their "
                "last states, and call Fit.from_states again."
            )
        length = Length.parse(self.shape[1] + whole_number("draws", draws, 1), None, None)
        return Fit.of(sample(self.data, self.settings, length, progress=progress, earlier=self))

    def __repr__(self) -> str:
        from ivbma_jax.output.display import sections
        from ivbma_jax.output.sections import as_text

        return as_text(sections(self))

    def _repr_html_(self) -> str:
        from ivbma_jax.output.display import sections
        from ivbma_jax.output.sections import as_html

        return as_html(sections(self))
