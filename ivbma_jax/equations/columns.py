"""The data in standardised units, where every column has unit spread."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from ivbma_jax.numerics.arrays import namespace
from ivbma_jax.numerics.xla.products import times_each


class Columns(eqx.Module):
    """The design and the responses: the rows themselves, or any matrix with the same cross-products.

    Attributes:
        design: [X, intercept, W, Z].
        responses: [y, X], or their latent values.
        gram: `design.T @ design`.
        count: the number of observations.
    """

    design: Float[Array, "rows columns"]
    responses: Float[Array, "rows equations"]
    gram: Float[Array, "columns columns"]
    count: Float[Array, ""]

    @classmethod
    def split(cls, matrix: Float[Array, "rows width"], count: Any, endogenous: int, outcomes: int) -> "Columns":
        """Part the matrix [X, intercept, W, Z, y] into the design and the responses."""
        xp = namespace(matrix)
        design = matrix[:, :-outcomes]
        responses = xp.concatenate([matrix[:, -outcomes:], matrix[:, :endogenous]], axis=1)
        return cls(design, responses, design.T @ design, xp.asarray(count, matrix.dtype))

    def errors(self, coef: Float[Array, "equations columns"]) -> Float[Array, "equations rows"]:
        """Compute each equation's response less its fit."""
        return self.responses.T - times_each(self.design, coef)
