"""The sufficient statistics of published estimates whose errors are correlated, because their samples overlap.

Divide each estimate's error by its standard error, and take out the correlation between variants. A variant's errors
for the outcome and the exposures then have one correlation matrix. The overdispersion multiplies the variance that the
exposures' errors leave of the outcome's, since direct effects have nothing to do with sampling errors.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ivbma_jax.data.associations import Associations
from ivbma_jax.equations.covariance import Covariance
from ivbma_jax.likelihood.layers.separate_samples import SeparateSamples, Variants
from ivbma_jax.likelihood.sufficient_statistics import Errors, Loadings, Outcome, Vectors
from ivbma_jax.numerics.xla.indexing import put, take
from ivbma_jax.numerics.xla.products import dot

Coefficients = Float[Array, "equations columns"]
Vector = Float[Array, " variants"]


class OverlappingSamples(SeparateSamples):
    """Statistics whose equations' standardised errors are correlated. `precision` is each equation's on its own.

    Attributes:
        roots: take each equation's errors to standardised ones, and `design_roots` are their products with the design.
        innovation: the weights on those that give the outcome's, net of the exposures' and with variance 1.
        of_exposures: the inverse of the exposures' correlation matrix, with zeros in the outcome's row and column.
    """

    roots: Float[Array, "equations rows rows"] = eqx.field(kw_only=True)
    design_roots: Float[Array, "equations rows columns"] = eqx.field(kw_only=True)
    innovation: Float[Array, " equations"] = eqx.field(kw_only=True)
    of_exposures: Float[Array, "equations equations"] = eqx.field(kw_only=True)

    @classmethod
    def of(cls, separate: SeparateSamples, associations: Associations, spread: Float[Array, " equations"]) -> Self:
        """Add the correlation of the errors to the statistics of separate samples."""
        correlation, r = associations.between_responses(), len(spread) - 1
        roots = np.pad(associations.inverse_roots(), ((0, 0), (0, r), (0, r)))
        roots[0, -r:, -r:] = np.eye(r)  # the rows that tie φ to -β
        roots *= np.asarray(spread)[:, None, None]
        precision = np.linalg.inv(correlation)
        further: dict[str, Any] = {
            "roots": roots,
            "design_roots": roots @ separate.columns.design,
            "innovation": precision[0] / np.sqrt(precision[0, 0]),
            "of_exposures": np.pad(np.linalg.inv(correlation[1:, 1:]), (1, 0)),
        }
        return cls(*(getattr(separate, field.name) for field in dataclasses.fields(separate)), **further)

    def padded(self, extra: int) -> Self:
        margins = ((0, 0), (0, extra), (0, extra))
        grown: dict[str, Any] = {name: np.pad(getattr(self, name), margins) for name in ("roots", "design_roots")}
        return dataclasses.replace(super().padded(extra), **grown)

    @property
    def between(self) -> Float[Array, "equations equations"]:
        """The precision of a variant's standardised errors, at the current overdispersion."""
        return self.of_exposures + self.weights[0] * jnp.outer(self.innovation, self.innovation)

    def weigh(self, loadings: Loadings, residuals: Errors, covariance: Covariance) -> Float[Array, "loadings rows"]:
        weighed = dot(self.between, (self.roots * residuals[:, None]).sum(2))
        return dot(loadings, (self.roots * weighed[:, :, None]).sum(1))

    def weigh_as_outcome(self, vectors: Vectors, covariance: Covariance, outcome: Outcome) -> Vectors:
        return self.innovation[0] ** 2 * super().weigh_as_outcome(vectors, covariance, outcome)

    def gram(self, loadings: Loadings, runs: Sequence[slice], covariance: Covariance) -> Float[Array, "terms terms"]:
        parts = [
            loading[:, None, None] * self.design_roots[..., run] for loading, run in zip(loadings, runs, strict=True)
        ]
        design = jnp.concatenate(parts, axis=2)
        weighed = dot(self.between, design.reshape(len(design), -1))
        return design.reshape(-1, design.shape[2]).T @ weighed.reshape(-1, design.shape[2])

    def outcome_squares(self, residuals: Errors) -> Float[Array, ""]:
        return (dot(self.innovation, (self.roots * residuals[:, None]).sum(2)) ** 2).sum()

    def variants_given(self, coef: Coefficients) -> Variants:
        variants, first = super().variants_given(coef), self.innovation[0]
        explained = -dot(self.innovation[1:], self._standardised_errors(coef)[1:]) / first
        sd = jnp.where(variants.precision[0] > 0, variants.precision[0], 1) ** -0.5
        responses = put(variants.responses, 0, variants.responses[0] - explained * sd)
        return Variants(variants.design, responses, put(variants.precision, 0, variants.precision[0] * first**2))

    def of_associations(self, equation: Int[Array, ""], coef: Coefficients) -> tuple[Vector, Vector]:
        """Return the precision and the linear term that the estimates give one exposure's true associations."""
        assert self.variants is not None
        between, slopes = self.between, self.variants.design[None] * jnp.sqrt(self.variants.precision)
        on_outcome, own = take(coef[0], equation - 1) * slopes[0], take(slopes, equation)
        errors, row = self._standardised_errors(put(coef, equation, 0 * coef[0])), take(between, equation)
        precision = between[0, 0] * on_outcome**2 + 2 * row[0] * on_outcome * own + take(row, equation) * own**2
        return precision, on_outcome * dot(between[0], errors) + own * dot(row, errors)

    def _standardised_errors(self, coef: Coefficients) -> Float[Array, "equations variants"]:
        """Return independent variants' errors, over their standard errors."""
        assert self.variants is not None
        variants, r = self.variants, len(coef) - 1
        of_exposures = variants.responses[1:] - variants.design[None] * coef[1:, r:]
        return jnp.vstack([variants.residuals(coef), of_exposures]) * jnp.sqrt(variants.precision)
