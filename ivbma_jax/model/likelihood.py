"""How the observed responses relate to Gaussian errors."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ..errors import InputError, nearest
from .layout import Layout

ERRORS = ("normal", "t", "mixture")

# The priors of the error models' own parameters, in working units. docs/likelihoods.md states them.
T_DF_GRID = np.geomspace(1, 100, 48)
T_DF_LOG_PRIOR = 2 * np.log(T_DF_GRID) - 0.1 * T_DF_GRID  # Gamma(2, rate 0.1), on a logarithmic grid
CONCENTRATION_GRID = np.geomspace(0.02, 5, 24)
CONCENTRATION_LOG_PRIOR = np.log(CONCENTRATION_GRID) - 2 * CONCENTRATION_GRID  # Exponential(rate 2), likewise
MEAN_PRECISION = 0.05  # a component's mean is N(0, Σ / MEAN_PRECISION)


@dataclass(frozen=True)
class Censored:
    """A Tobit response: a value at a bound stands for a latent one at or beyond it."""

    lower: float = -math.inf
    upper: float = math.inf

    def __post_init__(self) -> None:
        for side, default in (("lower", -math.inf), ("upper", math.inf)):
            value = getattr(self, side)
            try:
                object.__setattr__(self, side, default if value is None else float(value))
            except (TypeError, ValueError):
                raise InputError(f"A censoring bound must be a number, not {value!r}.") from None
        if not self.lower < self.upper or (self.lower, self.upper) == (-math.inf, math.inf):
            raise InputError("A censored response needs a lower bound, an upper bound, or both in that order.")


Family = str | Censored


@dataclass(frozen=True)
class Likelihood:
    """Each equation's family ("gaussian", "probit" or a `Censored`), and the errors' distribution."""

    families: tuple[Family, ...]
    errors: str = "normal"
    components: int = 20

    @classmethod
    def parse(cls, layout: Layout, families: Mapping[str, Any] | None, errors: str, components: int) -> "Likelihood":
        if families is not None and not isinstance(families, Mapping):
            raise InputError(f"families maps a response to its family, as in {{'y': 'probit'}}; got {families!r}.")
        if not isinstance(errors, str) or errors not in ERRORS:
            raise InputError(f"There is no errors={errors!r}. {nearest(str(errors), ERRORS)}")
        if not isinstance(components, int) or not 2 <= components <= 200:
            raise InputError(f"components must be a whole number from 2 to 200, not {components!r}.")
        parsed = cls(tuple(map(_family, layout.by_equation(families, "gaussian", "families"))), errors, components)
        if parsed.has_latent and errors != "normal":
            raise InputError(f"errors={errors!r} is not supported with probit or censored families. Drop one.")
        return parsed

    def check(self, responses: Float[np.ndarray, "rows equations"], layout: Layout) -> None:
        """Refuse observed responses that their family cannot produce, or that leave it nothing to learn."""
        for name, family, values in zip(layout.equations, self.families, responses.T, strict=True):
            if family == "probit" and set(np.unique(values)) != {0, 1}:
                raise InputError(f"The probit response {name!r} must hold both 0 and 1, and nothing else. Recode it.")
            if isinstance(family, Censored):
                if values.min() < family.lower or values.max() > family.upper:
                    raise InputError(
                        f"{name!r} runs from {values.min():g} to {values.max():g}, outside its censoring bounds. "
                        "Correct the bounds, or set such values to them."
                    )
                if np.isin(values, (family.lower, family.upper)).all():
                    raise InputError(f"Every value of {name!r} is censored. Recode it as 0 and 1, and use 'probit'.")

    @property
    def is_latent(self) -> Bool[np.ndarray, " equations"]:
        return np.array([family != "gaussian" for family in self.families])

    @property
    def has_latent(self) -> bool:
        return bool(self.is_latent.any())

    @property
    def needs_rows(self) -> bool:
        """Whether a step reads every row, so that the triangular factor is not enough."""
        return self.has_latent or self.errors != "normal"

    @property
    def probit(self) -> Bool[np.ndarray, " equations"]:
        return np.array([family == "probit" for family in self.families])


def family_text(family: Family) -> str:
    """The spelling that `families=` and the command line take back."""
    return family if isinstance(family, str) else f"censored:{family.lower!r}:{family.upper!r}"


def _family(family: Any) -> Family:
    if isinstance(family, Censored) or (isinstance(family, str) and family in ("gaussian", "probit")):
        return family
    if isinstance(family, str):
        name, *bounds = family.split(":")
        if name == "tobit" and not bounds:
            return Censored(lower=0)
        if name in ("tobit", "censored") and 1 <= len(bounds) <= 2:
            return Censored(*(bound or None for bound in bounds))  # type: ignore[arg-type]
    raise InputError(
        f"There is no family {family!r}. Use 'probit', 'tobit' (censored below at 0), "
        "'censored:LOWER:UPPER' or ivb.Censored(lower, upper)."
    )
