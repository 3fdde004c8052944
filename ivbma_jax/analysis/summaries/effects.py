"""Average effects on the observed scale of an outcome that has a latent one."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ivbma_jax.analysis.draws.choices import choices_of
from ivbma_jax.analysis.draws.observed import regressors
from ivbma_jax.analysis.draws.outcomes import margin, outcome_equations, outcome_labels, whole
from ivbma_jax.analysis.draws.selection import spread_out
from ivbma_jax.analysis.prediction.cases import Cases
from ivbma_jax.analysis.prediction.predictor import Predictor
from ivbma_jax.data.names import INTERCEPT
from ivbma_jax.errors import InputError
from ivbma_jax.run.posterior import Posterior, by_outcome

_MOST_CELLS, _LEAST_DRAWS = 4_000_000, 500
_FEW_ROWS, _FEW_DRAWS = 200, 8

Effects = Float[np.ndarray, "categories variables draws"]


def average_effects(posterior: Posterior, variables: Sequence[str] | None = None) -> pd.DataFrame:
    """`Fit.average_effects`, of some variables or of all."""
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
    """The `mean` and `sd` of the effects on one outcome equation's response, on the observed scale."""
    name, effects = posterior.layout.names.outcome, list(posterior.layout.names.endogenous)
    if not posterior.model.likelihood.is_latent[0]:
        moments = posterior.mixing("coef")
        figures = {"mean": moments.mean[: len(effects)], "sd": moments.sd[: len(effects)]}
        return pd.DataFrame(figures, pd.Index(effects, name="variable"))
    outcome = margin(whole(posterior), name)
    table = average_effects(outcome, effects)[["mean", "sd"]]
    if outcome.layout.outcomes > 1:  # a multinomial's categories, the base first
        return table.loc[table.index.unique("outcome")[1 + outcome.layout.equations.index(name)]]
    return table


def _table(posterior: Posterior, variables: Sequence[str]) -> pd.DataFrame:
    averager, tables = _Averager(posterior, variables), []
    kinds = ["0 to 1" if name in averager.binary else "slope" for name in variables]
    for equations in outcome_equations(posterior).values():
        for effects in averager(equations):
            quantiles = zip(("q2.5", "median", "q97.5"), np.quantile(effects, (0.025, 0.5, 0.975), axis=1), strict=True)
            table = {"effect": kinds, "mean": effects.mean(1), "sd": effects.std(1), **dict(quantiles)}
            tables.append(pd.DataFrame(table, index=pd.Index(variables, name="variable")))
    return pd.concat(tables, keys=outcome_labels(posterior), names=["outcome"]) if len(tables) > 1 else tables[0]


class _Averager:
    """Some variables' effects, averaged over the fitted rows."""

    def __init__(self, posterior: Posterior, variables: Sequence[str]) -> None:
        layout, data = posterior.layout, posterior.data
        self._posterior, self._variables, self._terms = posterior, variables, layout.outcome_terms
        self._cases, self._given = Cases.of(data, data.intercept), regressors(data)
        self.binary = {name for name in variables if np.isin(self._given[name], (0, 1)).all()}
        sets = [columns for _, columns in layout.names.terms]
        sets += [tuple(layout.equations[index] for index in choice.equations) for choice in choices_of(posterior.model)]
        self._siblings = {column: columns for columns in sets for column in columns}

    def __call__(self, equations: tuple[int, ...]) -> Effects:
        posterior, rows = self._posterior, np.arange(len(self._cases.design))
        if not posterior.model.likelihood.is_latent[equations[0]]:
            coef = self._coef(equations, np.arange(np.prod(posterior.shape)))
            return coef.T[None, [self._terms.index(name) for name in self._variables]]
        total, cells = int(np.prod(posterior.shape)), Predictor(posterior, np.arange(1), "causal", equations).cells
        draws = np.arange(0, total, max(1, total // max(_MOST_CELLS // (len(rows) * cells), _LEAST_DRAWS)))
        if len(equations) == 1 or len(rows) < 2 * _FEW_ROWS:
            return self._over(equations, draws, rows)
        # A category's probability is costly. Every draw gets a few rows, and a few draws show what the others add.
        some, few = np.random.default_rng(0).permutation(rows)[:_FEW_ROWS], spread_out(posterior, _FEW_DRAWS)
        shortfall = self._over(equations, few, rows) - self._over(equations, few, some)
        effects = self._over(equations, draws, some)
        return effects + shortfall.mean(-1, keepdims=True) * (effects != 0)

    def _coef(self, equations: tuple[int, ...], draws: Int[np.ndarray, " draws"]) -> np.ndarray:
        """By draw and term, after an axis for a multinomial's equations."""
        coef = by_outcome(self._posterior.draws, "coef")[np.unravel_index(draws, self._posterior.shape)].astype(float)
        return coef.swapaxes(0, 1)[list(equations) if len(equations) > 1 else equations[0]]

    def _over(self, equations: tuple[int, ...], draws: Int[np.ndarray, " draws"], rows: np.ndarray) -> Effects:
        coef, offset = self._coef(equations, draws), self._posterior.model.likelihood.responses[equations[0]].offset
        own = np.array([coef[..., self._terms.index(name)] + (name == offset) for name in self._variables])
        binary = np.isin(self._variables, list(self.binary))
        sums = np.zeros((len(self._variables), len(equations) + (len(equations) > 1), len(draws)))
        predictor = Predictor(self._posterior, draws, "causal", equations, for_averages=True)
        for span, predictive in predictor.blocks(self._cases.take(rows)):
            if not binary.all():
                sums[~binary] += predictive.changes(own[~binary])
            for place in np.flatnonzero(binary).tolist():  # from 0 to 1, or from a category's base level to this one
                name = self._variables[place]
                term = [column for column in self._siblings.get(name, (name,)) if column in self._terms]
                given = np.array([self._given[column][rows[span]] for column in term])
                base = predictive.shifted(-coef[..., list(map(self._terms.index, term))] @ given)
                step = coef[..., self._terms.index(name), None]
                sums[place] += (base.shifted(step).means() - base.means()).sum(-1)
        return sums.swapaxes(0, 1) / len(rows)
