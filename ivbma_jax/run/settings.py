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
    """The options that, with the data, determine every draw. A fit keeps them as `fit.settings`.

    There is a field for each of `SettingsOptions`. Nothing in them is shared with the caller.

    Attributes:
        prior: the `Prior`. A preset's name is replaced by that preset.
        average: whether to average over models.
        kernel: "scan", or "mc3" for the paper's five steps.
        families: the family of each response that is not Gaussian, or None.
        errors: "normal", "t" or "mixture".
        components: the most normals in the mixture.
        approximate: whether an outcome's family is taken through its normal estimates, even without clusters.
        chains: the number of chains.
        warmup: the iterations that each chain discards first.
        thin: one iteration in this many is kept.
        seed: the same seed gives the same draws.
        dtype: "float64" or "float32".
        batch: the chains per device and call, or None to suit the devices.
        starts: the number of starting points, or None for one a chain, and 16 among 128 chains or more.
    """

    def __post_init__(self) -> None:
        fields: Any = vars(self)
        for name, usual in (("chains", CHAINS), ("warmup", WARMUP)):
            if fields[name] is None:
                fields[name] = usual
        for name, option in _OPTIONS.items():
            is_left_open = fields[name] is None and option.default is None
            if isinstance(option.takes, range) and not is_left_open:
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
        """Make settings from a user's keywords.

        Args:
            **options: any of the fields. The others take their defaults.

        Returns:
            The settings.

        Raises:
            InputError: if there is no such option, a number is out of range, or the chains cannot share their starts.
        """
        for name in options.keys() - _OPTIONS:
            if name in described(FitOptions):
                raise InputError(f"There is no option {name!r} here, as there is in fit. Leave it out.")
            raise InputError(f"There is no option {name!r}. {nearest(name, described(FitOptions))}")
        return cls(**options)

    @property
    def schedule(self) -> Schedule:
        """The warm-up and the thinning, which say which iterations are kept."""
        return Schedule(self.warmup, self.thin)

    @property
    def groups(self) -> int | None:
        """How many starts the chains share, if they do. Chain c has start c mod that number."""
        if self.starts is None:
            return _SHARED_STARTS if self.chains >= MANY_CHAINS else None
        return self.starts if 2 <= self.starts <= self.chains // _LEAST_IN_GROUP else None

    def replace(self, **changes: Any) -> "Settings":
        """Copy the settings with some fields changed.

        Args:
            **changes: the new values, by field. New `chains` get their usual `starts`, unless those are given too.

        Returns:
            The copy.

        Raises:
            InputError: as `parse` does.
        """
        fields = dict(vars(self))
        if "chains" in changes:
            fields["starts"] = None
        return Settings.parse(**fields | changes)

    def model(self, data: Dataset) -> Model:
        """Build the model that these settings give for some data.

        Args:
            data: the data, as in `fit.data`.

        Returns:
            The model, with NumPy doubles as its leaves.

        Raises:
            InputError: if the settings do not suit the data, or even doubles would round too coarsely.
        """
        model = Model.from_dataset(data, **split(vars(self), ModelOptions)[0])
        check_precision(model, self.prior)
        return model

    def suited_to(self, models: Sequence[Model]) -> "Settings":
        """Switch to float64, with a `DataWarning`, if float32 would round too coarsely.

        Args:
            models: the models to be sampled, in doubles.

        Returns:
            The settings, with a `dtype` that suits them all.
        """
        return self.replace(dtype=working_dtype(models, self.dtype))

    def start(self, models: Sequence[Model]) -> Chains:
        """Set up the chains, without running them.

        Args:
            models: models of one shape, each of which gets `chains` chains.

        Returns:
            The chains at iteration 0.
        """
        return Chains(models, self.chains, self.seed, self.schedule, self.batch, self.groups, self.dtype)

    def to_dict(self) -> dict[str, Any]:
        """Write out every field as plain numbers, text and mappings.

        Returns:
            The fields by name, which `from_dict` takes back and JSON can hold.
        """
        families = self.families
        if families:
            families = {name: family_text(family) for name, family in families.items()}
        return vars(self) | {"prior": self.prior.to_dict(), "families": families}

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> "Settings":
        """Read settings back from what `to_dict` wrote.

        Args:
            fields: the fields by name.

        Returns:
            The settings.

        Raises:
            InputError: as `parse` does.
        """
        return cls.parse(**{**fields, "prior": Prior(**fields["prior"])})


def _dtype(dtype: Any) -> str:
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = ""
    if name not in ("float64", "float32"):
        raise InputError(f"dtype must be 'float64' or 'float32', not {dtype!r}.")
    return name
