"""What a family is: how one observed response relates to its Gaussian latent value."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..errors import InputError
from . import special
from .bell import Bell, Cells, Nodes

Column = Float[Array, " rows"]
Values = Float[np.ndarray, " rows"]
Own = Any  # a family's own parameters along the first axis, or None if it has none

NODES = 32  # of a family's quadrature over its latent value
_OWN_PRIOR_SD = 1.5  # of the logarithm of each increment of a family's own parameters


class Gauss(NamedTuple):
    """The latent values' normal distribution before the observed ones are seen."""

    mean: Column
    sd: Float[Array, " #rows"]

    def log_ratio(self, value: Column, other: "Gauss", other_value: Column) -> Column:
        """The other's density at its value, over this one's at this."""
        squares = ((value - self.mean) / self.sd) ** 2 - ((other_value - other.mean) / other.sd) ** 2
        return squares / 2 + special.log(self.sd / other.sd)


class Proposal(NamedTuple):
    """A move of a family's own parameters, with the latent values that go with them.

    Attributes:
        log_ratio: its Metropolis ratio but for the priors, in the logarithms of the parameters' increments.
    """

    own: Own
    log_ratio: Float[Array, ""]
    latent: Column


class Family(ABC):
    """Subclass this as a frozen dataclass in a file of its own, and import that file in `families/__init__.py`.

    A family works on one column, in the data's units or, if those leave it open, at the sampler's scale. It never
    sees the other equations, the design or a layer. The sampler calls its JAX methods. Prediction calls the NumPy
    ones, from `produces` on, with a `Bell` for the latent value's distribution.

    It may have parameters of its own, which rise from zero: `guess` gives their prior and `propose` moves them.

    Attributes:
        name: how `families=` spells it, and `usage` how an error message does, if there is more to say.
        description: plain words for a reader.
        is_latent: false if the response is observed as it is.
        has_free_scale: whether the data leave the latent scale open, so that its error variance is reported as 1.
        has_link: whether the observed value is random given the latent one, which is on a scale of its own.
        is_choice: whether several equations with this family make up one response, and so share their scale.
        takes_exposure: whether the logarithm of `exposure=` is added to its latent value.
        needs_thin_tails: whether the observed mean is infinite unless the latent value is normal.
        mean_of: what that mean is called, before the response's name.
        parameter: the name under which its own parameters are recorded, if it has any.
    """

    name: ClassVar[str]
    usage: ClassVar[str | None] = None
    description: ClassVar[str]
    is_latent: ClassVar[bool] = True
    has_free_scale: ClassVar[bool] = False
    has_link: ClassVar[bool] = False
    is_choice: ClassVar[bool] = False
    takes_exposure: ClassVar[bool] = False
    needs_thin_tails: ClassVar[bool] = False
    mean_of: ClassVar[str] = "the observed"
    parameter: ClassVar[str | None] = None

    _known: ClassVar[list[type["Family"]]] = []

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            Family._known.append(cls)

    @staticmethod
    def named(given: Any) -> "Family":
        """The family that an entry of `families=` stands for."""
        if isinstance(given, Family):
            return given
        for kind in Family._known:
            if isinstance(given, str) and (family := kind.parse(given)) is not None:
                return family
        usages = ", ".join(kind.usage or repr(kind.name) for kind in Family._known)
        raise InputError(f"There is no family {given!r}. Use {usages}.")

    @classmethod
    def parse(cls, text: str) -> Self | None:
        """The family that this text names, if it is one of this kind."""
        return cls() if text == cls.name else None

    @property
    def text(self) -> str:
        """The spelling that `parse` takes back, for the command line and saved fits."""
        return self.name

    @property
    def offset(self) -> str | None:
        """A control that is added to the latent value before the family sees it."""
        return None

    def threshold(self, observed: Column, rivals: Sequence[Column], latent: Sequence[Column]) -> Column:
        """What a choice's latent value is measured from, given its rivals' observed and latent values."""
        return jnp.zeros_like(observed)

    def suited_to(self, observed: Column) -> Self:
        """The family, with what it must take from the data to know its shapes."""
        return self

    def recorded_as(self, equation: int) -> str | None:
        """The name of its parameters among the draws. Any equation's but the first carries its position."""
        return f"{self.parameter}_{equation}" if self.parameter and equation else self.parameter

    @abstractmethod
    def check(self, values: Values, name: str) -> None:
        """Refuse a column that the family cannot produce, or that leaves it nothing to learn."""

    def check_together(self, columns: Float[np.ndarray, "rows choice"], names: Sequence[str]) -> None:  # noqa: B027
        """Refuse columns that make no choice."""

    def refuse_others(self, values: Values, name: str, wanted: str) -> None:
        """The usual `check`, which names the first value that `produces` rejects."""
        if (others := values[~self.produces(values)]).size:
            raise InputError(
                f"{name!r} holds {others[0]:.10g}, and the family {self.name!r} takes {wanted}. "
                "Correct such values, or choose another family."
            )

    def notes(self, values: Values, name: str) -> list[str]:
        """What a user may not expect of how these values are fitted."""
        return []

    def guess(self, observed: Column, weight: float) -> Own:
        """Its parameters' start and prior median, given the rows' mean weight. It takes NumPy's arrays too."""
        return None

    def propose(
        self, key: PRNGKeyArray, observed: Column, latent: Column, mean: Column, sd: Column, own: Own
    ) -> Proposal | None:
        """A move that comes before `impute`, with the same arguments."""
        return None

    @abstractmethod
    def start(self, observed: Column, own: Own) -> Column:
        """Any latent values that the observed ones allow."""

    @abstractmethod
    def impute(self, key: PRNGKeyArray, observed: Column, latent: Column, mean: Column, sd: Column, own: Own) -> Column:
        """Draw the latent values, which are N(mean, sd²) before the observed ones are seen."""

    def moments(self, observed: Column, normal: Gauss, own: Own) -> tuple[Column, Column]:
        """Roughly the latent values' mean and variance, once the observed ones are seen. They only guide a move."""
        return normal.mean, normal.sd**2

    def transport(self, observed: Column, latent: Column, old: Gauss, new: Gauss, own: Own) -> tuple[Column, Column]:
        """Map latent values that suit one normal to values that suit another, in a way that swapping the two undoes.

        Also returns each row's log ratio of joint densities, with the map's Jacobian.
        """
        (mean, variance), (new_mean, new_variance) = (self.moments(observed, normal, own) for normal in (old, new))
        stretch = jnp.sqrt(new_variance / variance)
        moved = new_mean + (latent - mean) * stretch
        gain = self.log_probability(observed, moved, own) - self.log_probability(observed, latent, own)
        return moved, gain + old.log_ratio(latent, new, moved) + special.log(stretch)

    def complete(self, observed: Column, latent: Column) -> Column:
        """A state's latent values, with those that the data show in their place. The data may have changed."""
        return latent

    @abstractmethod
    def log_probability(self, observed: Column, latent: Column, own: Own) -> Column:
        """Of each observed value given its latent one."""

    @abstractmethod
    def produces(self, values: Values) -> Bool[np.ndarray, " rows"]:
        """Whether each value can be observed."""

    @abstractmethod
    def observe(self, latent: Cells, own: Own, random: np.random.Generator) -> Cells:
        """What is seen of latent values."""

    @abstractmethod
    def mean(self, bell: Bell, own: Own) -> Cells:
        """Of the observed value."""

    @abstractmethod
    def slope(self, bell: Bell, own: Own) -> Cells:
        """The derivative of `mean` in the location."""

    @abstractmethod
    def variance(self, bell: Bell, own: Own) -> Cells:
        """Of the observed value."""

    @abstractmethod
    def nodes(self, observed: Values, bell: Bell, own: Own, count: int) -> tuple[Nodes, Nodes]:
        """Log weights and nodes for the latent value given the observed one, whose probability they add up to."""

    def log_predictive(self, observed: Values, bell: Bell, own: Own) -> Cells:
        """The log probability, or density, of each observed value."""
        return scipy.special.logsumexp(self.nodes(observed, bell, own, NODES)[0], axis=0)


def increments(own: Own) -> Own:
    return jnp.diff(own, prepend=0)


def log_own_prior(own: Own, guess: Own) -> Float[Array, ""] | float:
    """The density of the logarithms of the increments."""
    if own is None:
        return 0.0
    z = jnp.log(increments(own) / increments(guess)) / _OWN_PRIOR_SD
    return -(z**2 + float(np.log(2 * np.pi * _OWN_PRIOR_SD**2))).sum() / 2
