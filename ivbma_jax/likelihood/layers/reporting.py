"""What the analysis and prediction need of a layer. They know a layer through these methods alone."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ivbma_jax.equations.layout import Layout
from ivbma_jax.likelihood.families.base.family import Family

Draws = Mapping[str, np.ndarray]


class Components(NamedTuple):
    """Under each draw, the errors of a row of weight 1 as a mixture of normals or, given `df`, of t's."""

    weights: Float[np.ndarray, "draws components"]
    means: Float[np.ndarray, "draws components equations"]
    covs: Float[np.ndarray, "draws components equations equations"]
    df: Float[np.ndarray, " draws"] | None = None


class LayerReport(eqx.Module):
    """What is kept of a layer's draws, and what a user is told of it.

    Attributes:
        parameters: the axes of what `record` keeps for ArviZ's posterior group. An axis that runs over the equations
            must be last, and be called "equation" or "other_equation".
        statistics: the same for the sample_stats group.
    """

    parameters: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    statistics: ClassVar[Mapping[str, tuple[str, ...]]] = {}

    def record(self, stored: Any) -> dict[str, Array]:
        """Return the arrays to keep of each draw, from what the layer has stored in the `State`."""
        return {}

    def monitored(self, draws: Draws) -> dict[str, np.ndarray]:
        """Return what the verdict on convergence should judge, under labels for a reader."""
        return {}

    def notes(self, layout: Layout, families: tuple[Family, ...]) -> list[str]:
        """List what a user may not expect of this layer."""
        return []

    def doubts(self, draws: Draws) -> list[str]:
        """List any signs in the draws that this layer does not suit the data."""
        return []


class ErrorDistribution(eqx.Module):
    """What prediction and the printout need of an error model.

    Attributes:
        name: how `errors=` spells it.
    """

    name: ClassVar[str]

    def describe(self, draws: Draws) -> str:
        """Describe the errors in plain words."""
        return f"{self.name} errors"

    def components(self, draws: Draws) -> Components:
        """Return the errors' distribution under each of some pooled draws."""
        covs = draws["error_cov"][:, None]
        return Components(np.ones(covs.shape[:2]), np.zeros(covs.shape[:3]), covs)
