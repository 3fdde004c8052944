"""What the families share in which an observation confines its latent value to an interval, or to a point."""

import math
from abc import abstractmethod
from typing import NamedTuple

import jax.numpy as jnp

from ivbma_jax.likelihood.families.base.family import Family
from ivbma_jax.likelihood.families.base.sampling import Column, ConditionalNormal, FamilyParameters
from ivbma_jax.numerics import special
from ivbma_jax.numerics.truncated_normal import excess
from ivbma_jax.numerics.xla.barriers import as_float32, fusion_barrier

_FAR = 8.0  # standard deviations. An interval beyond this has too little mass to divide by
_LEAST_SHARE = 1e-15


class Interval(NamedTuple):
    """Where a latent value may lie: from `bound` up (`side` 1) or down (-1), or at that point alone (0).

    Without a `length` the interval is endless.
    """

    bound: Column
    side: Column
    length: Column | None = None

    def standardised(self, normal: ConditionalNormal) -> tuple[Column, Column | None]:
        """Return the interval's start and width, in standard deviations along its side."""
        scale = 1 / normal.sd
        start = self.side * (self.bound - normal.mean) * scale
        width = None if self.length is None else self.length * scale
        return start, width


class Confined(Family):
    """A family whose latent values are truncated normal, given the observed ones."""

    @abstractmethod
    def interval(self, observed: Column, mean: Column, parameters: FamilyParameters) -> Interval:
        """Return each row's interval, measured from the end that is nearer to the mean."""

    def moments(
        self, observed: Column, normal: ConditionalNormal, parameters: FamilyParameters
    ) -> tuple[Column, Column]:
        """Compute the mean and variance of each row's truncated normal."""
        interval = self.interval(observed, normal.mean, parameters)
        start, width = interval.standardised(normal)
        near, stop, mass, _ = _tails(start, width)
        first = _normal_density(near)
        second = near * first
        if stop is not None:
            first, second = first - _normal_density(stop), second - stop * _normal_density(stop)
        shift = fusion_barrier(first / mass)
        beyond = (shift - near).astype(start.dtype)
        variance = (1 + second / mass - shift**2).clip(0, 1)
        return interval.bound + interval.side * normal.sd * beyond, (interval.side * normal.sd) ** 2 * variance

    def transport(
        self,
        observed: Column,
        latent: Column,
        old: ConditionalNormal,
        new: ConditionalNormal,
        parameters: FamilyParameters,
    ) -> tuple[Column, Column]:
        """Move each value to the same quantile of its new truncated normal.

        The ratio of densities, with the Jacobian, is then that of the interval's two probabilities. A value that is
        observed exactly, or whose interval is too far out, stays where it is.
        """
        here, there = (self.interval(observed, normal.mean, parameters) for normal in (old, new))
        start, width = here.standardised(old)
        new_start, new_width = there.standardised(new)
        _, _, mass, past = _tails(start, width)
        _, _, new_mass, _ = _tails(new_start, new_width)
        share = (special.normal_tail(as_float32(here.side * (latent - old.mean) / old.sd)) - past) / mass
        share = fusion_barrier(jnp.where(here.side == there.side, share, 1 - share).clip(_LEAST_SHARE, 1))
        moved = there.bound + there.side * new.sd * excess(share, new_start, new_width)
        stays = (here.side == 0) | (jnp.maximum(start, new_start) > _FAR)
        log_ratio = jnp.where(stays, old.log_ratio(latent, new, latent), jnp.log(new_mass / mass).astype(latent.dtype))
        return fusion_barrier(jnp.where(stays, latent, moved)), log_ratio


def _tails(start: Column, width: Column | None) -> tuple[Column, Column | None, Column, Column | float]:
    """Return an interval's two ends, no further out than is safe, and the standard normal's mass within and past it."""
    near = as_float32(jnp.minimum(start, _FAR))
    stop = None if width is None else as_float32(near + jnp.minimum(width, 1e6))
    past = 0.0 if stop is None else fusion_barrier(special.normal_tail(stop))
    return near, stop, fusion_barrier(jnp.maximum(special.normal_tail(near) - past, 1e-20)), past


def _normal_density(x: Column) -> Column:
    return jnp.exp(-x * x / 2) / math.sqrt(2 * math.pi)
