"""The methods of `Fit` that summarise its coefficients and its models."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ivbma_jax.errors import DataWarning
from ivbma_jax.run.posterior import Posterior

if TYPE_CHECKING:
    import pandas as pd


class SummaryMethods(Posterior):
    """The posterior as tables of numbers."""

    def summary(self) -> "pd.DataFrame":
        """Summarise every coefficient of every equation.

        Returns:
            A row for each (equation, variable), where an equation is named after its response. `pip` is the
            Rao-Blackwellised inclusion probability, with Monte Carlo error `pip_mcse` and prior value `prior_pip`.
            `mean`, `sd`, `q2.5`, `median` and `q97.5` are over all models, counting an excluded coefficient as zero.
            `cond_mean` and `cond_sd` are given inclusion. `ess` and `r_hat` are the worse of the coefficient's and its
            inclusion's. A variable that no draw includes has NaN in those last four.

        Example:
            ```python
            summary = fit.summary()
            summary.loc[("lwage", "educ"), ["mean", "q2.5", "q97.5"]]  # the effect
            summary.loc["educ", "pip"]  # the first stage
            ```
        """
        from ivbma_jax.analysis.summaries.summary import summarise

        return summarise(self).copy()

    def difference(self, first: str | tuple[str, str], second: str | tuple[str, str]) -> "pd.Series":
        """Summarise the posterior of one coefficient less another.

        It issues a `DataWarning` if the two are on different latent scales.

        Args:
            first: a coefficient, as (equation, variable). An outcome's name stands for the effect on it, if there is
                one endogenous variable. A variable's name stands for its coefficient, if there is one outcome.
            second: the coefficient to subtract, named in the same way.

        Returns:
            The difference's `mean`, `sd`, `q2.5`, `median` and `q97.5`, the probabilities `P(>0)` and `P(<0)`, and
            the mean's Monte Carlo error `mcse` and effective sample size `ess`.

        Raises:
            InputError: if a name is unknown or ambiguous, or if both name the same coefficient.

        Example:
            ```python
            fit.difference("black", "south")  # two variables, with one outcome
            joint.difference(("wage", "educ"), ("hours", "educ"))  # one variable's effects on two outcomes
            ```
        """
        from ivbma_jax.analysis.summaries.differences import difference

        return difference(self, first, second)

    def average_effects(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        by: Any = None,
        trust: bool = False,
        context: Mapping[str, Any] | None = None,
    ) -> "pd.DataFrame":
        """Compute each variable's effect on the observed mean of each outcome, averaged over the fitted rows.

        Moving a variable moves its powers, transformations, splines and interactions. The endogenous variables are
        taken as set, as in a causal prediction. It issues a `DataWarning` if a term cannot follow its variable, or if
        an effect does not exist.

        Args:
            variables: the names of those whose effects are wanted. By default, all.
            at: a mapping from variables to the value that every row is given first. A list of values gives a part of
                the table for each.
            by: the groups of rows to average over: the names of variables or absorbed factors, or an array with a
                label for each row of the data.
            trust: after `load`, whether to evaluate a formula that goes beyond the allowed transformations.
            context: after `load`, the names that the formula took from the `context` of `fit`.

        Returns:
            A row for each variable, or for each level of a category but its base, with the posterior `mean`, `sd`,
            `q2.5`, `median` and `q97.5` of its average effect. `effect` is "slope" for a derivative, or "0 to 1" for a
            change from 0 or from the base. A step such as `I(age >= 65)` has a row of its own, and so has a
            transformation such as `log(x)` if no other holds x. The index's outer levels are for several outcomes or
            a multinomial's categories, then for each list in `at`, and then for `by`.

        Raises:
            InputError: if the fit is to summary statistics, if a name or a level is unknown, or if the formula is not
                defined at the values in `at`.

        Example:
            ```python
            formula = "employed ~ age + I(age**2) + female + [educ + educ:female ~ distance + distance:female]"
            fit = ivb.fit(formula, data, families={"employed": "probit"})
            fit.average_effects().loc["educ"]  # on the probability of being employed
            fit.average_effects("educ", at={"age": [30, 50]}, by="female")
            ```
        """
        from ivbma_jax.analysis.summaries.effects import average_effects

        self.data.require_rows("average_effects")
        table, notes = average_effects(self, variables, at, by, trust, context)
        for note in notes:
            warnings.warn(note, DataWarning, stacklevel=2)
        return table

    def family_parameters(self) -> "pd.DataFrame":
        """Summarise the families' own parameters: an ordered response's cut points, and a fraction's precision.

        Returns:
            A row for each (response, parameter), with its posterior `mean`, `sd`, `q2.5`, `median` and `q97.5`. The cut
            point "2|3" parts categories 2 and 3. The first cut point is 0, and has no row.

        Raises:
            InputError: if no family has parameters.

        Example:
            ```python
            fit = ivb.fit("health ~ age + [educ ~ distance]", data, families={"health": "ordered"})
            fit.family_parameters().loc["health"]
            ```
        """
        from ivbma_jax.analysis.summaries.family_parameters import family_parameters

        return family_parameters(self)

    def instruments(self) -> "pd.DataFrame":
        """Give each variable's probability of acting as an instrument: in a first stage, and in no outcome's equation.

        Returns:
            A row for each exogenous variable, with its `role` in the formula ("instrument" or "control"), its
            `probability` of acting as an instrument for any endogenous variable, and a column such as `for x` for each
            of those. The named instruments come first, each role in order of probability.
        """
        from ivbma_jax.analysis.summaries.summary import instruments

        return instruments(self).copy()

    def theories(self) -> "pd.DataFrame":
        """Give the probability that each theory has at least one of its variables in each equation.

        Returns:
            A row for each (equation, theory) that is possible, with its `prior` and `posterior` probability.

        Raises:
            InputError: if the prior names no theories.

        Example:
            ```python
            prior = ivb.Prior(theories={"place": ["south", "smsa"], "family": ["momdad14", "sinmom14"]})
            ivb.fit(formula, data, prior=prior).theories()
            ```
        """
        from ivbma_jax.analysis.summaries.summary import theories

        return theories(self)

    def rules(self) -> "pd.Series":
        """Name the rule, if any, that holds each variable in each equation, so that its `pip` is no evidence.

        Returns:
            For each (equation, variable), "forced" if the prior or identification requires it, "needed" if it is a
            control that predicts the instruments, "tied" if it is in the outcome equation only because a first stage
            needs it, and otherwise "".
        """
        from ivbma_jax.analysis.summaries.rules import held_by

        return held_by(self).copy()

    def needed_controls(self) -> "pd.DataFrame":
        """List the controls that are kept because they predict the instruments, and whether they matter to the outcome.

        Returns:
            A row for each such term, and a column for each outcome equation. An entry is the probability, from even
            odds, that the control's coefficients there are not zero. It is NaN if the draws are too few to tell.
        """
        from ivbma_jax.analysis.summaries.needed_controls import needed_controls

        return needed_controls(self).copy()

    def top_models(self, *, equation: str | None = None, most: int = 10) -> "pd.DataFrame":
        """List the most probable sets of variables in an equation.

        Args:
            equation: the name of its response. By default, each outcome's equation.
            most: how many models to list.

        Returns:
            A row for each model, by rank, with its `probability`, that figure's Monte Carlo error `mcse`, its `size`
            and its `variables`. Several equations are an outer level of the index.

        Raises:
            InputError: if there is no such equation, or if `most` is not a positive whole number.
        """
        from ivbma_jax.analysis.summaries.models import top_models
        from ivbma_jax.output.equations import stacked

        return stacked(self, equation, lambda name: top_models(self, name, most))

    def median_model(self) -> dict[str, tuple[str, ...]]:
        """Find the median-probability model. It issues a `DataWarning` if that model is not identified.

        Returns:
            For each equation, the variables whose inclusion probability is above one half.
        """
        from ivbma_jax.analysis.summaries.models import median_model

        return median_model(self)

    def model_size(self) -> "pd.DataFrame":
        """Summarise the number of columns that each equation includes, the intercept among them.

        Returns:
            A row for each equation, with the number of candidate `columns`, the size's `prior_mean` and `prior_sd`,
            and its posterior `mean`, `sd`, `q2.5` and `q97.5`.
        """
        from ivbma_jax.analysis.summaries.models import model_size

        return model_size(self)

    def jointness(self, *, equation: str | None = None) -> "pd.DataFrame":
        """Measure whether each pair of an equation's uncertain variables are complements or substitutes.

        A variable is uncertain if 1% to 99% of the draws include it.

        Args:
            equation: the name of its response. By default, each outcome's equation.

        Returns:
            A row for each pair, with the probability `both` that both are in, `ley_steel`, which is that over the
            probability that either is, and `doppelhofer_weeks`, the log odds ratio of the two inclusions. That is
            positive for complements, which come first, and negative for substitutes. Several equations are an outer
            level of the index.

        Raises:
            InputError: if there is no such equation.
        """
        from ivbma_jax.analysis.summaries.models import jointness
        from ivbma_jax.output.equations import stacked

        return stacked(self, equation, lambda name: jointness(self, name))
