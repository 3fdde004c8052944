"""Precision weights: a row's error covariance, on the latent scale if there is one, is divided by its weight."""

from typing import Any, Self

import equinox as eqx
from jaxtyping import Array, Float

from ivbma_jax.data.dataset import Dataset
from ivbma_jax.equations.layout import Layout
from ivbma_jax.equations.units import Units
from ivbma_jax.errors import InputError
from ivbma_jax.likelihood.families.base.family import Family
from ivbma_jax.likelihood.layers.layer import Context, DataLayer, Work
from ivbma_jax.numerics.arrays import is_known


class Weights(DataLayer):
    """The layer of `weights=`, where a step reads the rows.

    Attributes:
        may_be_zero: whether a weight may be zero, which marks a row as absent.
    """

    weights: Float[Array, " rows"]
    may_be_zero: bool = eqx.field(static=True, default=False)

    @classmethod
    def allowing_zeros(cls, weights: Float[Array, " rows"], layout: Layout, families: tuple[Family, ...]) -> Self:
        """Make the layer for the weights of `Model.from_arrays`, which may be traced.

        Raises:
            InputError: if a weight may be zero, and a family estimates parameters of its own from every row.
        """
        responses = zip(layout.equations, families, strict=True)
        with_parameters = [(name, family) for name, family in responses if family.parameter]
        if with_parameters and not (is_known(weights) and weights.all()):
            name, family = with_parameters[0]
            raise InputError(
                f"Weights that are zero, or traced, are not supported with the {family.name} response {name!r}: every "
                f"row informs its {str(family.parameter).replace('_', ' ')}, whatever its weight. Drop the absent "
                "rows, and pass the weights as a NumPy array."
            )
        return cls(weights, may_be_zero=not with_parameters)

    @classmethod
    def of(cls, data: Dataset, units: Units, families: tuple[Family, ...], reads_rows: bool) -> Self | None:
        if not reads_rows or data.weights is None:
            return None
        return cls(data.weights.astype(float))  # type: ignore[arg-type]

    def apply(self, work: Work, stored: Any, context: Context) -> Work:
        observations = work.observations.replace(present=self.weights != 0 if self.may_be_zero else None)
        return work._replace(observations=observations.weighted(self.weights).with_gram())
