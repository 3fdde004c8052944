"""A Monte Carlo study of IVBMA and IV in one call."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, Unpack

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from ivbma_jax.analysis.classical import liml, two_stage_least_squares
from ivbma_jax.analysis.classical.two_stage_bma import two_stage_bma as average_in_two_stages
from ivbma_jax.data.arrays import from_arrays
from ivbma_jax.data.choices import check_same_choices
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.equations.layout import Layout
from ivbma_jax.errors import ConvergenceWarning, InputError, nearest
from ivbma_jax.options import StudyOptions, spelled_out, whole_number
from ivbma_jax.prior.prior import Prior
from ivbma_jax.run.chains.chains import compile_together
from ivbma_jax.run.chains.progress import with_progress
from ivbma_jax.run.posterior import terms
from ivbma_jax.run.settings import Settings
from ivbma_jax.studies.designs import DESIGNS, Design, Replicate
from ivbma_jax.studies.tally import Scores, Tally

_AVERAGE_BY_METHOD = {"ivbma": True, "iv": False}
_DEFAULT_OPTIONS = {"chains": 1, "warmup": 100}
_SIMULATED_AT_ONCE = 50
_TWO_STAGE_DRAWS = 200
# A study averages over replicates, so each one needs less than a fit does.
_LEAST_ESS, _MOST_R_HAT = 100, 1.05


@dataclass(frozen=True, repr=False)
class Study:
    """The results of `simulation_study`.

    Attributes:
        replicates: a row for each (method, replicate, equation, variable). The columns are the `true` value, the
            posterior `mean` and `sd`, `pip`, whether the 95% interval `covered` the truth, `ess` and `r_hat`. The
            methods are "ivbma", "iv" and, on request, "2sbma". The effects also have "2sls" and "liml", unless a
            response has a family or the named instruments are too few.
        endogenous: the names of the endogenous variables.
        prior: the prior that was used.
    """

    replicates: pd.DataFrame
    endogenous: tuple[str, ...]
    prior: Prior

    def summary(self) -> pd.DataFrame:
        """Summarise every coefficient over the replicates, as the paper's two tables do.

        Returns:
            A frame indexed by (equation, variable). `true` is the truth, and `iv` and `ivbma` are medians of the
            posterior mean. `pip_median`, `pip_lower` and `pip_upper` are the 50%, 2.5% and 97.5% quantiles of the
            inclusion probability. Each method also has its mean squared error and the coverage of its 95% intervals,
            as in `ivbma_mse` and `ivbma_coverage`.
        """
        methods = [method for method in ("iv", "2sbma", "ivbma") if method in self.replicates.index.unique("method")]
        grouped = {
            method: self._with_errors().loc[method].groupby(["equation", "variable"], sort=False) for method in methods
        }
        columns = {
            "true": grouped["ivbma"]["true"].median(),
            **{method: grouped[method]["mean"].median() for method in methods},
        }
        for name, level in (("median", 0.5), ("lower", 0.025), ("upper", 0.975)):
            columns[f"pip_{name}"] = grouped["ivbma"]["pip"].quantile(level)
        for name, source in (("mse", "squared_error"), ("coverage", "covered")):
            columns |= {f"{method}_{name}": grouped[method][source].mean() for method in methods}
        return pd.DataFrame(columns)

    def effects(self) -> pd.DataFrame:
        """Score how well each method estimates each endogenous variable's effect.

        Returns:
            `median_bias`, `median_absolute_error`, `mse`, the `coverage` of 95% intervals, `median_sd` and
            `median_ess`. The index is (variable, method), after the equation if there are several outcomes.
        """
        scored = self._with_errors()
        scored = scored[scored.index.isin(self.endogenous, level="variable")]
        several = len(scored.index.unique("equation")) > 1
        levels = ["equation", "variable", "method"] if several else ["variable", "method"]
        grouped = scored.groupby(levels, sort=False)
        effects = grouped.agg(
            median_bias=("error", "median"),
            median_absolute_error=("error", lambda error: error.abs().median()),
            mse=("squared_error", "mean"),
            coverage=("covered", "mean"),
            median_sd=("sd", "median"),
            median_ess=("ess", "median"),
        )
        return effects.loc[effects.index.unique("equation")] if several else effects

    def _with_errors(self) -> pd.DataFrame:
        """Return `replicates` with each estimate's error, which is NaN where the truth was not stated."""
        error = self.replicates["mean"] - self.replicates["true"]
        return self.replicates.assign(
            error=error,
            squared_error=error**2,
            covered=self.replicates["covered"].where(error.notna()).astype(float),
        )

    def __repr__(self) -> str:
        count = self.replicates.index.get_level_values("replicate").nunique()
        effects, summary = (
            table.to_string(float_format="{:.4g}".format, na_rep="")
            for table in (self.effects(), self.summary().round(3))
        )
        return f"{count} replicates. Prior: {self.prior.describe()}.\n\n{effects}\n\n{summary}"


@spelled_out(**_DEFAULT_OPTIONS)
def simulation_study(
    replicates: int = 200,
    *,
    design: str | Design = "paper",
    prior: str | Prior | None = None,
    draws: int = 1600,
    two_stage_bma: bool = False,
    progress: bool = True,
    **options: Unpack[StudyOptions],
) -> Study:
    """Simulate a design many times, and fit every replicate with model averaging (IVBMA) and without (IV).

    `seed` fixes the data as well as the draws. A replicate's data do not depend on how many replicates there are.

    Args:
        replicates: the number of data sets.
        design: "paper", "weak", "invalid3", "invalid6", "endogenous", "judges", "confounded", "alike", or your own
            `Design`.
        prior: replaces the design's.
        draws: the number from each chain. They are summed as they come, so memory does not grow with them.
        two_stage_bma: also score 2SBMA, which is linear whatever the families. It is not compiled, so it is slow.
        progress: show a bar in terminals and notebooks.

    Returns:
        A `Study`, with every replicate's estimates and their summaries.

    Raises:
        InputError: if the design is unknown, a replicate cannot be fitted, or the truth names an unknown variable.
        SamplingError: if a chain reaches NaN or infinity.

    Warns:
        ConvergenceWarning: if an effect has under 100 effective draws, or an R-hat above 1.05, in some replicate.

    Example:
        ```python
        study = ivb.simulation_study(200, design="weak")
        study.effects()
        ```
    """
    if not isinstance(design, Design):
        if not isinstance(design, str) or design not in DESIGNS:
            raise InputError(f"design must be an ivb.Design or a name, not {design!r}. {nearest(str(design), DESIGNS)}")
        design = DESIGNS[design]
    if "average" in options:
        raise InputError("A study always fits both with and without averaging. Leave out average.")
    settings = Settings.parse(**{**_DEFAULT_OPTIONS, "prior": prior or design.prior, **design.options, **options})
    draws = whole_number("draws", draws, 8)
    replicates = whole_number("replicates", replicates, 1)
    simulated = list(_simulate(design, replicates, settings.seed, settings.families))
    datasets = [data for data, _ in simulated]
    check_same_choices([data.names for data in datasets], "Replicate")

    two_stage = _two_stage_bma_estimates(datasets, settings) if two_stage_bma else None
    tables, runs = {}, {}
    for method, average in _AVERAGE_BY_METHOD.items():
        models = [settings.replace(average=average).model(data) for data in datasets]
        runs[method] = settings.suited_to(models).start(models)
    layout = models[0].layout
    truth = np.array([_true_coefficients(stated, layout) for _, stated in simulated])
    is_effect = np.array([variable in layout.names.endogenous for _, variable in terms(layout)])
    compile_together(list(runs.values()))
    for method, chains in runs.items():
        tally = Tally(chains, draws, truth)
        for _ in with_progress(chains.run(draws, tally), 0, settings.schedule.iterations(draws), progress, method):
            pass  # the draws go to the tally
        scores = tally.scores()
        _warn_if_unconverged(scores, method, is_effect)
        tables[method] = _table(scores._asdict(), truth, terms(layout))
    if not models[0].likelihood.has_latent and len(layout.names.instruments) >= layout.endogenous:
        effects, labels = truth[:, is_effect], list(compress(terms(layout), is_effect))
        for method, estimator in (("2sls", two_stage_least_squares), ("liml", liml)):
            mean, sd = np.array([_for_each_outcome(estimator, data) for data in datasets]).transpose(1, 0, 2)
            tables[method] = _table(_normal_scores(mean, sd, effects), effects, labels)
    if two_stage is not None:
        pip, mean, sd, _ = two_stage
        tables["2sbma"] = _table(_normal_scores(mean, sd, truth) | {"pip": pip}, truth, terms(layout))
    return Study(pd.concat(tables, names=["method"]), layout.names.endogenous, settings.prior)


def _for_each_outcome(estimator: Callable[[Dataset], np.ndarray], data: Dataset) -> Float[np.ndarray, "2 effects"]:
    """Return a classical estimator's effects and standard errors, from one outcome at a time."""
    return np.hstack([estimator(data.of_outcomes([name])) for name in data.names.outcomes])


def _two_stage_bma_estimates(datasets: list[Dataset], settings: Settings) -> Float[np.ndarray, "4 replicates terms"]:
    """Return 2SBMA's inclusion probabilities, means, sds and Monte Carlo errors, from one outcome at a time."""
    layout = settings.model(datasets[0]).layout
    outcomes, first_stages = [], []
    for name in layout.names.outcomes:
        outcome_layout = replace(layout, names=layout.names.of_outcomes([name]))
        estimates = [
            average_in_two_stages(data.of_outcomes([name]), outcome_layout, settings.prior, seed, _TWO_STAGE_DRAWS)
            for seed, data in enumerate(datasets)
        ]
        outcome, first_stage = np.split(np.transpose(estimates, (1, 0, 2)), [len(layout.outcome_terms)], axis=-1)
        outcomes.append(outcome)
        first_stages.append(first_stage)
    return np.concatenate([*outcomes, first_stages[0]], axis=-1)  # the outcomes share their first stages


def _normal_scores(mean: np.ndarray, sd: np.ndarray, truth: np.ndarray) -> dict[str, np.ndarray]:
    """Score an estimator whose 95% interval is 1.96 standard errors either side."""
    return {"mean": mean, "sd": sd, "covered": np.abs(mean - truth) <= 1.96 * sd}


def _simulate(design: Design, count: int, seed: int, families: Any = None) -> Iterator[tuple[Dataset, Any]]:
    """Yield each replicate's checked data and stated truth. Replicate i is the same however many there are."""

    @jax.jit
    def batch(root: jax.Array, numbers: jax.Array) -> Replicate:
        key = jax.random.wrap_key_data(root, impl="threefry2x32")
        return jax.lax.map(lambda number: design.simulate(jax.random.fold_in(key, number)), numbers)

    options = {name: getattr(design, name) for name in ("intercept", "cluster", "robust", "exposure")}
    root = np.random.SeedSequence(seed).spawn(1)[0].generate_state(2)
    for first in range(0, count, _SIMULATED_AT_ONCE):
        numbers = np.arange(first, first + _SIMULATED_AT_ONCE, dtype=np.uint32)
        with jax.enable_x64(True):
            stacked = jax.tree.map(np.asarray, batch(root, numbers))
        if not isinstance(stacked, Replicate):
            raise InputError("A design's function must return ivb.Replicate(y, X, Z, W, truth).")
        for index in range(min(_SIMULATED_AT_ONCE, count - first)):
            *arrays, truth = jax.tree.map(lambda leaf, index=index: leaf[index], stacked)
            try:
                data = from_arrays(*arrays, families=families, **options)
            except InputError as error:
                raise InputError(f"Replicate {first + index}: {error}") from error
            if data.dropped:
                raise InputError(f"Replicate {first + index} holds NaN. Correct the design's function.")
            if data.names.omitted:
                raise InputError(f"Replicate {first + index} has the redundant column {data.names.omitted[0]!r}.")
            yield data, truth


def _true_coefficients(stated: Any, layout: Layout) -> list[float]:
    """List a replicate's true coefficients by (equation, variable), with NaN for an equation that is not stated."""
    layout.by_equation(stated, None, "The design's truth")
    for name in {name for coef in stated.values() for name in coef} - set(layout.columns):
        raise InputError(
            f"The design's truth names {name!r}, which is not a regressor. {nearest(name, layout.columns)}"
        )
    return [stated[equation].get(name, 0.0) if equation in stated else np.nan for equation, name in terms(layout)]


def _table(figures: dict[str, np.ndarray], truth: Float[np.ndarray, "replicates terms"], labels: list) -> pd.DataFrame:
    """Arrange one method's figures in a row for each (replicate, equation, variable)."""
    levels = [np.repeat(np.arange(len(truth)), len(labels)), *np.tile(np.transpose(labels), len(truth))]
    index = pd.MultiIndex.from_arrays(levels, names=["replicate", "equation", "variable"])
    return pd.DataFrame({name: values.ravel() for name, values in ({"true": truth} | figures).items()}, index=index)


def _warn_if_unconverged(scores: Scores, method: str, is_effect: Bool[np.ndarray, " terms"]) -> None:
    """Warn if the draws of an effect are too few, or disagree, in some replicate."""
    unconverged = ((scores.ess < _LEAST_ESS) | (scores.r_hat > _MOST_R_HAT))[:, is_effect].any(1)
    if unconverged.any():
        warnings.warn(
            f"In {unconverged.sum()} of {len(unconverged)} replicates, "
            f"{method} has an effect with under {_LEAST_ESS} effective "
            f"draws or an R-hat above {_MOST_R_HAT}. Raise draws or thin; study.replicates shows which.",
            ConvergenceWarning,
            stacklevel=3,
        )
