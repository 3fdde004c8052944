"""Draws of the effect of some changes in the regressors on an outcome's observed mean, averaged over rows."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from ivbma_jax.analysis.classical.sandwich import uses_sandwich
from ivbma_jax.analysis.draws.selection import evenly_spaced_draws
from ivbma_jax.analysis.margins.changes import Change
from ivbma_jax.analysis.margins.regressors import Shift
from ivbma_jax.analysis.prediction.cases import Cases
from ivbma_jax.analysis.prediction.predictor import Predictor
from ivbma_jax.analysis.prediction.shares import CategoryProbabilities
from ivbma_jax.run.posterior import Posterior, by_outcome

_MOST_CELLS = 4_000_000  # draws are thinned to about this much work,
_LEAST_DRAWS = 500  # but to no fewer than these
_FEW_ROWS = 200
_FEW_DRAWS = 8

Effects = Float[np.ndarray, "categories changes draws"]
Draws = Int[np.ndarray, " draws"]
Rows = Int[np.ndarray, " rows"]


class Averager:
    """Averages the effects of some changes on one outcome. Sampling weights count, and precisions do not."""

    def __init__(self, posterior: Posterior, equations: tuple[int, ...], changes: Sequence[Change], at: Shift) -> None:
        """The outcome has these `equations`, and the changes start from the fitted rows as moved by `at`."""
        data = posterior.data
        self._posterior, self._equations, self._changes = posterior, equations, changes
        self._weights = data.weights if data.weights is not None and uses_sandwich(data) else np.ones(len(data.y))
        self._cases = None
        if posterior.model.likelihood.is_latent[equations[0]]:
            self._cases = Cases.of(data, data.intercept)
            self._cases.design[:, at.positions] += at.values

    def over(self, rows: Rows) -> Effects:
        """Return draws of the effects, averaged over these of the fitted rows."""
        posterior = self._posterior
        total = int(np.prod(posterior.shape))
        if self._cases is None:  # the mean is linear in the columns
            coef, shares = self._coef(np.arange(total))[0], self._weights[rows] / self._weights[rows].sum()
            shifts = [change.shift for change in self._changes]
            return np.array([[coef[:, positions] @ (shares @ values[rows]) for positions, values in shifts]])
        cells = Predictor(posterior, np.arange(1), "causal", self._equations).cells
        affordable = max(_MOST_CELLS // (len(self._weights) * cells), _LEAST_DRAWS)
        draws = np.arange(0, total, max(1, total // affordable))
        if len(self._equations) == 1 or len(rows) < 2 * _FEW_ROWS:
            return self._average(draws, rows)
        # A category's probability is costly. Every draw gets a few rows, and a few draws show what the others add.
        few_rows = np.random.default_rng(0).permutation(rows)[:_FEW_ROWS]
        few_draws = evenly_spaced_draws(posterior, _FEW_DRAWS)
        shortfall = self._average(few_draws, rows) - self._average(few_draws, few_rows)
        effects = self._average(draws, few_rows)
        return effects + shortfall.mean(-1, keepdims=True) * (effects != 0)

    def _coef(self, draws: Draws) -> Float[np.ndarray, "equations draws terms"]:
        """Return the rate at which each column moves each latent value. An offset adds 1 to its coefficient."""
        posterior = self._posterior
        coef = by_outcome(posterior.draws, "coef")[np.unravel_index(draws, posterior.shape)].astype(float)
        offset = posterior.model.likelihood.responses[self._equations[0]].offset
        is_offset = np.array([name == offset for name in posterior.layout.outcome_terms])
        return coef.swapaxes(0, 1)[list(self._equations)] + is_offset

    def _average(self, draws: Draws, rows: Rows) -> Effects:
        """Average the effects on an outcome with a latent scale over these rows, under each of these draws."""
        assert self._cases is not None
        coef, latents = self._coef(draws), len(self._equations)
        slopes = {place: change.shift for place, change in enumerate(self._changes) if change.base is None}
        sums = np.zeros((latents + 1 if latents > 1 else 1, len(self._changes), len(draws)))

        def latent_change(shift: Shift, block: Rows) -> Float[np.ndarray, "*others draws rows"]:
            change = coef[..., shift.positions] @ shift.values[block].T
            return change if latents > 1 else change[0]

        predictor = Predictor(self._posterior, draws, "causal", self._equations, for_averages=True)
        for span, predictive in predictor.blocks(self._cases.take(rows)):
            block = rows[span]
            weights = self._weights[block]
            if isinstance(predictive, CategoryProbabilities) and len(slopes) < latents:  # which is then less work
                for place, shift in slopes.items():
                    sums[:, place] += predictive.derivative(latent_change(shift, block)) @ weights
            elif slopes:
                partials = predictive.partials() * weights
                for place, (positions, values) in slopes.items():
                    sums[:, place] += np.einsum("ekdc,edc->kd", partials @ values[block], coef[..., positions])
            shared = None  # the levels of a category have one base
            for place, (_, shift, base) in enumerate(self._changes):
                if base is None:
                    continue
                if base is not shared:
                    shared, at_base = base, predictive.shifted(latent_change(base, block))
                    base_means = at_base.means()
                sums[:, place] += (at_base.shifted(latent_change(shift, block)).means() - base_means) @ weights
        return sums / self._weights[rows].sum()
