"""A count: Poisson, with the latent value as its log mean, so that the latent error gives overdispersion."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from jaxtyping import Bool

from ivbma_jax.likelihood.families.base.linked import Linked, gammaln
from ivbma_jax.likelihood.families.base.prediction import Values
from ivbma_jax.likelihood.families.base.sampling import Column, FamilyParameters
from ivbma_jax.numerics.arrays import namespace
from ivbma_jax.numerics.location_scale import Cells, LocationScale

_LARGEST_LOG = 42.0  # of a mean that a 64-bit integer holds


@dataclass(frozen=True)
class Count(Linked):
    """A Poisson count. If `log_exposure` names a control, that is an offset, and the latent value is the log rate."""

    log_exposure: str | None = None

    name = "count"
    usage = "'count', 'count:LOG_EXPOSURE'"
    description = "a count (Poisson, log link)"
    needs_thin_tails = True
    takes_exposure = True

    @classmethod
    def parse(cls, text: str) -> Self | None:
        name, _, log_exposure = text.partition(":")
        return cls(log_exposure or None) if name == cls.name else None

    @property
    def text(self) -> str:
        return f"{self.name}:{self.log_exposure}" if self.log_exposure else self.name

    @property
    def offset(self) -> str | None:
        return self.log_exposure

    def notes(self, values: Values, name: str) -> list[str]:
        if self.log_exposure is None:
            return []
        return [
            f"{self.log_exposure!r} is taken as the logarithm of the exposure of {name!r}. Its reported coefficient "
            "is the departure from 1, which is zero if the count is proportional to the exposure."
        ]

    def check(self, values: Values, name: str) -> None:
        self.refuse_others(values, name, "whole numbers from 0 up")

    def produces(self, values: Values) -> Bool[np.ndarray, " rows"]:
        return (values >= 0) & (values == np.floor(values))

    def start(self, observed: Column, parameters: FamilyParameters) -> Column:
        return namespace(observed).log(observed + 0.5)

    def log_probability(self, observed: Column, latent: Column, parameters: FamilyParameters) -> Column:
        # Measured from its peak, since for a large count y z and exp(z) cancel.
        xp = namespace(latent)
        positive = xp.maximum(observed, 1)
        gap = latent - xp.log(positive)
        peak = observed * xp.log(positive) - positive - gammaln(observed + 1)
        below_peak = observed * gap - positive * xp.expm1(xp.minimum(gap, _LARGEST_LOG))
        stirling_peak = -xp.log(2 * np.pi * positive) / 2 - 1 / (12 * positive)
        return below_peak + xp.where(observed > 1e4, stirling_peak, peak)

    def score(self, start: Any, gap: Any, parameters: FamilyParameters) -> tuple[Any, Any]:
        xp = namespace(gap)
        growth = xp.exp(xp.minimum(gap, _LARGEST_LOG))
        return xp.exp(start) * (1 - growth) - 0.5, xp.exp(start) * growth

    def observe(self, latent: Cells, parameters: FamilyParameters, random: np.random.Generator) -> Cells:
        return random.poisson(np.exp(np.minimum(latent, _LARGEST_LOG))).astype(float)

    def mean(self, distribution: LocationScale, parameters: FamilyParameters) -> Cells:
        return np.exp(distribution.location + distribution.scale**2 / 2)

    def slope(self, distribution: LocationScale, parameters: FamilyParameters) -> Cells:
        return self.mean(distribution, parameters)

    def variance(self, distribution: LocationScale, parameters: FamilyParameters) -> Cells:
        mean = self.mean(distribution, parameters)
        return mean + mean**2 * np.expm1(distribution.scale**2)
