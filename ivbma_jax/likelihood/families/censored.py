"""A Tobit response: seen as it is between two bounds, and as the bound beyond them."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Bool

from ivbma_jax.errors import InputError
from ivbma_jax.likelihood.families.base.bounded import Bounded
from ivbma_jax.likelihood.families.base.prediction import Values
from ivbma_jax.likelihood.families.base.released import with_released_names
from ivbma_jax.likelihood.families.base.sampling import Column, FamilyParameters
from ivbma_jax.numerics.location_scale import Cells, LocationScale


@with_released_names
@dataclass(frozen=True)
class Censored(Bounded):
    """The family of a Tobit response: a value at a bound stands for a latent one at or beyond it.

    Pass it in `families=`. The texts "tobit" (censored below at 0) and "censored:LOWER:UPPER" name the same family.
    Coefficients are on the scale of the latent, uncensored response.

    Args:
        lower: the bound from below, or None or -inf if there is none.
        upper: the bound from above, or None or inf if there is none.

    Raises:
        InputError: if a bound is no number, there is no bound, or `lower` is not below `upper`.

    Example:
        ```python
        ivb.fit("hours ~ age + [wage ~ distance]", data, families={"hours": ivb.Censored(lower=0, upper=60)})
        ```
    """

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
        """Read the family from its spelling.

        Args:
            text: "tobit", "censored:LOWER" or "censored:LOWER:UPPER". A bound may be left empty.

        Returns:
            The family, or None if the text names another.

        Raises:
            InputError: if the bounds are not numbers in order.
        """
        name, *bounds = text.split(":")
        if name == "tobit" and not bounds:
            return cls(lower=0)
        if name in ("tobit", "censored") and 1 <= len(bounds) <= 2:
            return cls(*(bound or None for bound in bounds))  # type: ignore[arg-type]
        return None

    @property
    def text(self) -> str:
        """The spelling that `parse` takes back."""
        return f"censored:{self.lower!r}:{self.upper!r}"

    @property
    def description(self) -> str:  # type: ignore[override]
        """Plain words for a reader, such as "censored below at 0"."""
        sides = (("below", self.lower), ("above", self.upper))
        return "censored " + " and ".join(f"{side} at {bound:g}" for side, bound in sides if math.isfinite(bound))

    def check(self, values: Values, name: str) -> None:
        """Check that the family suits a column.

        Args:
            values: the observed values.
            name: the column's name, for the error message.

        Raises:
            InputError: if a value is outside the bounds, or every value is censored.
        """
        if not self.produces(values).all():
            raise InputError(
                f"{name!r} runs from {values.min():g} to {values.max():g}, outside its censoring bounds. "
                "Correct the bounds, or set such values to them."
            )
        if np.isin(values, (self.lower, self.upper)).all():
            raise InputError(f"Every value of {name!r} is censored. Recode it as 0 and 1, and use 'probit'.")

    def bounds(self, observed: Column) -> tuple[Column, Column]:
        """Say where each observed value puts its latent one.

        Args:
            observed: the observed values, in NumPy or JAX.

        Returns:
            Each row's bound, and whether the latent value is above it (1), below it (-1) or at it (0).
        """
        above = (observed >= self.upper).astype(observed.dtype)
        below = (observed <= self.lower).astype(observed.dtype)
        return observed.clip(self.lower, self.upper), above - below

    def produces(self, values: Values) -> Bool[np.ndarray, " rows"]:
        """Tell which values can be observed.

        Args:
            values: any numbers.

        Returns:
            Whether each lies within the bounds.
        """
        return (self.lower <= values) & (values <= self.upper)

    def observe(self, latent: Cells, parameters: FamilyParameters, random: np.random.Generator) -> Cells:
        """Censor some latent values.

        Args:
            latent: the latent values.
            parameters: not used, since this family has none.
            random: not used, since censoring is not random.

        Returns:
            The values, clipped to the bounds.
        """
        return latent.clip(self.lower, self.upper)

    def mean(self, distribution: LocationScale, parameters: FamilyParameters) -> Cells:
        """Compute the mean of the censored value.

        Args:
            distribution: the normal or t distribution of the latent value.
            parameters: not used, since this family has none.

        Returns:
            The mean, for each draw, component and row.
        """
        near = distribution.location.clip(self.lower, self.upper)
        return near + distribution.clipped_moment(self.lower, self.upper, 1, near)

    def slope(self, distribution: LocationScale, parameters: FamilyParameters) -> Cells:
        """Compute the derivative of `mean` in the latent value's location.

        Args:
            distribution: the normal or t distribution of the latent value.
            parameters: not used, since this family has none.

        Returns:
            That derivative, which is the probability of not being censored.
        """
        return distribution.below(self.upper) - distribution.below(self.lower)

    def variance(self, distribution: LocationScale, parameters: FamilyParameters) -> Cells:
        """Compute the variance of the censored value.

        Args:
            distribution: the normal or t distribution of the latent value.
            parameters: not used, since this family has none.

        Returns:
            The variance, for each draw, component and row.
        """
        return distribution.clipped_moment(self.lower, self.upper, 2, self.mean(distribution, parameters))
