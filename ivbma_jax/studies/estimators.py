"""The estimators that a study scores beside the posterior: the classical ones, and a user's own."""

import copy
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from ivbma_jax.analysis.classical import liml, two_stage_least_squares
from ivbma_jax.analysis.classical.full import full_model
from ivbma_jax.analysis.classical.strength import deciding_f, strength
from ivbma_jax.analysis.classical.two_stage_bma import two_stage_bma as average_in_two_stages
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.errors import DataWarning, InputError
from ivbma_jax.run.settings import Settings
from ivbma_jax.studies.designs import Replicate

Estimator = Callable[[Replicate], Any]
Figures = dict[str, Float[np.ndarray, "replicates terms"]]

_OUR_METHODS = ("ivbma", "iv", "2sls", "liml", "2sbma")
_TWO_STAGE_DRAWS = 200


def checked_estimators(estimators: Mapping[str, Estimator] | None) -> dict[str, Estimator]:
    """Return a user's estimators by name, or raise an `InputError` unless they are functions with new names."""
    if estimators is None:
        return {}
    if not isinstance(estimators, Mapping) or not all(map(callable, estimators.values())):
        raise InputError(f"estimators maps names to functions, as in {{'ols': ols}}; got {estimators!r}.")
    for name in estimators.keys() & _OUR_METHODS:
        raise InputError(f"The study has a method called {name!r} of its own. Give your estimator another name.")
    return {str(name): estimator for name, estimator in estimators.items()}


def own_estimates(name: str, estimator: Estimator, replicates: Sequence[Replicate], effects: int) -> Figures:
    """Apply a user's estimator to a copy of each replicate, and warn if it fails to give finite estimates."""
    found = []
    for index, replicate in enumerate(replicates):
        try:
            found.append(_read_estimates(name, estimator(copy.deepcopy(replicate)), effects))
        except Exception as error:
            error.add_note(f"The estimator {name!r} was applied to replicate {index}.")
            raise
    figures = {column: np.array([each[column] for each in found]) for column in found[0]}
    if (failed := np.isnan(list(figures.values())).any((0, 2))).any():
        warnings.warn(
            f"The estimator {name!r} gave NaN in {failed.sum()} of {len(failed)} replicates, first in replicate "
            f"{failed.argmax()}. Its scores leave those out, which may flatter it.",
            DataWarning,
            stacklevel=4,
        )
    return figures


def _read_estimates(name: str, returned: Any, effects: int) -> dict[str, Float[np.ndarray, " effects"]]:
    """Read what an estimator returned: estimates alone, with standard errors, or with their intervals' ends."""
    given = returned if isinstance(returned, tuple) else (returned,)
    try:
        parts = [np.asarray(part, float).ravel() for part in given if part is not None]
    except (TypeError, ValueError):
        parts = []
    if len(parts) != len(given) or not 1 <= len(parts) <= 3 or any(len(part) != effects for part in parts):
        raise InputError(
            f"The estimator {name!r} must return an estimate, or a tuple (estimate, standard error) or (estimate, "
            f"lower, upper), each with a number for each of the {effects} effects. It returned {returned!r:.200}."
        )
    if len(parts) == 1:
        return {"mean": parts[0]}
    figures = normal_figures(*parts) if len(parts) == 2 else dict(zip(("mean", "lower", "upper"), parts, strict=True))
    if (figures["lower"] > figures["upper"]).any():
        raise InputError(f"The estimator {name!r} gave a negative standard error, or an interval's upper end first.")
    return figures


def classical_estimates(datasets: Sequence[Dataset]) -> dict[str, Figures]:
    """Estimate each replicate's effects by 2SLS and LIML."""
    return {
        method: normal_figures(*np.array([_for_each_outcome(estimator, data) for data in datasets]).transpose(1, 0, 2))
        for method, estimator in (("2sls", two_stage_least_squares), ("liml", liml))
    }


def first_stage_f(data: Dataset) -> Float[np.ndarray, " endogenous"]:
    """Compute the F that a fit would print for all the named instruments. It is NaN if there is none."""
    table = strength(full_model(data.of_outcomes(data.names.outcomes[:1])))
    return np.full(len(data.names.endogenous), np.nan) if table is None else deciding_f(table).to_numpy()


def normal_figures(mean: np.ndarray, sd: np.ndarray) -> dict[str, np.ndarray]:
    """Give an estimate the 95% interval of 1.96 standard errors either side."""
    return {"mean": mean, "sd": sd, "lower": mean - 1.96 * sd, "upper": mean + 1.96 * sd}


def _for_each_outcome(estimator: Callable[[Dataset], np.ndarray], data: Dataset) -> Float[np.ndarray, "2 effects"]:
    """Return a classical estimator's effects and standard errors, from one outcome at a time."""
    return np.hstack([estimator(data.of_outcomes([name])) for name in data.names.outcomes])


def two_stage_bma_estimates(datasets: Sequence[Dataset], settings: Settings) -> Figures:
    """Estimate every coefficient and its inclusion probability by 2SBMA, from one outcome at a time."""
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
    pip, mean, sd, _ = np.concatenate([*outcomes, first_stages[0]], axis=-1)  # the outcomes share their first stages
    return normal_figures(mean, sd) | {"pip": pip}
