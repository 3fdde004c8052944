"""The draws of one run, with what they were drawn from. Every result is a function of this."""

import functools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Shaped

from ivbma_jax.data.dataset import Dataset
from ivbma_jax.equations.layout import Layout
from ivbma_jax.model.model import Model
from ivbma_jax.run.compiled.loop import Record
from ivbma_jax.run.mixing import Mixing, mixing
from ivbma_jax.run.settings import Settings

# The axes of each recorded quantity, after the chain and the draw. Families and layers add their own.
OUTCOME_AXES, _FIRST_STAGE_AXES = ("outcome_term",), ("endogenous", "first_stage_term")
PARAMETER_AXES = {
    "outcome_coef": OUTCOME_AXES,
    "outcome_included": OUTCOME_AXES,
    "first_stage_coef": _FIRST_STAGE_AXES,
    "first_stage_included": _FIRST_STAGE_AXES,
    "error_cov": ("equation", "other_equation"),
    "g": ("equation",),
    "instrument_scale": ("endogenous",),
}
STATISTIC_AXES = {
    "outcome_probability": OUTCOME_AXES,
    "first_stage_probability": _FIRST_STAGE_AXES,
    "flips": (),
    "proposed": ("move",),
    "accepted": ("move",),
}


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """Draws and their provenance.

    Attributes:
        model: built from `data` and `settings`, with NumPy doubles as leaves.
        draws: arrays indexed by (chain, draw, ...), under the names in `run.loop.record`.
        position: the iteration count and the chains' states, from which sampling can go on.
        prior_draws: the same for the prior over models. Read it through `run.prior_draws`.
    """

    data: Dataset
    settings: Settings
    model: Model
    draws: Record
    position: tuple[int, Record]
    prior_draws: Record = field(default_factory=dict)

    @property
    def layout(self) -> Layout:
        return self.model.layout

    @property
    def shape(self) -> tuple[int, int]:
        """The number of chains, and of draws in each."""
        return self.draws["flips"].shape

    def pooled(self, name: str) -> Shaped[np.ndarray, "samples ..."]:
        """A recorded quantity with the chains laid end to end."""
        return self.draws[name].reshape(np.prod(self.shape), *self.draws[name].shape[2:])

    @functools.cached_property
    def computed(self) -> dict[str, Any]:
        """Results that are worth keeping, by name."""
        return {}

    def mixing(self, kind: str) -> Mixing:
        """Moments and diagnostics of "coef", "included" or "probability" for each of `terms(layout)`."""
        if kind not in self.computed:
            parts = (mixing(self.draws[f"{side}_{kind}"], self.settings.groups) for side in ("outcome", "first_stage"))
            self.computed[kind] = Mixing(*map(np.concatenate, zip(*parts, strict=True)))
        return self.computed[kind]


def recorded_axes(posterior: Posterior) -> dict[str, tuple[str, ...]]:
    """The axes of every quantity that a fit of this model may record."""
    likelihood = posterior.model.likelihood
    return PARAMETER_AXES | STATISTIC_AXES | likelihood.parameters | likelihood.statistics


def terms(layout: Layout) -> list[tuple[str, str]]:
    """Every (equation, variable), the outcome equations' first."""
    outcomes = [(name, term) for name in layout.names.outcomes for term in layout.outcome_terms]
    return outcomes + [(name, term) for name in layout.names.endogenous for term in layout.first_stage_terms]


def by_term(draws: Record, kind: str) -> Shaped[np.ndarray, "chains draws terms"]:
    """The draws of "coef", "included" or "probability", with a last axis that runs over `terms`."""
    sides = (by_outcome(draws, kind), draws[f"first_stage_{kind}"])
    return np.concatenate([side.reshape(*side.shape[:-2], math.prod(side.shape[-2:])) for side in sides], axis=-1)


def by_outcome(draws: Record, kind: str) -> Shaped[np.ndarray, "chains draws outcomes outcome_terms"]:
    """The outcome equations' draws, with an axis for the outcomes even if there is one."""
    values = draws[f"outcome_{kind}"]
    return values if values.ndim == draws[f"first_stage_{kind}"].ndim else values[..., None, :]
