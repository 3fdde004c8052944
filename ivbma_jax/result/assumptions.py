"""The methods of `Fit` that weigh its assumptions: exogeneity, identification and the instruments' validity."""

import warnings
from typing import TYPE_CHECKING

from jaxtyping import ArrayLike

from ivbma_jax.errors import DataWarning
from ivbma_jax.run.posterior import Posterior

if TYPE_CHECKING:
    import pandas as pd


class AssumptionMethods(Posterior):
    """Which variables are endogenous, whether the effects are identified, and what an invalid instrument would do."""

    def exogeneity(self, variable: str | None = None) -> float:
        """Give the posterior probability that an endogenous variable is in fact exogenous, or that all of them are.

        Args:
            variable: its name, or that of a term for all its columns. By default, all the endogenous variables.

        Returns:
            The share of draws in which its first stage's error is uncorrelated with every outcome's.

        Raises:
            InputError: unless the prior gives that a probability, as `Prior(exogeneity="each")` does, or if the
                formula does not make the variable endogenous.

        Example:
            ```python
            fit = ivb.fit(formula, data, prior=ivb.Prior(exogeneity="each"))
            fit.exogeneity("educ")
            ```
        """
        from ivbma_jax.analysis.summaries.roles import exogeneity

        return exogeneity(self, variable)

    def roles(self) -> "pd.DataFrame":
        """Give every variable's probability of each role.

        Returns:
            A row for each variable, whose four entries add up to 1. An `endogenous regressor` and an
            `exogenous regressor` are in the outcome equation, an `instrument` is only in a first stage, and `out` is
            none of those. An instrument whose direct effect has a stated prior counts as an instrument. Several
            outcomes are an outer level of the index.
        """
        from ivbma_jax.analysis.summaries.roles import roles

        return roles(self)

    def identification(self) -> "pd.Series":
        """Give the posterior probability of each rank of the instruments' first-stage coefficients.

        The effects are identified only at full rank, which is the number of endogenous variables. Rank 0 means that
        no instrument is relevant. The sampler's models all assume full rank, so this comes from the first stages'
        least squares estimates, with every control in and without the instruments that are probably invalid. It
        issues a `DataWarning` if full rank has a probability below 0.9.

        Returns:
            The probabilities, indexed by rank, from even prior odds.

        Raises:
            InputError: if there are no named instruments, or too few rows or clusters for the estimates' covariance.

        Example:
            ```python
            fit.identification().iloc[-1]  # the probability that every effect is identified
            ```
        """
        from ivbma_jax.analysis.rank import DOUBTFUL_BELOW, rank_probabilities, rank_text

        ranks = rank_probabilities(self)
        if ranks.iloc[-1] < DOUBTFUL_BELOW:
            warnings.warn(rank_text(ranks), DataWarning, stacklevel=2)
        return ranks.copy()

    def direct_effect(
        self, instrument: str | None = None, *, variable: str | None = None, values: ArrayLike | None = None
    ) -> "pd.DataFrame":
        """Summarise an effect under each of some direct effects that an instrument might have on the outcome.

        It shifts the draws, and samples nothing. With instruments to spare, it keeps the models' weights as they are.

        Args:
            instrument: its name. It may be left out if there is one, or one that `Prior(coefficients=...)` names.
            variable: the endogenous variable whose effect is wanted. It may be left out if there is one.
            values: the direct effects, as coefficients of the instrument in the outcome equation. By default they run
                from none to the instrument's whole reduced form, and somewhat beyond both.

        Returns:
            A row for each direct effect, with the effect's `mean`, `sd`, `q2.5`, `median`, `q97.5` and `P(>0)`.

        Raises:
            InputError: if a name is unknown or needed, if there are several outcomes, or if a first stage is latent.

        Example:
            ```python
            fit.direct_effect("nearc4", values=[0, 0.01, 0.02])
            ```
        """
        from ivbma_jax.analysis.summaries.direct_effects import DirectEffect

        return DirectEffect.of(self, instrument, variable).table(values)

    def turning_point(self, instrument: str | None = None, *, variable: str | None = None) -> float:
        """Find the smallest direct effect of an instrument that changes the conclusion about an effect.

        Args:
            instrument: as for `direct_effect`.
            variable: likewise.

        Returns:
            The direct effect nearest to zero at which the effect's 95% interval comes to include zero or, if it does
            so already, to exclude it. It is infinite if there is none.

        Raises:
            InputError: as `direct_effect` does.
        """
        from ivbma_jax.analysis.summaries.direct_effects import DirectEffect

        return DirectEffect.of(self, instrument, variable).turning_point()
