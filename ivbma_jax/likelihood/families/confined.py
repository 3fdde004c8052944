"""What the families share in which an observation confines its latent value to an interval, or to a point."""

import math
from abc import abstractmethod
from typing import NamedTuple

import jax.numpy as jnp

from ivbma_jax.likelihood.families.family import Family
from ivbma_jax.likelihood.families.sampling import Column, ConditionalNormal, FamilyParameters
from ivbma_jax.numerics import special
from ivbma_jax.numerics.truncated_normal import excess
from ivbma_jax.numerics.xla.barriers import as_float32, fusion_barrier

_FAR = 8.0  # standard deviations. An interval beyond this has too little mass to divide by
_LEAST_SHARE = 1e-15


class Interval(NamedTuple):
    """From `bound` up (`side` 1) or down (-1), or that point alone (0). Without a `length` it is endless."""

    bound: Column
    side: Column
    length: Column | None = None

    def standardised(self, normal: ConditionalNormal) -> tuple[Column, Column | None]:
        """Its start and its width, in standard deviations along its side."""
        scale = 1 / normal.sd
        return self.side * (self.bound - normal.mean) * scale, None if self.length is None else self.length * scale


class Confined(Family):
    @abstractmethod
    def interval(self, observed: Column, mean: Column, parameters: FamilyParameters) -> Interval:
        """Each row's, from its end that is nearer to the mean."""

    def moments(
        self, observed: Column, normal: ConditionalNormal, parameters: FamilyParameters
    ) -> tuple[Column, Column]:
        interval = self.interval(observed, normal.mean, parameters)
        start, width = interval.standardised(normal)
        near, stop, mass, _ = _tails(start, width)
        first = _height(near)
        second = near * first
        if stop is not None:
            first, second = first - _height(stop), second - stop * _height(stop)
        shift = fusion_barrier(first / mass)
        beyond, variance = (shift - near).astype(start.dtype), (1 + second / mass - shift**2).clip(0, 1)
        return interval.bound + interval.side * normal.sd * beyond, (interval.side * normal.sd) ** 2 * variance

    def transport(
        self,
        observed: Column,
        latent: Column,
        old: ConditionalNormal,
        new: ConditionalNormal,
        parameters: FamilyParameters,
    ) -> tuple[Column, Column]:
        """Each value keeps its quantile, so the ratio is that of the intervals' probabilities."""
        here, there = (self.interval(observed, normal.mean, parameters) for normal in (old, new))
        (start, width), (new_start, new_width) = here.standardised(old), there.standardised(new)
        (_, _, mass, past), new_mass = _tails(start, width), _tails(new_start, new_width)[2]
        share = (special.normal_tail(as_float32(here.side * (latent - old.mean) / old.sd)) - past) / mass
        share = fusion_barrier(jnp.where(here.side == there.side, share, 1 - share).clip(_LEAST_SHARE, 1))
        moved = there.bound + there.side * new.sd * excess(share, new_start, new_width)
        stays = (here.side == 0) | (jnp.maximum(start, new_start) > _FAR)
        log_ratio = jnp.where(stays, old.log_ratio(latent, new, latent), jnp.log(new_mass / mass).astype(latent.dtype))
        return fusion_barrier(jnp.where(stays, latent, moved)), log_ratio


def _tails(start: Column, width: Column | None) -> tuple[Column, Column | None, Column, Column | float]:
    """An interval's ends, no further than is safe, and the standard normal's mass within it and past it."""
    near = as_float32(jnp.minimum(start, _FAR))
    stop = None if width is None else as_float32(near + jnp.minimum(width, 1e6))
    past = 0.0 if stop is None else fusion_barrier(special.normal_tail(stop))
    return near, stop, fusion_barrier(jnp.maximum(special.normal_tail(near) - past, 1e-20)), past


def _height(x: Column) -> Column:
    return jnp.exp(-x * x / 2) / math.sqrt(2 * math.pi)
