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
    "direct_effect_mean": ("outcome", "endogenous"),
    "direct_effect_scale": ("outcome",),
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
    """The draws of one run, with the data, the settings and the model that they came from.

    Attributes:
        data: the data as they were fitted.
        settings: the options that, with the data, determine every draw.
        model: built from `data` and `settings`, with NumPy doubles as leaves.
        draws: arrays indexed by (chain, draw, ...), under names such as "outcome_coef" and "error_cov".
        position: the iteration count and the chains' states, from which sampling can go on.
        prior_draws: draws from the prior over models. It is empty until a result needs them.
    """

    data: Dataset
    settings: Settings
    model: Model
    draws: Record
    position: tuple[int, Record]
    prior_draws: Record = field(default_factory=dict)

    @property
    def layout(self) -> Layout:
        """The names and the order of the equations and their terms."""
        return self.model.layout

    @property
    def shape(self) -> tuple[int, int]:
        """The number of chains, and of draws in each."""
        return self.draws["flips"].shape

    @property
    def is_from_states(self) -> bool:
        """Whether the draws came from a user's own chains, through `Fit.from_states`, so that none can be added."""
        iteration, last_states = self.computed.get("joint", self).position
        return iteration > 0 and "outcome_coef" not in last_states

    def pooled(self, name: str) -> Shaped[np.ndarray, "samples ..."]:
        """Lay the chains of a recorded quantity end to end.

        Args:
            name: a key of `draws`, such as "outcome_coef", or a family's parameters with their response, such as
                "cut_points_health".

        Returns:
            An array indexed by (sample, ...), with the first chain's draws first.

        Raises:
            KeyError: if no such quantity was recorded.

        Example:
            ```python
            effect = fit.pooled("outcome_coef")[:, 0]
            (effect > 0).mean()
            ```
        """
        if name not in self.draws:
            name = parameters_by_response(self).get(name, name)
        return self.draws[name].reshape(np.prod(self.shape), *self.draws[name].shape[2:])

    @functools.cached_property
    def computed(self) -> dict[str, Any]:
        """A cache of results that have already been computed, by name."""
        return {}

    def mixing(self, kind: str) -> Mixing:
        """Compute the moments and the convergence diagnostics of every term.

        Args:
            kind: "coef" for the coefficients, "included" for the inclusion indicators, or "probability" for the
                conditional inclusion probabilities.

        Returns:
            A `Mixing` with an entry for each of `layout.outcome_terms` in each outcome equation, and then for each of
            `layout.first_stage_terms` in each first stage.

        Raises:
            KeyError: if `kind` is none of those.
        """
        if kind not in self.computed:
            parts = (mixing(self.draws[f"{side}_{kind}"], self.settings.groups) for side in ("outcome", "first_stage"))
            self.computed[kind] = Mixing(*map(np.concatenate, zip(*parts, strict=True)))
        return self.computed[kind]


def recorded_axes(posterior: Posterior) -> dict[str, tuple[str, ...]]:
    """Name the axes of every quantity that a fit of this model may record."""
    likelihood = posterior.model.likelihood
    return PARAMETER_AXES | STATISTIC_AXES | likelihood.parameters | likelihood.statistics


def parameters_by_response(posterior: Posterior) -> dict[str, str]:
    """Map names such as "cut_points_health" to those of the draws, which go by position. ArviZ allows no "/" in one."""
    likelihood, responses = posterior.model.likelihood, posterior.layout.equations
    return {
        f"{likelihood.responses[index].parameter}_{responses[index].replace('/', '_')}": recorded
        for recorded, index in likelihood.recorded.items()
    }


def terms(layout: Layout) -> list[tuple[str, str]]:
    """List every (equation, variable), the outcome equations' first."""
    outcomes = [(name, term) for name in layout.names.outcomes for term in layout.outcome_terms]
    return outcomes + [(name, term) for name in layout.names.endogenous for term in layout.first_stage_terms]


def by_term(draws: Record, kind: str) -> Shaped[np.ndarray, "chains draws terms"]:
    """Return the draws of "coef", "included" or "probability", with a last axis that runs over `terms`."""
    sides = (by_outcome(draws, kind), draws[f"first_stage_{kind}"])
    return np.concatenate([side.reshape(*side.shape[:-2], math.prod(side.shape[-2:])) for side in sides], axis=-1)


def by_outcome(draws: Record, kind: str) -> Shaped[np.ndarray, "chains draws outcomes outcome_terms"]:
    """Return the outcome equations' draws, with an axis for the outcomes even if there is only one."""
    values = draws[f"outcome_{kind}"]
    return values if values.ndim == draws[f"first_stage_{kind}"].ndim else values[..., None, :]
