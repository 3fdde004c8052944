"""The options that fix a run's draws, checked once."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from ..data.dataset import Dataset
from ..errors import InputError, nearest
from ..model.likelihood import Censored, family_text
from ..model.model import Model
from ..model.prior import Prior, as_prior
from .chains import Chains, Schedule
from .precision import check_precision

MOST_ITERATIONS = 2**31 - 2  # they are counted in 32 bits
_MOST_CHAINS = 100_000


@dataclass(frozen=True)
class Settings:
    """With the data, these determine every draw. docs/api.md describes each."""

    prior: Prior = dataclasses.field(default_factory=Prior)
    average: bool = True
    kernel: str = "scan"
    families: Mapping[str, Any] | None = None
    errors: str = "normal"
    components: int = 20
    chains: int = 8
    warmup: int = 500
    thin: int = 1
    seed: int = 0
    dtype: str = "float64"
    batch: int | None = None

    @classmethod
    def parse(cls, **options: Any) -> "Settings":
        known = [field.name for field in dataclasses.fields(cls)]
        for name in options.keys() - known:
            raise InputError(
                f"There is no option {name!r}. {nearest(name, [*known, 'draws', 'progress', 'target_ess'])}"
            )
        limits = {
            "chains": (1, _MOST_CHAINS),
            "warmup": (0, MOST_ITERATIONS),
            "thin": (1, MOST_ITERATIONS),
            "seed": (0, 2**64),
        }
        if options.get("batch") is not None:
            limits["batch"] = (1, _MOST_CHAINS)
        options |= {name: whole_number(name, options[name], *limits[name]) for name in limits.keys() & options}
        try:
            dtype = np.dtype(options.get("dtype", "float64")).name
        except TypeError:
            dtype = ""
        if dtype not in ("float64", "float32"):
            raise InputError(f"dtype must be 'float64' or 'float32', not {options['dtype']!r}.")
        prior = Prior(**as_prior(options.get("prior", "default")).to_dict())  # with plain numbers
        options.update(prior=prior, dtype=dtype)
        return cls(**options)

    @property
    def schedule(self) -> Schedule:
        return Schedule(self.warmup, self.thin)

    def replace(self, **changes: Any) -> "Settings":
        return Settings.parse(**vars(self) | changes)

    def model(self, data: Dataset) -> Model:
        """The model in doubles, checked for sampling in `dtype`."""
        likelihood: dict[str, Any] = {
            "families": self.families,
            "errors": self.errors,
            "components": self.components,
        }
        model = Model.from_dataset(data, prior=self.prior, average=self.average, kernel=self.kernel, **likelihood)
        check_precision(model, np.dtype(self.dtype))
        return model

    def start(self, models: Sequence[Model]) -> Chains:
        cast = [model if model.dtype == self.dtype else model.astype(self.dtype) for model in models]
        return Chains(cast, self.chains, self.seed, self.schedule, self.batch)

    def to_dict(self) -> dict[str, Any]:
        families = self.families and {
            name: family_text(family) if isinstance(family, Censored) else family
            for name, family in self.families.items()
        }
        return vars(self) | {"prior": self.prior.to_dict(), "families": families}

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> "Settings":
        return cls.parse(**{**fields, "prior": Prior(**fields["prior"])})


def whole_number(name: str, value: Any, least: int, most: int = MOST_ITERATIONS) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(value)
