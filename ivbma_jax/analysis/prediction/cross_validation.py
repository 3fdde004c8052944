"""Refits without some rows, scored on those rows."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import logsumexp

from ivbma_jax.analysis.convergence.verdict import LEAST_ESS, MOST_R_HAT
from ivbma_jax.analysis.draws.choices import choices_of
from ivbma_jax.analysis.draws.outcomes import outcome_equations
from ivbma_jax.analysis.prediction.cases import Cases
from ivbma_jax.analysis.prediction.distribution import Predictive
from ivbma_jax.analysis.prediction.folds import assign_folds, left_out
from ivbma_jax.analysis.prediction.predict import row_index
from ivbma_jax.analysis.prediction.predictor import Predictor, check_kind
from ivbma_jax.errors import ConvergenceWarning, DataWarning, InputError
from ivbma_jax.run.mixing import mixing
from ivbma_jax.run.posterior import Posterior
from ivbma_jax.run.sampling import sample_many
from ivbma_jax.run.settings import whole_number

SCORES = ("squared_error", "absolute_error", "variance", "crps", "log_score")
CHOICE_SCORES = ("brier", "log_score")
_CHAINS = 4
_DRAWS_FOR_A_CHOICE = 250  # per chain, since a multinomial's probabilities are costly
_BATCH_BYTES = 2**29


@dataclass(frozen=True, repr=False)
class CrossValidation:
    """Out-of-sample scores for each row, as `Fit.cross_validate` returns them. Print it for their means.

    A higher log score is better. Of the other scores, a lower one is.

    Attributes:
        scores: a row for each row of the data, with its `fold`, the `observed` outcome, the predictive `mean`, and
            five scores: `squared_error` of that mean, `absolute_error` of the predictive median, the predictive
            `variance`, `crps` (the continuous ranked probability score) and `log_score` (the log predictive density).
            A multinomial has the `observed` and `likeliest` categories, and the scores `brier` and `log_score`.
            Several outcomes are an outer level of the index.

    Example:
        ```python
        validation = fit.cross_validate(folds=10)
        validation.summary().loc["log_score"]
        validation.scores.nsmallest(5, "log_score")  # the rows that are predicted worst
        ```
    """

    scores: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """Average each score over the rows, leaving out those that have none.

        Returns:
            A row for each score, with its `mean` and that mean's standard error `se`. Several outcomes are an outer
            level of the index.
        """
        if self.scores.index.nlevels > 1:
            parts = self.scores.groupby(level="outcome", sort=False)
            return pd.concat({name: _summary(part) for name, part in parts}, names=["outcome"])
        return _summary(self.scores)

    def __repr__(self) -> str:
        rows = self.scores.index.get_level_values("row").nunique()
        return (
            f"Cross-validation: {rows:,} rows in {self.scores['fold'].nunique():,} folds. "
            "A higher log score is better; of the other scores, a lower one.\n"
            + self.summary().to_string(index_names=False, float_format="{:.4g}".format)
        )


def _summary(scores: pd.DataFrame) -> pd.DataFrame:
    """Average one outcome's scores, without those that belong to another kind of outcome."""
    is_choice = "brier" in scores and scores["brier"].notna().any()
    scores = scores[list(CHOICE_SCORES if is_choice else SCORES)]
    return pd.DataFrame({"mean": scores.mean(), "se": scores.sem()}).rename_axis("score")


def cross_validate(
    posterior: Posterior, folds: int | None, kind: str, draws: int, seed: int, progress: bool
) -> CrossValidation:
    """Refit without each fold, and score the held-out rows. `Fit.cross_validate` describes the arguments."""
    check_kind(kind)
    draws = whole_number("draws", draws, 1)
    seed = whole_number("seed", seed, 0)
    data = posterior.data
    fold = assign_folds(data, folds, seed)
    without = left_out(data, fold, posterior.model.likelihood.needs_rows, seed)
    count = len(without)
    cases = Cases.of(data, data.intercept)
    draw_bytes = sum(values[0, 0].nbytes for values in posterior.draws.values())
    folds_at_once = max(_BATCH_BYTES // (4 * cases.design.nbytes + _CHAINS * draws * draw_bytes), 1)

    # The families are as the whole data set made them, so that every fold knows every category.
    families = dict(zip(posterior.layout.equations, posterior.model.likelihood.families, strict=True))
    outcomes = outcome_equations(posterior)
    values = np.full((len(outcomes), len(fold), 1 + len(SCORES)), np.nan)
    unconverged_folds = set()
    for first in range(0, count, folds_at_once):
        held_out = without[first : first + folds_at_once]
        settings = posterior.settings.replace(chains=_CHAINS, seed=seed + first, families=families)
        splits = [data.hold_out(rows) for rows in held_out]
        try:
            refits = sample_many([(kept, settings) for kept, _ in splits], draws, progress=progress)
        except InputError as error:
            raise InputError(f"With a fold held out, the model cannot be fitted: {error}") from error
        for number, (rows, (_, held), refit) in enumerate(zip(held_out, splits, refits, strict=True), first):
            new = Cases.of(held, data.intercept)
            known = new.complete & (fold[rows] == number)
            if not known.any():
                continue
            for scores, equations in zip(values, outcomes.values(), strict=True):
                found, converged = _score(refit, equations, new.take(known), kind)
                scores[rows[known], : found.shape[1]] = found
                if not converged:
                    unconverged_folds.add(number)

    if unscored := np.isnan(values[0, :, 0]).sum():
        warnings.warn(
            f"{unscored:,} of {len(fold):,} rows have NaN for scores, and are left out of the summary: the other "
            "folds say nothing of their fixed effects. More folds leave fewer such rows.",
            DataWarning,
            stacklevel=3,
        )
    if unconverged_folds:
        warnings.warn(
            f"In {len(unconverged_folds)} of {count} folds the predictions have NOT converged (the limits are "
            f"{LEAST_ESS} effective draws and an R-hat of {MOST_R_HAT}). Raise draws in cross_validate.",
            ConvergenceWarning,
            stacklevel=3,
        )
    tables = {
        name: pd.DataFrame({"fold": fold, **_columns(posterior, equations, cases, scores)}, index=row_index(data))
        for (name, equations), scores in zip(outcomes.items(), values, strict=True)
    }
    return CrossValidation(pd.concat(tables, names=["outcome"]) if len(tables) > 1 else tables.popitem()[1])


def _columns(
    posterior: Posterior, equations: tuple[int, ...], cases: Cases, values: Float[np.ndarray, "rows 6"]
) -> dict[str, np.ndarray]:
    """Name the columns that `_score` gave an outcome, and put what was observed before them."""
    for choice in choices_of(posterior.model):
        if choice.equations == equations:
            labels = np.array([*choice.categories, None])  # the last is for rows without a prediction
            likeliest = np.nan_to_num(values[:, 0], nan=-1).astype(int)
            scores = dict(zip(CHOICE_SCORES, values.T[1:], strict=False))
            return {"observed": labels[choice.chosen(cases.observed)], "likeliest": labels[likeliest], **scores}
    return {"observed": cases.observed[:, equations[0]], **dict(zip(("mean", *SCORES), values.T, strict=True))}


def _score(
    refit: Posterior, equations: tuple[int, ...], cases: Cases, kind: str
) -> tuple[Float[np.ndarray, "rows figures"], bool]:
    """Predict and score one outcome, and tell whether the chains agree on the predictions."""
    draws = np.arange(np.prod(refit.shape)).reshape(refit.shape)
    if len(equations) > 1:
        draws = draws[:, :: max(refit.shape[1] // _DRAWS_FOR_A_CHOICE, 1)]
    blocks = []
    converged = True
    for rows, predictive in Predictor(refit, draws.ravel(), kind, equations).blocks(cases):
        means = predictive.means()
        observed = cases.observed[rows]
        if isinstance(predictive, Predictive):
            blocks.append(_number_scores(predictive, means.mean(0), observed[:, equations[0]]))
        else:
            blocks.append(_choice_scores(means.mean(1), predictive.choice.chosen(observed)))
        figures = mixing(np.moveaxis(means, -2, 0).reshape(*draws.shape, -1))
        passes = (figures.ess >= LEAST_ESS) & (figures.r_hat <= MOST_R_HAT)
        converged &= bool(passes[figures.sd > 0].all())
    return np.hstack(blocks).T, converged


def _number_scores(
    predictive: Predictive, mean: Float[np.ndarray, " rows"], y: Float[np.ndarray, " rows"]
) -> Float[np.ndarray, "6 rows"]:
    """Return the predictive mean and `SCORES` for a numeric outcome."""
    densities = predictive.log_density(y)
    errors = [(y - mean) ** 2, np.abs(y - predictive.quantile(0.5))]
    log_score = logsumexp(densities, axis=0) - np.log(len(densities))
    return np.array([mean, *errors, predictive.variance(), predictive.crps(y), log_score])


def _choice_scores(
    probabilities: Float[np.ndarray, "categories rows"], chosen: Int[np.ndarray, " rows"]
) -> Float[np.ndarray, "3 rows"]:
    """Return the likeliest category and `CHOICE_SCORES` for a multinomial outcome."""
    is_chosen = np.arange(len(probabilities))[:, None] == chosen
    brier = ((probabilities - is_chosen) ** 2).sum(0)
    log_score = np.log((probabilities * is_chosen).sum(0))
    return np.array([probabilities.argmax(0), brier, log_score])
