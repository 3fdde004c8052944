"""Precision weights: a row's error covariance, on the latent scale if there is one, is divided by its weight."""

from typing import Any, Self

from jaxtyping import Array, Float

from ivbma_jax.data.dataset import Dataset
from ivbma_jax.equations.layout import Layout
from ivbma_jax.equations.units import Units
from ivbma_jax.likelihood.families.family import Family
from ivbma_jax.likelihood.layers.layer import Context, DataLayer, Work


class Weights(DataLayer):
    """The layer of `weights=`, where a step reads the rows."""

    weights: Float[Array, " rows"]

    @classmethod
    def of(cls, data: Dataset, units: Units, families: tuple[Family, ...], reads_rows: bool) -> Self | None:
        if not reads_rows or data.weights is None:
            return None
        return cls(data.weights.astype(float))  # type: ignore[arg-type]

    def apply(self, work: Work, stored: Any, context: Context) -> Work:
        return work._replace(observations=work.observations.weighted(self.weights).with_gram())

    def notes(self, layout: Layout, families: tuple[Family, ...]) -> list[str]:
        free_scales = [name for name, family in zip(layout.equations, families, strict=True) if family.has_free_scale]
        return [
            f"The weights are precisions: they make the latent error variance of {name!r} 1 / weight, so a row of "
            "greater weight is taken to be more predictable. Survey weights do not mean that. Leave those out, and "
            "control for what the sampling depended on."
            for name in layout.names.responses(free_scales)
        ]
