"""The rows as a step works on them: completed by the families, and reshaped by the layers."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .columns import Columns
from .covariance import Covariance
from .evidence import Independent
from .tall import cross_products, fitted, inner, less, weighted_gram

Coefficients = Float[Array, "equations columns"]
ByRow = Float[Array, "equations rows"]


class Observations(eqx.Module):
    """Row i's errors are normal about `means`, with `weights[i]` times `precisions` as their precision.

    All is in working units, and a part that is None costs nothing.

    Attributes:
        responses: [y, X], with latent values where a family has them.
        gram: the design's cross-products, for as long as no layer has changed them.
        lock_step: whether the step is on that schedule, where products over the rows are left whole.
        offsets: subtracted from the responses.
        precisions: in place of Σ⁻¹.
    """

    design: Float[Array, "rows columns"]
    responses: ByRow
    gram: Float[Array, "columns columns"] | None
    lock_step: bool = eqx.field(static=True, default=True)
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
        return self.replace(gram=self._gram(self.row_weights))

    @property
    def row_weights(self) -> Float[Array, " #rows"]:
        return jnp.ones(1, self.design.dtype) if self.weights is None else self.weights

    def errors(self, coef: Coefficients) -> ByRow:
        """(ε, η)."""
        fit = coef @ self.design.T if self.lock_step else fitted(self.design, coef)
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
        if self.gram is None and not self.lock_step:
            return weighted_gram(self.design, [vector[None] for vector in vectors], weights)
        if weights.ndim > 1:
            return lax.map(functools.partial(self.products, vectors), weights)
        gram = self._gram(weights) if self.gram is None else self.gram
        if self.lock_step:
            cross, corner = (vectors * weights[None]) @ self.design, (vectors * weights[None]) @ vectors.T
        else:
            cross, corner = cross_products(self.design, vectors, weights)
        return jnp.block([[gram, cross.T], [cross, corner]])

    def scatter(self, parts: Sequence[Float[Array, "_ rows"]], weights: Float[Array, " rows"]) -> Array:
        """The weighted cross-products of a stack of vectors alone."""
        if self.lock_step:
            return (jnp.vstack(parts) * weights[None]) @ jnp.vstack(parts).T
        return weighted_gram(parts[0][:0].T, parts, weights)

    def in_basis(self, coef: Coefficients, gram: Float[Array, "columns columns"], size: int) -> Columns:
        """The columns in a basis that begins with the design and then the errors at `coef`.

        Nearby coefficients then have small coordinates, so their squares lose no digits.
        """
        unit, (equations, columns) = jnp.eye(size, dtype=coef.dtype), coef.shape
        responses = unit[:, columns : columns + equations] + jnp.pad(coef.T, ((0, size - columns), (0, 0)))
        return Columns(unit[:, :columns], responses, gram, jnp.asarray(len(self.design), coef.dtype))

    def reduce(self, coef: Coefficients) -> Independent:
        """The cross-products, after which the kernel never reads a row."""
        metric, columns = self.products(self.errors(coef), self.row_weights), coef.shape[1]
        return Independent(self.in_basis(coef, metric[:columns, :columns], len(metric)), metric)

    def _gram(self, weights: Float[Array, " #rows"]) -> Float[Array, "columns columns"]:
        if self.lock_step:
            return self.design.T @ (self.design * weights[:, None])
        return weighted_gram(self.design, [], weights)
