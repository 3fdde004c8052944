"""All that the kernel knows of the data: cross-products, and the precision that weighs them.

Every likelihood comes down to -½ Q(ν, η), a quadratic form in the first stages' errors η and in ν = ε - φ η.
Q does not depend on φ or on any coefficient. A `loading` is a direction among (ν, η).
"""

from abc import abstractmethod
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ivbma_jax.equations.columns import Columns
from ivbma_jax.equations.covariance import Covariance, Endogeneity, symmetric_blocks
from ivbma_jax.equations.parameters import Parameters
from ivbma_jax.numerics.linalg import diagonal, tiled
from ivbma_jax.numerics.xla.indexing import take
from ivbma_jax.numerics.xla.products import dot
from ivbma_jax.prior.errors import EndogeneityPrior, ErrorPrior

Errors = Float[Array, "equations rows"]
Loadings = Float[Array, "loadings equations"]
Vectors = Float[Array, "vectors rows"]
Outcome = Int[Array, ""] | int


class SufficientStatistics(eqx.Module):
    """A Gaussian likelihood for the coefficients and φ.

    Attributes:
        columns: the design and the responses, in any basis of "rows" that Q is given in.
    """

    columns: Columns

    def residuals(self, errors: Errors, endogeneity: Endogeneity) -> Errors:
        """Turn the errors (ε, η) into (ν, η)."""
        outcomes, stages = errors[: len(endogeneity)], errors[len(endogeneity) :]
        return jnp.vstack([outcomes - dot(endogeneity, stages), stages])

    def endogeneity_prior(self, covariance: Covariance, prior: ErrorPrior) -> EndogeneityPrior:
        """Return the prior of φ given ξ."""
        return EndogeneityPrior(
            prior, jnp.zeros_like(covariance.endogeneity)[None], covariance.outcome_precision[None], jnp.ones(1, bool)
        )

    @abstractmethod
    def weigh(self, loadings: Loadings, residuals: Errors, covariance: Covariance) -> Float[Array, "loadings rows"]:
        """Compute the gradient of Q / 2 along each loading."""

    @abstractmethod
    def weigh_as_outcome(self, vectors: Vectors, covariance: Covariance, outcome: Outcome) -> Vectors:
        """Multiply each vector by the precision of one outcome's ν, given the others'."""

    @abstractmethod
    def gram(self, loadings: Loadings, runs: Sequence[slice], covariance: Covariance) -> Float[Array, "terms terms"]:
        """Compute the cross-products of runs of the design, side by side, each of which enters Q by its loading."""


class IndependentRows(SufficientStatistics):
    """Independent observations that share the covariance Σ, which the kernel draws.

    Attributes:
        metric: the cross-products of the basis, if it is not orthonormal.
    """

    metric: Float[Array, "rows rows"] | None = None

    def errors(self, parameters: Parameters) -> Errors:
        """Return the errors (ε, η) from which Σ is drawn."""
        return self.columns.errors(parameters.coef)

    def scatter(self, errors: Errors) -> Float[Array, "equations equations"]:
        """Compute the errors' cross-products."""
        return self._times_metric(errors) @ errors.T

    def weigh(self, loadings: Loadings, residuals: Errors, covariance: Covariance) -> Float[Array, "loadings rows"]:
        return self._times_metric(dot(loadings, self._precision(covariance), residuals))

    def weigh_as_outcome(self, vectors: Vectors, covariance: Covariance, outcome: Outcome) -> Vectors:
        return self._times_metric(vectors) * take(diagonal(covariance.outcome_precision), outcome)

    def gram(self, loadings: Loadings, runs: Sequence[slice], covariance: Covariance) -> Float[Array, "terms terms"]:
        return tiled(dot(loadings, self._precision(covariance), loadings.T), self.columns.gram, runs)

    def _times_metric(self, vectors: Float[Array, "vectors rows"]) -> Float[Array, "vectors rows"]:
        return vectors if self.metric is None else vectors @ self.metric

    def _precision(self, covariance: Covariance) -> Float[Array, "equations equations"]:
        """Return the precision of one row's (ν, η)."""
        zeros = jnp.zeros_like(covariance.endogeneity)
        return symmetric_blocks(covariance.outcome_precision, zeros, covariance.first_stage_precision)


class KnownPrecision(SufficientStatistics):
    """Cross-products with any precision, which is given: the kernel leaves ξ and Σ₂₂ alone.

    Attributes:
        precision: the matrix of Q.
        design_precision: `precision` between the design's columns.
        means: of (ν, η), if they are not zero.
        components: the prior of φ, if that stands for several.
    """

    precision: Float[Array, "equations equations rows rows"]
    design_precision: Float[Array, "equations equations columns columns"]
    means: Errors | None = None
    components: EndogeneityPrior | None = None

    def residuals(self, errors: Errors, endogeneity: Endogeneity) -> Errors:
        residuals = super().residuals(errors, endogeneity)
        return residuals if self.means is None else residuals - self.means

    def endogeneity_prior(self, covariance: Covariance, prior: ErrorPrior) -> EndogeneityPrior:
        return self.components or super().endogeneity_prior(covariance, prior)

    def weigh(self, loadings: Loadings, residuals: Errors, covariance: Covariance) -> Float[Array, "loadings rows"]:
        return loadings @ (self.precision * residuals[None, :, None]).sum((1, 3))

    def weigh_as_outcome(self, vectors: Vectors, covariance: Covariance, outcome: Outcome) -> Vectors:
        return vectors @ take(take(self.precision, outcome), outcome)

    def gram(self, loadings: Loadings, runs: Sequence[slice], covariance: Covariance) -> Float[Array, "terms terms"]:
        size = len(loadings)
        equations, _, columns, _ = self.design_precision.shape
        pairs = (loadings[:, None, :, None] * loadings[None, :, None, :]).reshape(size**2, equations**2)
        grams = dot(pairs, self.design_precision.reshape(equations**2, -1)).reshape(size, size, columns, columns)
        return jnp.block([[grams[j, k, these, those] for k, those in enumerate(runs)] for j, these in enumerate(runs)])
