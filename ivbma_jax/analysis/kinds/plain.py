"""The analysis of a plain regression, whose formula has no brackets."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from ivbma_jax.analysis.cautions.before_sampling import before_sampling
from ivbma_jax.analysis.classical.estimators import ordinary_least_squares
from ivbma_jax.analysis.classical.rank import Signal
from ivbma_jax.analysis.diagnostics.instruments import Strength
from ivbma_jax.analysis.diagnostics.suitability import read_families
from ivbma_jax.analysis.draws.outcomes import single_equation
from ivbma_jax.analysis.kinds.rows import IndividualRows
from ivbma_jax.analysis.reading import Parts, Reading
from ivbma_jax.analysis.summaries.effects import observed_effects
from ivbma_jax.errors import InputError

_MOST_CELLS = 5e7  # rows × regressors; the checks of every row would otherwise hold several copies of the data


class PlainRegression(IndividualRows):
    """Rows in which nothing is instrumented. Every regressor is of interest, and OLS is the classical estimate."""

    estimators = {"OLS": ordinary_least_squares}  # noqa: RUF012

    def strength(self) -> Strength:
        return Strength.of(pd.Series(dtype=float))

    def signal(self) -> Signal:
        raise InputError("This formula has no brackets, so there are no first stages whose rank could be in doubt.")

    def classical_estimates(self, effect: int) -> dict[str, Float[np.ndarray, " 2"]]:
        return {"OLS": ordinary_least_squares(self.posterior.data)[:, effect]}

    def checks(self) -> list[Reading]:
        return [Reading("Nothing is instrumented, so a coefficient is an effect only if its variable is exogenous.")]

    def doubts(self) -> list[str]:
        data = self.posterior.data
        return super().doubts() if data.w.size <= _MOST_CELLS else before_sampling(data, self.posterior.model)

    def diagnose(self, two_stage_bma: bool) -> Parts:
        if two_stage_bma:
            self.posterior.data.require_first_stages("two_stage_bma")
        tables = {}
        for name in self.posterior.layout.names.outcomes:
            single = single_equation(self.posterior, name)
            estimate, error = ordinary_least_squares(single.data)
            tables[name] = observed_effects(single).assign(ols=estimate, ols_se=error).dropna(axis=1)
        comparison = pd.concat(tables, names=["outcome"]) if len(tables) > 1 else tables.popitem()[1]
        readings = [Reading("Averaging shrinks the coefficient of an uncertain variable towards zero.")]
        if "ols" not in comparison:
            readings.append(Reading("OLS does not exist: the full model has too few rows."))
        if self.posterior.model.likelihood.has_latent:
            readings.append(Reading("mean and sd are of average effects on the observed scale; OLS is linear."))
        return {
            "validity": (pd.Series(dtype=float, name="value"), []),
            "strength": (pd.DataFrame(), []),
            "endogeneity": (pd.DataFrame(), []),
            "comparison": (comparison, readings),
            "likelihood": (None, read_families(self.posterior)),
        }
