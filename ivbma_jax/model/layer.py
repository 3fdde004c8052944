"""What a layer is: something that changes the errors of all the equations at once."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..data.dataset import Dataset
from .columns import Units
from .covariance import ErrorPrior
from .evidence import Evidence
from .family import Family
from .layout import Layout
from .observations import Observations
from .parameters import Parameters
from .prior import Prior
from .slab import Slab
from .space import ModelSpace
from .state import State

Draws = Mapping[str, np.ndarray]


class Context(NamedTuple):
    """What a layer may read of its model. `units` follow a probit equation's working scale.

    `error_mean` is known to `store` alone.
    """

    layout: Layout
    units: Units
    slab: Slab
    error_prior: ErrorPrior
    lock_step: bool
    error_mean: Float[Array, " equations"] | None = None


class Work(NamedTuple):
    """What a layer is handed and hands on, in working units. `own` is whatever it keeps for itself."""

    observations: Observations
    parameters: Parameters
    own: Any = None


class Components(NamedTuple):
    """Under each draw, the errors of a row of weight 1 as a mixture of normals or, given `df`, of t's."""

    weights: Float[np.ndarray, "draws components"]
    means: Float[np.ndarray, "draws components equations"]
    covs: Float[np.ndarray, "draws components equations equations"]
    df: Float[np.ndarray, " draws"] | None = None


class Layer(eqx.Module):
    """Subclass `DataLayer` or `ErrorModel` in a file of its own, and import that file in `layers/__init__.py`.

    A step calls each layer's `apply`, then each one's `update`, and after the kernel each one's `store`. Every
    default does nothing. Loops in lock step must have fixed trip counts; otherwise there must be no scatter.

    Attributes:
        needs_rows: false if the data's triangular factor is enough.
        absorbs: whether it gives the errors means of its own, in place of an intercept.
        fixes_covariance: whether its evidence is a set of estimates with a given covariance, so that ξ and Σ₂₂ are
            no parameters.
        parameters: the axes of what `record` keeps for ArviZ's posterior group; `statistics`, for its sample_stats.
    """

    needs_rows: ClassVar[bool] = True
    absorbs: ClassVar[bool] = False
    fixes_covariance: ClassVar[bool] = False
    parameters: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    statistics: ClassVar[Mapping[str, tuple[str, ...]]] = {}

    def check(self, prior: Prior, layout: Layout, families: tuple[Family, ...], absorbs: bool) -> None:
        """Refuse, by name and with the reason, what this layer cannot be combined with."""

    def adapt(self, slab: Slab, space: ModelSpace, prior: Prior) -> tuple[Slab, ModelSpace]:
        """The priors, where the numbers that suit rows do not suit this layer."""
        return slab, space

    def padded(self, extra: int) -> Self:
        """The layer for a design with this many more columns, all of zeros."""
        return self

    def start(self, work: Work, context: Context) -> Work:
        """Set `own` for a new chain."""
        return work

    def apply(self, work: Work, state: State, context: Context) -> Work:
        """Read `own` from a state, and change the observations as it says."""
        return work

    def update(self, key: PRNGKeyArray, work: Work, context: Context) -> Work:
        """Draw `own`, and anything that lasts for one step, given all else."""
        return work

    def reduce(self, work: Work, context: Context) -> Evidence | None:
        """The evidence for the kernel, if the rows' plain cross-products are not it."""
        return None

    def store(self, work: Work, context: Context) -> tuple[Parameters, dict[str, Any]]:
        """The parameters to report, and this layer's fields of the `State`."""
        return work.parameters, {}

    def log_prior(self, work: Work, context: Context) -> Float[Array, ""] | float:
        """Of this layer's fields of the state, in the data's units."""
        return 0.0

    def log_likelihood(self, work: Work, context: Context) -> Float[Array, ""] | None:
        """Up to a constant, if it is not that of the rows."""
        return None

    def scale_prior(self, work: Work) -> tuple[Float[Array, " equations"] | float, Float[Array, " equations"] | float]:
        """(a, b), where scaling an equation of `own` by c multiplies its prior mass by cᵃ exp(-b / 2c²)."""
        return 0.0, 0.0

    def record(self, state: State) -> dict[str, Array]:
        """What is kept of each draw."""
        return {}

    def monitored(self, draws: Draws) -> dict[str, np.ndarray]:
        """What the verdict on convergence should judge, under labels for a reader."""
        return {}

    def notes(self, layout: Layout, families: tuple[Family, ...]) -> list[str]:
        """What a user may not expect of this layer."""
        return []

    def doubts(self, draws: Draws) -> list[str]:
        """Signs in the draws that this layer does not suit the data."""
        return []


class DataLayer(Layer):
    """A layer that a data set brings with it."""

    known: ClassVar[list[type["DataLayer"]]] = []

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        DataLayer.known.append(cls)

    @classmethod
    @abstractmethod
    def of(cls, data: Dataset, units: Units, families: tuple[Family, ...], reads_rows: bool) -> Self | None:
        """The layer for these data, if they need one. Unless the rows are read, the reduction already holds much."""


class ErrorModel(Layer):
    """The distribution of the errors. Every model has one, which `errors=` names."""

    name: ClassVar[str]
    known: ClassVar[dict[str, type["ErrorModel"]]] = {}

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        ErrorModel.known[cls.name] = cls

    @classmethod
    def sized(cls, components: int) -> Self:
        """The error model, given the option `components`."""
        return cls()

    def describe(self, draws: Draws) -> str:
        """Plain words for a reader."""
        return f"{self.name} errors"

    def mean(self, work: Work) -> Float[Array, " equations"] | None:
        """The errors' mean, if it is not zero. `store` reports it in the intercepts or the fixed effects."""
        return None

    def components(self, draws: Draws) -> Components:
        """The errors' distribution under some pooled draws."""
        covs = draws["error_cov"][:, None]
        return Components(np.ones(covs.shape[:2]), np.zeros(covs.shape[:3]), covs)

    def log_kernel(self, work: Work) -> Float[Array, ""]:
        """The rows' log density, less the constant of a normal one with their covariances."""
        return -work.observations.distances(work.parameters.coef, work.parameters.covariance).sum() / 2
