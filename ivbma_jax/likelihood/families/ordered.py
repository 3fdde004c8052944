"""Ordered categories, numbered by whole numbers: cut points divide the latent scale among them. The first is 0."""

import math
from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ivbma_jax.errors import InputError
from ivbma_jax.likelihood.families.base.confined import Confined, Interval
from ivbma_jax.likelihood.families.base.prediction import Values
from ivbma_jax.likelihood.families.base.sampling import (
    Column,
    ConditionalNormal,
    FamilyParameters,
    Proposal,
    increments,
)
from ivbma_jax.numerics.arrays import is_known, namespace
from ivbma_jax.numerics.location_scale import Cells, LocationScale, Nodes
from ivbma_jax.numerics.newton import Newton
from ivbma_jax.numerics.special import normal_tail
from ivbma_jax.numerics.truncated_normal import excess
from ivbma_jax.numerics.variates import Normal, Uniform, draw
from ivbma_jax.numerics.xla.barriers import as_float32, fusion_barrier

_MOST_CATEGORIES = 30
_GAP_CURVATURE = 2.0  # keeps a step within a gap that has few rows


@dataclass(frozen=True)
class Ordered(Confined):
    """An ordered probit response. Its parameters are the cut points after the first.

    The categories run from `lowest` to `highest`, which the data give unless they are stated.
    """

    lowest: int | None = None
    highest: int | None = None

    name = "ordered"
    description = "ordered (probit)"
    has_free_scale = True
    mean_of = "the expected category of"
    parameter = "cut_points"

    @classmethod
    def parse(cls, text: str) -> Self | None:
        name, *ends = text.split(":")
        if name != cls.name:
            return None
        if ends and not (len(ends) == 2 and all(end.removeprefix("-").isdecimal() for end in ends)):
            raise InputError(f"Write 'ordered', or 'ordered:LOWEST:HIGHEST' with two whole numbers, not {text!r}.")
        return cls(*map(int, ends))

    @property
    def text(self) -> str:
        return self.name if self.lowest is None else f"{self.name}:{self.lowest}:{self.highest}"

    def suited_to(self, observed: Column) -> Self:
        if self.lowest is not None:
            return self
        if not is_known(observed):
            raise InputError("Traced data do not show their categories. State them, as in 'ordered:1:5'.")
        return type(self)(int(np.floor(observed.min())), int(np.ceil(observed.max())))

    def parameter_labels(self, count: int) -> list[str]:
        return [f"{category}|{category + 1}" for category in self._categories[1:-1]]

    def check(self, values: Values, name: str) -> None:
        self.refuse_others(values, name, f"whole numbers from {self.lowest} to {self.highest}")
        if not 3 <= len(self._categories) <= _MOST_CATEGORIES:
            raise InputError(
                f"{name!r} runs from {self.lowest} to {self.highest}, and 'ordered' takes from 3 to {_MOST_CATEGORIES} "
                "categories, numbered without gaps. Recode it; with two, as 0 and 1 for 'probit'."
            )
        if (empty := np.setdiff1d(self._categories, values)).size:
            raise InputError(
                f"No row of {name!r} is in category {empty[0]}, so nothing parts its cut points. Number the "
                "categories without gaps, and merge any that is very rare with its neighbour."
            )

    def produces(self, values: Values) -> Bool[np.ndarray, " rows"]:
        return (values == np.floor(values)) & (values >= self._categories[0]) & (values <= self._categories[-1])

    def guess(self, observed: Column, weight: float) -> FamilyParameters:
        """Return the cut points that would give each category its share if there were no regressors."""
        counts = self._counts(observed)
        normal_quantile = scipy.special.ndtri if namespace(counts) is np else ndtri
        cuts = normal_quantile(counts.cumsum()[:-1] / counts.sum())
        return (cuts[1:] - cuts[0]) / weight**0.5

    def start(self, observed: Column, parameters: FamilyParameters) -> Column:
        low, high = (
            end.clip(-parameters[0], parameters[-1] + parameters[0]) for end in self._ends(observed, parameters)
        )
        return (low + high) / 2

    def propose(
        self,
        key: PRNGKeyArray,
        observed: Column,
        latent: Column,
        mean: Column,
        sd: Column,
        parameters: FamilyParameters,
    ) -> Proposal:
        """Propose other cut points, with the latent values integrated out (Cowles, 1996). `impute` then redraws those.

        Target: the product of the rows' probabilities of their categories, times the cut points' prior.
        Proposal: a Newton step in the cut points, with the outer product of the rows' scores as the curvature.
        Acceptance: the ratio of those products, times that of the reverse step's density to this one's, times the
            Jacobian from the cut points to the logarithms of their gaps. The caller adds the ratio of the priors.
            Cut points that are out of order are refused.
        """
        normal, uniform = draw(key, (Normal(len(parameters)), Uniform()), mean.dtype)
        before, here = self._approximate(observed, mean, sd, parameters, uniform)
        step = here.step(normal)
        allowed = (increments(parameters + step) > 0).all()
        new = jnp.where(allowed, parameters + step, parameters)
        after, there = self._approximate(observed, mean, sd, new, uniform)
        log_ratio = (after - before).sum(dtype=mean.dtype) + there.log_density(-step) - here.log_density(step)
        log_ratio += jnp.log(increments(parameters) / increments(new)).sum()
        return Proposal(new, jnp.where(allowed, log_ratio, -jnp.inf), latent)

    def impute(
        self,
        key: PRNGKeyArray,
        observed: Column,
        latent: Column,
        mean: Column,
        sd: Column,
        parameters: FamilyParameters,
    ) -> Column:
        """Draw the latent values by Gibbs.

        Target: N(mean, sd²), truncated to the interval between the cut points of each row's category.
        Proposal: an exact draw, by inversion. It ignores the current values, which new cut points may contradict.
        Acceptance: 1.
        """
        interval = self.interval(observed, mean, parameters)
        uniform = draw(key, Uniform(len(observed)), jnp.float32)
        start, width = interval.standardised(ConditionalNormal(mean, sd))
        return interval.bound + interval.side * sd * excess(uniform, start, width)

    def interval(self, observed: Column, mean: Column, parameters: FamilyParameters) -> Interval:
        low, high = map(fusion_barrier, self._ends(observed, parameters))
        upwards = high - mean > mean - low
        return Interval(jnp.where(upwards, low, high), 2 * upwards.astype(mean.dtype) - 1, high - low)

    def log_probability(self, observed: Column, latent: Column, parameters: FamilyParameters) -> Column:
        low, high = self._ends(observed, parameters)
        rounding = 16 * jnp.finfo(latent.dtype).eps * parameters[-1]  # in changing units
        return jnp.where((low - rounding <= latent) & (latent <= high + rounding), jnp.zeros_like(latent), -jnp.inf)

    def observe(self, latent: Cells, parameters: FamilyParameters, random: np.random.Generator) -> Cells:
        return self._categories[0] + np.sum([latent > cut for cut in (0, *parameters)], axis=0, dtype=float)

    def mean(self, distribution: LocationScale, parameters: FamilyParameters) -> Cells:
        return self._categories[-1] - np.sum([distribution.below(cut) for cut in (0, *parameters)], axis=0)

    def slope(self, distribution: LocationScale, parameters: FamilyParameters) -> Cells:
        return np.sum([np.exp(distribution.log_density(cut)) for cut in (0, *parameters)], axis=0)

    def variance(self, distribution: LocationScale, parameters: FamilyParameters) -> Cells:
        above = np.array([1 - distribution.below(cut) for cut in (0, *parameters)])
        return np.maximum(np.tensordot(2 * np.arange(len(above)) + 1, above, 1) - above.sum(0) ** 2, 0)

    def nodes(
        self, observed: Values, distribution: LocationScale, parameters: FamilyParameters, count: int
    ) -> tuple[Nodes, Nodes]:
        return distribution.nodes(*self._ends(observed, parameters), count)

    def log_predictive(self, observed: Values, distribution: LocationScale, parameters: FamilyParameters) -> Cells:
        return distribution.log_between(*self._ends(observed, parameters))

    @property
    def _categories(self) -> range:
        assert self.lowest is not None and self.highest is not None
        return range(self.lowest, self.highest + 1)

    def _approximate(
        self, observed: Column, mean: Column, sd: Column, parameters: FamilyParameters, uniform: Float[Array, ""]
    ) -> tuple[Column, Newton]:
        """Return each row's log probability of its category, and the Newton proposal from these cut points."""
        interval = self.interval(observed, mean, parameters)
        start, width = interval.standardised(ConditionalNormal(mean, sd))
        assert width is not None
        near, far = as_float32(start), as_float32(start + width)
        upwards = as_float32(interval.side) > 0
        past = jnp.maximum(near, 0)  # chances and densities are multiplied by exp(past² / 2), lest they underflow
        chance = fusion_barrier(jnp.maximum(normal_tail(near, past) - normal_tail(far, past), 1e-12))
        scale = 1 / (math.sqrt(2 * math.pi) * sd).astype(jnp.float32)
        at_near, at_far = (scale * jnp.exp((past - end) * (past + end) / 2) / chance for end in (near, far))
        # Each row's score in the low end of its category, and in the high end.
        low, high = -jnp.where(upwards, at_near, at_far), jnp.where(upwards, at_far, at_near)

        members = (observed[None] == np.array(self._categories[1:], observed.dtype)[:, None]).astype(jnp.float32)
        lows, highs, low_squares, high_squares, both = (
            (members @ values).astype(parameters.dtype) for values in (low, high, low**2, high**2, low * high)
        )
        # A cut point is the high end of one category and the low end of the next. The prior is on the gaps' logarithms.
        differences = jnp.diff(jnp.eye(len(parameters), dtype=parameters.dtype), axis=0, prepend=0)
        gaps = differences / increments(parameters)[:, None]
        beside = jnp.diag(both[1:-1], 1)
        curvature = jnp.diag(high_squares[:-1] + low_squares[1:]) + beside + beside.T + _GAP_CURVATURE * gaps.T @ gaps
        gradient = highs[:-1] + lows[1:]
        return jnp.log(chance) - past**2 / 2, Newton.at(gradient, curvature, uniform)

    def _counts(self, observed: Column) -> Any:
        """Count the rows in each category, and add a half."""
        return (observed[None] == np.array(self._categories)[:, None]).sum(1).astype(observed.dtype) + 0.5

    def _ends(self, observed: Any, parameters: FamilyParameters) -> tuple[Any, Any]:
        """Return the cut points below and above each row's category."""
        xp = namespace((observed, parameters))
        low, high = -np.inf, np.inf
        for category, cut in zip(self._categories, (0 * parameters[0], *parameters), strict=False):
            low = xp.where(observed == category + 1, cut, low)
            high = xp.where(observed == category, cut, high)
        return low, high
