"""Average effects on the observed scale of an outcome that has a latent one."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ivbma_jax.analysis.draws.choices import choices_of
from ivbma_jax.analysis.draws.observed import regressors
from ivbma_jax.analysis.draws.outcomes import joint_posterior, marginal_posterior, outcome_equations, outcome_labels
from ivbma_jax.analysis.draws.selection import evenly_spaced_draws
from ivbma_jax.analysis.prediction.cases import Cases
from ivbma_jax.analysis.prediction.predictor import Predictor
from ivbma_jax.data.names import INTERCEPT
from ivbma_jax.errors import InputError
from ivbma_jax.run.posterior import Posterior, by_outcome

_MOST_CELLS = 4_000_000  # draws are thinned to about this much work,
_LEAST_DRAWS = 500  # but to no fewer than these
_FEW_ROWS = 200
_FEW_DRAWS = 8

Effects = Float[np.ndarray, "categories variables draws"]


def average_effects(posterior: Posterior, variables: Sequence[str] | None = None) -> pd.DataFrame:
    """Summarise the average effects of some variables, by default all, on each outcome's observed mean."""
    layout = posterior.layout
    if not posterior.model.likelihood.is_latent[: layout.outcomes].any():
        if layout.outcomes > 1:
            raise InputError("The outcomes are Gaussian, so their coefficients are their effects. Use fit.summary().")
        raise InputError("The outcome is Gaussian, so its coefficients are its effects. Use fit.summary().")
    variables = variables or [name for name in layout.outcome_terms if not (name == INTERCEPT and layout.intercept)]
    if (key := f"average effects of {tuple(variables)}") not in posterior.computed:
        posterior.computed[key] = _table(posterior, variables)
    return posterior.computed[key].copy()


def observed_effects(posterior: Posterior) -> pd.DataFrame:
    """Return the `mean` and `sd` of the effects in a single outcome equation, on the observed scale."""
    name = posterior.layout.names.outcome
    effects = list(posterior.layout.names.endogenous)
    if not posterior.model.likelihood.is_latent[0]:
        moments = posterior.mixing("coef")
        figures = {"mean": moments.mean[: len(effects)], "sd": moments.sd[: len(effects)]}
        return pd.DataFrame(figures, pd.Index(effects, name="variable"))
    outcome = marginal_posterior(joint_posterior(posterior), name)
    table = average_effects(outcome, effects)[["mean", "sd"]]
    if outcome.layout.outcomes > 1:  # a multinomial's categories, the base first
        return table.loc[table.index.unique("outcome")[1 + outcome.layout.equations.index(name)]]
    return table


def _table(posterior: Posterior, variables: Sequence[str]) -> pd.DataFrame:
    """Build the table of `average_effects`, with a part for each outcome or category."""
    averager = _Averager(posterior, variables)
    kinds = ["0 to 1" if name in averager.binary else "slope" for name in variables]
    tables = []
    for equations in outcome_equations(posterior).values():
        for effects in averager.effects_on(equations):
            low, median, high = np.quantile(effects, (0.025, 0.5, 0.975), axis=1)
            columns = {"effect": kinds, "mean": effects.mean(1), "sd": effects.std(1)}
            columns |= {"q2.5": low, "median": median, "q97.5": high}
            tables.append(pd.DataFrame(columns, index=pd.Index(variables, name="variable")))
    return pd.concat(tables, keys=outcome_labels(posterior), names=["outcome"]) if len(tables) > 1 else tables[0]


class _Averager:
    """Computes some variables' effects, averaged over the fitted rows.

    Attributes:
        binary: the 0/1 variables, whose effect is that of going from 0 to 1. Any other's is a derivative.
    """

    def __init__(self, posterior: Posterior, variables: Sequence[str]) -> None:
        layout, data = posterior.layout, posterior.data
        self._posterior = posterior
        self._variables = variables
        self._terms = layout.outcome_terms
        self._cases = Cases.of(data, data.intercept)
        self._regressors = regressors(data)
        self.binary = {name for name in variables if np.isin(self._regressors[name], (0, 1)).all()}
        # A dummy's siblings are all the columns of its term, or of its multinomial, itself included.
        sets = [columns for _, columns in layout.names.terms]
        sets += [tuple(layout.equations[index] for index in choice.equations) for choice in choices_of(posterior.model)]
        self._siblings = {column: columns for columns in sets for column in columns}

    def effects_on(self, equations: tuple[int, ...]) -> Effects:
        """Return draws of the average effects on the outcome that has these equations."""
        posterior = self._posterior
        total = int(np.prod(posterior.shape))
        if not posterior.model.likelihood.is_latent[equations[0]]:
            coef = self._coef(equations, np.arange(total))
            return coef.T[None, [self._terms.index(name) for name in self._variables]]
        rows = np.arange(len(self._cases.design))
        cells = Predictor(posterior, np.arange(1), "causal", equations).cells
        affordable = max(_MOST_CELLS // (len(rows) * cells), _LEAST_DRAWS)
        draws = np.arange(0, total, max(1, total // affordable))
        if len(equations) == 1 or len(rows) < 2 * _FEW_ROWS:
            return self._average(equations, draws, rows)
        # A category's probability is costly. Every draw gets a few rows, and a few draws show what the others add.
        few_rows = np.random.default_rng(0).permutation(rows)[:_FEW_ROWS]
        few_draws = evenly_spaced_draws(posterior, _FEW_DRAWS)
        shortfall = self._average(equations, few_draws, rows) - self._average(equations, few_draws, few_rows)
        effects = self._average(equations, draws, few_rows)
        return effects + shortfall.mean(-1, keepdims=True) * (effects != 0)

    def _coef(self, equations: tuple[int, ...], draws: Int[np.ndarray, " draws"]) -> np.ndarray:
        """Return the coefficients by draw and term, after an axis for the equations if they are a multinomial's."""
        coef = by_outcome(self._posterior.draws, "coef")[np.unravel_index(draws, self._posterior.shape)].astype(float)
        return coef.swapaxes(0, 1)[list(equations) if len(equations) > 1 else equations[0]]

    def _average(self, equations: tuple[int, ...], draws: Int[np.ndarray, " draws"], rows: np.ndarray) -> Effects:
        """Average the effects over these rows, under each of these draws."""
        coef = self._coef(equations, draws)
        # An offset moves the latent outcome one for one, on top of its coefficient.
        offset = self._posterior.model.likelihood.responses[equations[0]].offset
        latent_slopes = np.array([coef[..., self._terms.index(name)] + (name == offset) for name in self._variables])
        is_binary = np.isin(self._variables, list(self.binary))
        categories = len(equations) + 1 if len(equations) > 1 else 1
        sums = np.zeros((len(self._variables), categories, len(draws)))
        predictor = Predictor(self._posterior, draws, "causal", equations, for_averages=True)
        for span, predictive in predictor.blocks(self._cases.take(rows)):
            if not is_binary.all():
                sums[~is_binary] += predictive.derivatives(latent_slopes[~is_binary])
            for position in np.flatnonzero(is_binary).tolist():
                # From 0 to 1, or from a category's base level to this one.
                name = self._variables[position]
                dummies = [column for column in self._siblings.get(name, (name,)) if column in self._terms]
                values = np.array([self._regressors[column][rows[span]] for column in dummies])
                at_base = predictive.shifted(-coef[..., [self._terms.index(column) for column in dummies]] @ values)
                at_level = at_base.shifted(coef[..., self._terms.index(name), None])
                sums[position] += (at_level.means() - at_base.means()).sum(-1)
        return sums.swapaxes(0, 1) / len(rows)
