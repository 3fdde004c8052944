"""Ordered categories, numbered by whole numbers: cut points divide the latent scale among them. The first is 0."""

import math
from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..errors import InputError
from ..model.bell import Bell, Cells, Nodes
from ..model.family import Column, Gauss, Own, Proposal, Values, increments
from ..model.linalg import is_known, namespace
from ..model.newton import Newton
from ..model.special import normal_tail
from ..model.tall import once, single
from ..model.variates import Normal, Uniform, draw
from .confined import Confined, Interval
from .truncated import excess

_MOST_CATEGORIES = 30
_GAP_CURVATURE = 2.0  # keeps a step within a gap that has few rows


@dataclass(frozen=True)
class Ordered(Confined):
    """The categories run from `lowest` to `highest`, which the data give unless they are stated."""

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
        return self.name + f":{self.lowest}:{self.highest}" * (self.lowest is not None)

    def suited_to(self, observed: Column) -> Self:
        if self.lowest is not None:
            return self
        if not is_known(observed):
            raise InputError("Traced data do not show their categories. State them, as in 'ordered:1:5'.")
        return type(self)(int(np.floor(observed.min())), int(np.ceil(observed.max())))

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

    def guess(self, observed: Column, weight: float) -> Own:
        """The cut points that would give each category its share if there were no regressors."""
        counts = self._counts(observed)
        cuts = (scipy.special.ndtri if namespace(counts) is np else ndtri)(counts.cumsum()[:-1] / counts.sum())
        return (cuts[1:] - cuts[0]) / weight**0.5

    def start(self, observed: Column, own: Own) -> Column:
        low, high = (end.clip(-own[0], own[-1] + own[0]) for end in self._ends(observed, own))
        return (low + high) / 2

    def propose(
        self, key: PRNGKeyArray, observed: Column, latent: Column, mean: Column, sd: Column, own: Own
    ) -> Proposal:
        """Other cut points, with the latent values integrated out (Cowles, 1996). `impute` draws those afresh."""
        normal, uniform = draw(key, (Normal(len(own)), Uniform()), mean.dtype)
        before, here = self._approximate(observed, mean, sd, own, uniform)
        step = here.step(normal)
        allowed = (increments(own + step) > 0).all()
        new = jnp.where(allowed, own + step, own)
        after, there = self._approximate(observed, mean, sd, new, uniform)
        log_ratio = (after - before).sum(dtype=mean.dtype) + there.log_density(-step) - here.log_density(step)
        log_ratio += jnp.log(increments(own) / increments(new)).sum()
        return Proposal(new, jnp.where(allowed, log_ratio, -jnp.inf), latent)

    def impute(self, key: PRNGKeyArray, observed: Column, latent: Column, mean: Column, sd: Column, own: Own) -> Column:
        interval, uniform = self.interval(observed, mean, own), draw(key, Uniform(len(observed)), jnp.float32)
        return interval.bound + interval.side * sd * excess(uniform, *interval.standardised(Gauss(mean, sd)))

    def interval(self, observed: Column, mean: Column, own: Own) -> Interval:
        low, high = map(once, self._ends(observed, own))
        upwards = high - mean > mean - low
        return Interval(jnp.where(upwards, low, high), 2 * upwards.astype(mean.dtype) - 1, high - low)

    def log_probability(self, observed: Column, latent: Column, own: Own) -> Column:
        low, high = self._ends(observed, own)
        rounding = 16 * jnp.finfo(latent.dtype).eps * own[-1]  # in changing units
        return jnp.where((low - rounding <= latent) & (latent <= high + rounding), jnp.zeros_like(latent), -jnp.inf)

    def observe(self, latent: Cells, own: Own, random: np.random.Generator) -> Cells:
        return self._categories[0] + np.sum([latent > cut for cut in (0, *own)], axis=0, dtype=float)

    def mean(self, bell: Bell, own: Own) -> Cells:
        return self._categories[-1] - np.sum([bell.below(cut) for cut in (0, *own)], axis=0)

    def slope(self, bell: Bell, own: Own) -> Cells:
        return np.sum([np.exp(bell.log_density(cut)) for cut in (0, *own)], axis=0)

    def variance(self, bell: Bell, own: Own) -> Cells:
        above = np.array([1 - bell.below(cut) for cut in (0, *own)])
        return np.maximum(np.tensordot(2 * np.arange(len(above)) + 1, above, 1) - above.sum(0) ** 2, 0)

    def nodes(self, observed: Values, bell: Bell, own: Own, count: int) -> tuple[Nodes, Nodes]:
        return bell.nodes(*self._ends(observed, own), count)

    def log_predictive(self, observed: Values, bell: Bell, own: Own) -> Cells:
        return bell.log_between(*self._ends(observed, own))

    @property
    def _categories(self) -> range:
        assert self.lowest is not None and self.highest is not None
        return range(self.lowest, self.highest + 1)

    def _approximate(
        self, observed: Column, mean: Column, sd: Column, own: Own, uniform: Float[Array, ""]
    ) -> tuple[Column, Newton]:
        """Each row's log probability, and a proposal whose curvature is the outer product of the rows' scores."""
        interval = self.interval(observed, mean, own)
        start, width = interval.standardised(Gauss(mean, sd))
        assert width is not None
        near, far, upwards = single(start), single(start + width), single(interval.side) > 0
        past = jnp.maximum(near, 0)
        chance = once(jnp.maximum(normal_tail(near, past) - normal_tail(far, past), 1e-12))
        scale = 1 / (math.sqrt(2 * math.pi) * sd).astype(jnp.float32)
        at_near, at_far = (scale * jnp.exp((past - end) * (past + end) / 2) / chance for end in (near, far))
        low, high = -jnp.where(upwards, at_near, at_far), jnp.where(upwards, at_far, at_near)

        members = (observed[None] == np.array(self._categories[1:], observed.dtype)[:, None]).astype(jnp.float32)
        lows, highs, low_squares, high_squares, both = (
            (members @ values).astype(own.dtype) for values in (low, high, low**2, high**2, low * high)
        )
        # A cut point is the high end of one category and the low end of the next. The prior is on the gaps' logarithms.
        gaps = jnp.diff(jnp.eye(len(own), dtype=own.dtype), axis=0, prepend=0) / increments(own)[:, None]
        beside = jnp.diag(both[1:-1], 1)
        curvature = jnp.diag(high_squares[:-1] + low_squares[1:]) + beside + beside.T + _GAP_CURVATURE * gaps.T @ gaps
        return jnp.log(chance) - past**2 / 2, Newton.at(highs[:-1] + lows[1:], curvature, uniform)

    def _counts(self, observed: Column) -> Any:
        """Of each category, plus a half."""
        return (observed[None] == np.array(self._categories)[:, None]).sum(1).astype(observed.dtype) + 0.5

    def _ends(self, observed: Any, own: Own) -> tuple[Any, Any]:
        xp, low, high = namespace((observed, own)), -np.inf, np.inf
        for category, cut in zip(self._categories, (0 * own[0], *own), strict=False):
            low, high = xp.where(observed == category + 1, cut, low), xp.where(observed == category, cut, high)
        return low, high
