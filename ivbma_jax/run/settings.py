"""The options that fix a run's draws, checked once."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ivbma_jax.data.dataset import Dataset
from ivbma_jax.errors import InputError, nearest
from ivbma_jax.likelihood.likelihood import family_text
from ivbma_jax.model.model import Model
from ivbma_jax.options import FitOptions, ModelOptions, SettingsOptions, described, split, whole_number
from ivbma_jax.prior.prior import Prior, as_prior
from ivbma_jax.run.chains.chains import Chains, Schedule
from ivbma_jax.run.precision import check_precision, working_dtype

CHAINS, WARMUP = 8, 500
# From this many chains on, they share a few starts, which is what lets nested R-hat judge short ones.
MANY_CHAINS, _SHARED_STARTS = 128, 16
_LEAST_IN_GROUP = 4

_OPTIONS = described(SettingsOptions)
_Fields: Any = dataclasses.make_dataclass(
    "_Fields", [(name, Any, option.default) for name, option in _OPTIONS.items()], frozen=True
)


@dataclasses.dataclass(frozen=True)
class Settings(_Fields):
    """With the data, these determine every draw. There is a field for each of `SettingsOptions`.

    Nothing in them is shared with the caller.
    """

    def __post_init__(self) -> None:
        fields: Any = vars(self)
        fields.update({name: usual for name, usual in (("chains", CHAINS), ("warmup", WARMUP)) if fields[name] is None})
        for name, option in _OPTIONS.items():
            if isinstance(option.takes, range) and (fields[name], option.default) != (None, None):
                fields[name] = whole_number(name, fields[name], option.takes[0], option.takes[-1])
            elif isinstance(fields[name], Mapping):
                fields[name] = dict(fields[name])
        fields.update(prior=Prior(**as_prior(self.prior).to_dict()), dtype=_dtype(self.dtype))
        if self.starts is not None and self.starts < self.chains and not self.groups:
            raise InputError(
                f"{self.chains} chains cannot share {self.starts} starts: nested R-hat needs two starts or more, "
                f"with {_LEAST_IN_GROUP} chains each. Leave out starts, or raise chains."
            )

    @classmethod
    def parse(cls, **options: Any) -> "Settings":
        for name in options.keys() - _OPTIONS:
            if name in described(FitOptions):
                raise InputError(f"There is no option {name!r} here, as there is in fit. Leave it out.")
            raise InputError(f"There is no option {name!r}. {nearest(name, described(FitOptions))}")
        return cls(**options)

    @property
    def schedule(self) -> Schedule:
        return Schedule(self.warmup, self.thin)

    @property
    def groups(self) -> int | None:
        """How many starts the chains share, if they do. Chain c has start c mod that number."""
        if self.starts is None:
            return _SHARED_STARTS if self.chains >= MANY_CHAINS else None
        return self.starts if 2 <= self.starts <= self.chains // _LEAST_IN_GROUP else None

    def replace(self, **changes: Any) -> "Settings":
        """A copy with some fields changed. Another number of chains gets its usual starts."""
        return Settings.parse(**vars(self) | ({"starts": None} if "chains" in changes else {}) | changes)

    def model(self, data: Dataset) -> Model:
        """The model in doubles, checked for sampling in them."""
        model = Model.from_dataset(data, **split(vars(self), ModelOptions)[0])
        check_precision(model, self.prior)
        return model

    def suited_to(self, models: Sequence[Model]) -> "Settings":
        """These settings, in float64 and with a warning if one of the models needs that."""
        return self.replace(dtype=working_dtype(models, self.dtype))

    def start(self, models: Sequence[Model]) -> Chains:
        return Chains(models, self.chains, self.seed, self.schedule, self.batch, self.groups, self.dtype)

    def to_dict(self) -> dict[str, Any]:
        families = self.families and {
            name: family if isinstance(family, str) else family_text(family) for name, family in self.families.items()
        }
        return vars(self) | {"prior": self.prior.to_dict(), "families": families}

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> "Settings":
        return cls.parse(**{**fields, "prior": Prior(**fields["prior"])})


def _dtype(dtype: Any) -> str:
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = ""
    if name not in ("float64", "float32"):
        raise InputError(f"dtype must be 'float64' or 'float32', not {dtype!r}.")
    return name
