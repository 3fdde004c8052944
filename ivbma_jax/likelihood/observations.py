"""The rows as a step works on them: completed by the families, and reshaped by the layers."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ivbma_jax.equations.columns import Columns
from ivbma_jax.equations.covariance import Covariance
from ivbma_jax.likelihood.sufficient_statistics import IndependentRows
from ivbma_jax.numerics.xla.rowwise import RowProducts, inner, subtract

Coefficients = Float[Array, "equations columns"]
ByRow = Float[Array, "equations rows"]


class Observations(eqx.Module):
    """The rows of one step. Row i's errors are normal about `means`, with precision `weights[i]` × `precisions`.

    All is in standardised units, and a part that is None costs nothing.

    Attributes:
        design: [X, intercept, W, Z].
        responses: [y, X], with latent values where a family has them.
        gram: the design's cross-products, for as long as no layer has changed them.
        row_products: how sums over the rows are computed.
        offsets: subtracted from the responses.
        weights: each row's precision weight.
        means: each row's mean error.
        precisions: each row's precision matrix, in place of Σ⁻¹.
        present: false for a row whose weight is zero. It must count for nothing.
    """

    design: Float[Array, "rows columns"]
    responses: ByRow
    gram: Float[Array, "columns columns"] | None
    row_products: RowProducts = eqx.field(static=True)
    offsets: ByRow | None = None
    weights: Float[Array, " rows"] | None = None
    means: ByRow | None = None
    precisions: Float[Array, "equations equations rows"] | None = None
    present: Bool[Array, " rows"] | None = None

    def replace(self, **changes: Any) -> "Observations":
        """Copy the observations with some fields changed."""
        return dataclasses.replace(self, **changes)

    def weighted(self, weights: Float[Array, " rows"]) -> "Observations":
        """Multiply each row's precision by a further weight."""
        return self.replace(weights=weights if self.weights is None else weights * self.weights, gram=None)

    def with_gram(self) -> "Observations":
        """Recompute `gram` at the present weights. If no step changes those or the design, it leaves the loop."""
        return self.replace(gram=self.row_products.gram(self.design, self.row_weights))

    @property
    def row_weights(self) -> Float[Array, " #rows"]:
        """The weights, or a single 1 if there are none."""
        return jnp.ones(1, self.design.dtype) if self.weights is None else self.weights

    @property
    def positive_weights(self) -> Float[Array, " #rows"]:
        """`row_weights` with 1 for an absent row, so that its latent values, which nothing reads, stay finite."""
        return self.row_weights if self.present is None else jnp.where(self.present, self.row_weights, 1)

    @property
    def count(self) -> Float[Array, ""]:
        """The number of rows that are present."""
        dtype = self.design.dtype
        return jnp.asarray(len(self.design), dtype) if self.present is None else self.present.sum(dtype=dtype)

    @property
    def mean_weight(self) -> Float[Array, ""]:
        """The mean weight of the rows that are present."""
        return self.row_weights.mean() if self.present is None else self.row_weights.sum() / self.count

    def where_present(self, values: Float[Array, " #rows"]) -> Float[Array, " #rows"]:
        """Put zero in the place of each absent row's value."""
        return values if self.present is None else jnp.where(self.present, values, 0)

    def errors(self, coef: Coefficients) -> ByRow:
        """Compute each row's errors (ε, η)."""
        fit = self.row_products.fitted(self.design, coef)
        return subtract(subtract(self.responses, fit), self.offsets)

    def deviations(self, coef: Coefficients) -> ByRow:
        """Compute each row's errors about their means."""
        return subtract(self.errors(coef), self.means)

    def row_precisions(self, covariance: Covariance) -> Float[Array, "equations equations #rows"]:
        """Compute the precision matrix of each row's errors."""
        precisions = covariance.precision()[..., None] if self.precisions is None else self.precisions
        return precisions * self.positive_weights[None, None]

    def distances(self, coef: Coefficients, covariance: Covariance) -> Float[Array, " rows"]:
        """Compute each row's squared Mahalanobis distance."""
        deviations = self.deviations(coef)
        precisions = covariance.precision()[..., None] if self.precisions is None else self.precisions
        scores = [inner(row, deviations) for row in precisions]
        return inner(scores, deviations) * self.row_weights

    def products(self, vectors: Float[Array, "vectors rows"], weights: Float[Array, "*sets #rows"]) -> Array:
        """Compute the weighted cross-products of the design followed by some vectors. A known `gram` is reused."""
        return self.row_products.augmented_gram(self.design, self.gram, vectors, weights)

    def in_basis(self, coef: Coefficients, gram: Float[Array, "columns columns"], size: int) -> Columns:
        """Express the columns in a basis that begins with the design and then the errors at `coef`.

        Nearby coefficients then have small coordinates, so their squares lose no digits.
        """
        equations, columns = coef.shape
        identity = jnp.eye(size, dtype=coef.dtype)
        responses = identity[:, columns : columns + equations] + jnp.pad(coef.T, ((0, size - columns), (0, 0)))
        return Columns(identity[:, :columns], responses, gram, self.count)

    def reduce(self, coef: Coefficients) -> IndependentRows:
        """Reduce the rows to their cross-products, after which the kernel never reads one."""
        columns = coef.shape[1]
        metric = self.products(self.errors(coef), self.row_weights)
        return IndependentRows(self.in_basis(coef, metric[:columns, :columns], len(metric)), metric)
