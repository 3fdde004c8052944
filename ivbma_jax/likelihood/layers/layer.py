"""What a layer is: something that changes the errors of all the equations at once.

To add one, subclass `DataLayer` or `ErrorModel` in a file of its own, and list it in `table.py`. Every method has a
default that does nothing, so a layer writes only those that it needs.
"""

from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from ivbma_jax.data.dataset import Dataset
from ivbma_jax.equations.layout import Layout
from ivbma_jax.equations.parameters import Parameters
from ivbma_jax.equations.units import Units
from ivbma_jax.likelihood.families.base.family import Family
from ivbma_jax.likelihood.layers.reporting import ErrorDistribution, LayerReport
from ivbma_jax.likelihood.observations import Observations
from ivbma_jax.likelihood.sufficient_statistics import SufficientStatistics
from ivbma_jax.prior.errors import ErrorPrior
from ivbma_jax.prior.models.space import ModelSpace
from ivbma_jax.prior.prior import Prior
from ivbma_jax.prior.slab import Slab

ByEquation = Float[Array, " equations"]


class Context(NamedTuple):
    """What a layer may read of its model.

    Attributes:
        units: with each probit equation at the scale on which the sampler works.
        error_mean: the error model's `mean`. It is known to `store` alone.
    """

    layout: Layout
    units: Units
    slab: Slab
    error_prior: ErrorPrior
    error_mean: ByEquation | None = None


class Work(NamedTuple):
    """What a layer is handed and hands on, in standardised units.

    Attributes:
        layer_state: whatever the layer keeps for itself during a step.
    """

    observations: Observations
    parameters: Parameters
    layer_state: Any = None


class LayerSampler(eqx.Module):
    """What the sampler needs of a layer.

    A step calls each layer's `apply`, then each one's `update`, then `reduce`, and after the kernel each one's `store`.
    These run under `jit` and `vmap`, so loops must have fixed trip counts, and there must be no scatter.

    Attributes:
        state_name: the name under which a `State` holds what `store` returns. None if the layer keeps nothing.
        needs_rows: false if the data's triangular factor is enough.
        absorbs: whether it gives the errors means of its own, in place of an intercept.
        fixes_covariance: whether its sufficient statistics are estimates with a given covariance, so that ξ and Σ₂₂
            are no parameters.
    """

    state_name: ClassVar[str | None] = None
    needs_rows: ClassVar[bool] = True
    absorbs: ClassVar[bool] = False
    fixes_covariance: ClassVar[bool] = False

    def start(self, work: Work, context: Context) -> Work:
        """Set `layer_state` for a new chain."""
        return work

    def apply(self, work: Work, stored: Any, context: Context) -> Work:
        """Set `layer_state` from what `store` last returned, and change the observations as it says."""
        return work

    def update(self, key: PRNGKeyArray, work: Work, context: Context) -> Work:
        """Draw `layer_state`, and anything that lasts for one step, from their conditional posterior."""
        return work

    def reduce(self, work: Work, context: Context) -> SufficientStatistics | None:
        """Return the statistics for the kernel, or None if they are the rows' plain cross-products."""
        return None

    def store(self, work: Work, context: Context) -> tuple[Parameters, Any]:
        """Return the parameters to report, and a PyTree in the data's units for the `State` to hold."""
        return work.parameters, None


class LayerDensity(eqx.Module):
    """A layer's terms of the joint density, for `log_density` and for the move that rescales a probit."""

    def log_prior(self, work: Work, context: Context) -> Float[Array, ""] | float:
        """Return the log prior density of what the layer stores, in the data's units."""
        return 0.0

    def log_likelihood(self, work: Work, context: Context) -> Float[Array, ""] | None:
        """Return the log likelihood up to a constant, or None if it is that of the rows."""
        return None

    def scale_prior(self, work: Work) -> tuple[ByEquation | float, ByEquation | float]:
        """Return (a, b), where scaling an equation of `layer_state` by c multiplies its prior by cᵃ exp(-b / 2c²)."""
        return 0.0, 0.0


class Layer(LayerSampler, LayerDensity, LayerReport):
    """A whole layer: its sampler, its density and its report, and what it does while a model is built."""

    def check(self, prior: Prior, layout: Layout, families: tuple[Family, ...], absorbs: bool) -> None:
        """Raise an `InputError`, with the reason, for what this layer cannot be combined with."""

    def adapt(self, slab: Slab, space: ModelSpace, prior: Prior) -> tuple[Slab, ModelSpace]:
        """Change the priors where the numbers that suit rows do not suit this layer."""
        return slab, space

    def padded(self, extra: int) -> Self:
        """Return the layer for a design with this many more columns, all of zeros."""
        return self


class DataLayer(Layer):
    """A layer that a data set brings with it, such as weights or clusters."""

    @classmethod
    @abstractmethod
    def of(cls, data: Dataset, units: Units, families: tuple[Family, ...], reads_rows: bool) -> Self | None:
        """Make the layer for these data, or return None if they need none.

        Unless a step `reads_rows`, weights and fixed effects are already in the data's cross-products.
        """


class ErrorModel(Layer, ErrorDistribution):
    """The distribution of the errors. Every model has one, which `errors=` names."""

    @classmethod
    def sized(cls, components: int) -> Self:
        """Make the error model, given the option `components`."""
        return cls()

    def mean(self, work: Work) -> ByEquation | None:
        """Return the errors' mean, if it is not zero. `store` reports it in the intercepts or the fixed effects."""
        return None

    def log_kernel(self, work: Work) -> Float[Array, ""]:
        """Return the rows' log density, less the constant of a normal one with their covariances."""
        return -work.observations.distances(work.parameters.coef, work.parameters.covariance).sum() / 2
