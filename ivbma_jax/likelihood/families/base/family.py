"""What a family is: how one observed response relates to its Gaussian latent value."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Self

import numpy as np
from jaxtyping import Bool, Float

from ivbma_jax.errors import InputError
from ivbma_jax.likelihood.families.base.prediction import ObservedDistribution, Values
from ivbma_jax.likelihood.families.base.sampling import Column, LatentSampler


class Family(LatentSampler, ObservedDistribution):
    """A whole family: its sampler, its predictive distribution, and here its name and its checks of the data.

    To add one, subclass this as a frozen dataclass in a file of its own, and list it in `table.py`. Most families can
    start from `Bounded`, `Confined` or `Linked`, which supply the sampler.

    Attributes:
        name: how `families=` spells it.
        usage: how an error message lists it, if there is more to say than the name.
        description: plain words for a reader.
        is_choice: whether several equations with this family make up one response, and so share their scale.
        takes_exposure: whether the logarithm of `exposure=` is added to its latent value.
        needs_thin_tails: whether the observed mean is infinite unless the latent value is normal.
        mean_of: what that mean is called, before the response's name.
        parameter: the name under which its parameters are recorded, if it has any.
    """

    name: ClassVar[str]
    usage: ClassVar[str | None] = None
    description: ClassVar[str]
    is_choice: ClassVar[bool] = False
    takes_exposure: ClassVar[bool] = False
    needs_thin_tails: ClassVar[bool] = False
    mean_of: ClassVar[str] = "the observed"
    parameter: ClassVar[str | None] = None

    @classmethod
    def parse(cls, text: str) -> Self | None:
        """Return the family that this text names, or None if it is not of this kind."""
        return cls() if text == cls.name else None

    @property
    def text(self) -> str:
        """The spelling that `parse` takes back, for the command line and saved fits."""
        return self.name

    @property
    def offset(self) -> str | None:
        """A control that is added to the latent value before the family sees it."""
        return None

    def suited_to(self, observed: Column) -> Self:
        """Return the family with whatever it must take from the data to know its shapes, such as its categories."""
        return self

    def recorded_as(self, equation: int) -> str | None:
        """Name the family's parameters among the draws. In any equation but the first, the name has its position."""
        return f"{self.parameter}_{equation}" if self.parameter and equation else self.parameter

    def parameter_labels(self, count: int) -> list[str]:
        """Label each of the family's parameters, of which there are so many, for a reader."""
        return [str(self.parameter)] if count == 1 else [f"{self.parameter}[{index}]" for index in range(count)]

    @abstractmethod
    def produces(self, values: Values) -> Bool[np.ndarray, " rows"]:
        """Tell whether each value can be observed."""

    @abstractmethod
    def check(self, values: Values, name: str) -> None:
        """Raise an `InputError` for a column that the family cannot produce, or that leaves it nothing to learn."""

    def check_together(self, columns: Float[np.ndarray, "rows choice"], names: Sequence[str]) -> None:
        """Raise an `InputError` for columns that are not the categories of one response."""

    def refuse_others(self, values: Values, name: str, wanted: str) -> None:
        """Raise an `InputError` that names the first value which `produces` rejects, if there is one."""
        if (others := values[~self.produces(values)]).size:
            raise InputError(
                f"{name!r} holds {others[0]:.10g}, and the family {self.name!r} takes {wanted}. "
                "Correct such values, or choose another family."
            )

    def notes(self, values: Values, name: str) -> list[str]:
        """List what a user may not expect of how these values are fitted."""
        return []
