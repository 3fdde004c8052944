"""The rows as a step works on them: completed by the families, and reshaped by the layers."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ivbma_jax.equations.columns import Columns
from ivbma_jax.equations.covariance import Covariance
from ivbma_jax.likelihood.sufficient_statistics import IndependentRows
from ivbma_jax.numerics.xla.rowwise import RowProducts, inner, less

Coefficients = Float[Array, "equations columns"]
ByRow = Float[Array, "equations rows"]


class Observations(eqx.Module):
    """Row i's errors are normal about `means`, with `weights[i]` times `precisions` as their precision.

    All is in working units, and a part that is None costs nothing.

    Attributes:
        responses: [y, X], with latent values where a family has them.
        gram: the design's cross-products, for as long as no layer has changed them.
        row_products: how sums over the rows are computed.
        offsets: subtracted from the responses.
        precisions: in place of Σ⁻¹.
    """

    design: Float[Array, "rows columns"]
    responses: ByRow
    gram: Float[Array, "columns columns"] | None
    row_products: RowProducts = eqx.field(static=True)
    offsets: ByRow | None = None
    weights: Float[Array, " rows"] | None = None
    means: ByRow | None = None
    precisions: Float[Array, "equations equations rows"] | None = None

    def replace(self, **changes: Any) -> "Observations":
        return dataclasses.replace(self, **changes)

    def weighted(self, weights: Float[Array, " rows"]) -> "Observations":
        return self.replace(weights=weights if self.weights is None else weights * self.weights, gram=None)

    def with_gram(self) -> "Observations":
        """With `gram` at the present weights. If no step changes those or the design, XLA takes it out of the loop."""
        return self.replace(gram=self.row_products.gram(self.design, self.row_weights))

    @property
    def row_weights(self) -> Float[Array, " #rows"]:
        return jnp.ones(1, self.design.dtype) if self.weights is None else self.weights

    def errors(self, coef: Coefficients) -> ByRow:
        """(ε, η)."""
        fit = self.row_products.fitted(self.design, coef)
        return less(less(self.responses, fit), self.offsets)

    def deviations(self, coef: Coefficients) -> ByRow:
        """The errors about their means."""
        return less(self.errors(coef), self.means)

    def row_precisions(self, covariance: Covariance) -> Float[Array, "equations equations #rows"]:
        precisions = covariance.precision()[..., None] if self.precisions is None else self.precisions
        return precisions * self.row_weights[None, None]

    def distances(self, coef: Coefficients, covariance: Covariance) -> Float[Array, " rows"]:
        """Each row's squared Mahalanobis distance."""
        deviations = self.deviations(coef)
        precisions = covariance.precision()[..., None] if self.precisions is None else self.precisions
        pulls = [inner(row, deviations) for row in precisions]
        return inner(pulls, deviations) * self.row_weights

    def products(self, vectors: Float[Array, "vectors rows"], weights: Float[Array, "*sets #rows"]) -> Array:
        """The weighted cross-products of the design followed by some vectors, in which `gram` is not recomputed."""
        return self.row_products.bordered_gram(self.design, self.gram, vectors, weights)

    def in_basis(self, coef: Coefficients, gram: Float[Array, "columns columns"], size: int) -> Columns:
        """The columns in a basis that begins with the design and then the errors at `coef`.

        Nearby coefficients then have small coordinates, so their squares lose no digits.
        """
        unit, (equations, columns) = jnp.eye(size, dtype=coef.dtype), coef.shape
        responses = unit[:, columns : columns + equations] + jnp.pad(coef.T, ((0, size - columns), (0, 0)))
        return Columns(unit[:, :columns], responses, gram, jnp.asarray(len(self.design), coef.dtype))

    def reduce(self, coef: Coefficients) -> IndependentRows:
        """The cross-products, after which the kernel never reads a row."""
        metric, columns = self.products(self.errors(coef), self.row_weights), coef.shape[1]
        return IndependentRows(self.in_basis(coef, metric[:columns, :columns], len(metric)), metric)
