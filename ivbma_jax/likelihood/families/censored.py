"""A Tobit response: seen as it is between two bounds, and as the bound beyond them."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Bool

from ivbma_jax.errors import InputError
from ivbma_jax.likelihood.families.bounded import Bounded
from ivbma_jax.likelihood.families.prediction import Values
from ivbma_jax.likelihood.families.released import with_released_names
from ivbma_jax.likelihood.families.sampling import Column, FamilyParameters
from ivbma_jax.numerics.location_scale import Cells, LocationScale


@with_released_names
@dataclass(frozen=True)
class Censored(Bounded):
    """A Tobit response: a value at a bound stands for a latent one at or beyond it."""

    lower: float = -math.inf
    upper: float = math.inf

    name = "censored"
    usage = "'tobit' (censored below at 0), 'censored:LOWER:UPPER' or ivb.Censored(lower, upper)"

    def __post_init__(self) -> None:
        for side, default in (("lower", -math.inf), ("upper", math.inf)):
            value = getattr(self, side)
            try:
                object.__setattr__(self, side, default if value is None else float(value))
            except (TypeError, ValueError):
                raise InputError(f"A censoring bound must be a number, not {value!r}.") from None
        if not self.lower < self.upper or (self.lower, self.upper) == (-math.inf, math.inf):
            raise InputError("A censored response needs a lower bound, an upper bound, or both in that order.")

    @classmethod
    def parse(cls, text: str) -> Self | None:
        name, *bounds = text.split(":")
        if name == "tobit" and not bounds:
            return cls(lower=0)
        if name in ("tobit", "censored") and 1 <= len(bounds) <= 2:
            return cls(*(bound or None for bound in bounds))  # type: ignore[arg-type]
        return None

    @property
    def text(self) -> str:
        return f"censored:{self.lower!r}:{self.upper!r}"

    @property
    def description(self) -> str:  # type: ignore[override]
        sides = (("below", self.lower), ("above", self.upper))
        return "censored " + " and ".join(f"{side} at {bound:g}" for side, bound in sides if math.isfinite(bound))

    def check(self, values: Values, name: str) -> None:
        if not self.produces(values).all():
            raise InputError(
                f"{name!r} runs from {values.min():g} to {values.max():g}, outside its censoring bounds. "
                "Correct the bounds, or set such values to them."
            )
        if np.isin(values, (self.lower, self.upper)).all():
            raise InputError(f"Every value of {name!r} is censored. Recode it as 0 and 1, and use 'probit'.")

    def bounds(self, observed: Column) -> tuple[Column, Column]:
        above, below = ((test).astype(observed.dtype) for test in (observed >= self.upper, observed <= self.lower))
        return observed.clip(self.lower, self.upper), above - below

    def produces(self, values: Values) -> Bool[np.ndarray, " rows"]:
        return (self.lower <= values) & (values <= self.upper)

    def observe(self, latent: Cells, parameters: FamilyParameters, random: np.random.Generator) -> Cells:
        return latent.clip(self.lower, self.upper)

    def mean(self, distribution: LocationScale, parameters: FamilyParameters) -> Cells:
        near = distribution.location.clip(self.lower, self.upper)
        return near + distribution.clipped_moment(self.lower, self.upper, 1, near)

    def slope(self, distribution: LocationScale, parameters: FamilyParameters) -> Cells:
        return distribution.below(self.upper) - distribution.below(self.lower)

    def variance(self, distribution: LocationScale, parameters: FamilyParameters) -> Cells:
        return distribution.clipped_moment(self.lower, self.upper, 2, self.mean(distribution, parameters))
