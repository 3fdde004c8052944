"""What differs in building a model whose outcome's family is taken through its normal estimates."""

import dataclasses
from typing import Any

import numpy as np

from ivbma_jax.data.dataset import Dataset
from ivbma_jax.equations.units import Units
from ivbma_jax.errors import InputError
from ivbma_jax.likelihood.approximation.layer import Approximated, obstacle
from ivbma_jax.likelihood.approximation.outcome import Outcome
from ivbma_jax.likelihood.likelihood import Likelihood


def choose_approximation(likelihood: Likelihood, data: Dataset, approximate: bool) -> tuple[Likelihood, Dataset]:
    """Mark the likelihood as approximate if the options call for that, and then scale the weights to a mean of 1.

    Without a family, the Gaussian model's own statistics are exact and as quick, so `approximate` changes nothing.

    Raises:
        InputError: if the approximation does not cover this model.
    """
    if not isinstance(approximate, bool):
        raise InputError(f"approximate must be True or False, not {approximate!r}.")
    if not ((approximate or data.robust or data.clustered) and likelihood.needs_rows):
        return likelihood, data
    if refusal := obstacle(data, likelihood.responses, likelihood.errors):
        raise InputError(refusal)
    if data.weights is not None:
        rows, reduction = len(data.y), data.reduction
        mean = reduction.weight / rows
        reduction = reduction._replace(weight=float(rows), factor=reduction.factor / np.sqrt(mean))
        data = dataclasses.replace(data, weights=np.asarray(data.weights, float) / mean, reduction=reduction)
    return dataclasses.replace(likelihood, is_approximate=True), data


def with_estimates(likelihood: Likelihood, data: Dataset, rows: Any, units: Units, centred: bool) -> Likelihood:
    """Fit the outcome in the rows of [X, intercept, W, Z, y], and give the likelihood its estimates in their place."""
    offset = likelihood.offset(0, rows, likelihood.exposure) + np.zeros(len(rows))
    scale = float(units.residual[0] * units.response_spread[0])
    outcome = Outcome(likelihood.responses[0], rows[:, -1], offset, likelihood.guesses[0], scale)
    return dataclasses.replace(likelihood, exposure=None).with_layers(Approximated.of(data, units, outcome, centred))
