"""The sufficient statistics of published estimates, where each equation has a sample of its own."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ivbma_jax.equations.covariance import Covariance
from ivbma_jax.likelihood.sufficient_statistics import Errors, Loadings, Outcome, SufficientStatistics, Vectors
from ivbma_jax.prior.errors import EndogeneityPrior, ErrorPrior


class Variants(NamedTuple):
    """Independent variants' estimates, in standardised units.

    Attributes:
        design: the diagonal of the variants' columns.
        responses: their associations with the outcome, and then with each exposure.
        precision: of each of those.
    """

    design: Float[Array, " variants"]
    responses: Float[Array, "equations variants"]
    precision: Float[Array, "equations variants"]

    def residuals(self, coef: Float[Array, "equations columns"]) -> Float[Array, " variants"]:
        """Return the associations with the outcome, less what the exposures and the direct effects give."""
        r = len(coef) - 1
        return self.responses[0] - self.design * (coef[0, :r] @ coef[1:, r:] + coef[0, r:])


class SeparateSamples(SufficientStatistics):
    """Statistics in which each equation has a precision of its own, which one of `weights` multiplies.

    Attributes:
        variants: the same statistics as vectors, if the variants are many and independent.
    """

    precision: Float[Array, "equations rows rows"]
    design_precision: Float[Array, "equations columns columns"]
    weights: Float[Array, " equations"]
    variants: Variants | None = None

    def padded(self, extra: int) -> Self:
        """Lengthen the arrays that `Estimates.padded` does not know."""
        variants = jax.tree.map(lambda each: np.pad(each, [(0, 0)] * (each.ndim - 1) + [(0, extra)]), self.variants)
        return dataclasses.replace(self, variants=variants)

    def variants_given(self, coef: Float[Array, "equations columns"]) -> Variants:
        """Return `variants`, with the outcome's estimates and their precision given the exposures' errors."""
        assert self.variants is not None
        return self.variants

    def outcome_squares(self, residuals: Errors) -> Float[Array, ""]:
        """Compute the part of Q that the outcome's weight multiplies."""
        return (jnp.einsum("eij,ej->ei", self.precision, residuals) * residuals).sum(1)[0]

    def endogeneity_prior(self, covariance: Covariance, prior: ErrorPrior) -> EndogeneityPrior:
        return super().endogeneity_prior(covariance, prior)._replace(moves=jnp.zeros(1, bool))

    def weigh(self, loadings: Loadings, residuals: Errors, covariance: Covariance) -> Float[Array, "loadings rows"]:
        return (loadings * self.weights[None]) @ jnp.einsum("eij,ej->ei", self.precision, residuals)

    def weigh_as_outcome(self, vectors: Vectors, covariance: Covariance, outcome: Outcome) -> Vectors:
        return self.weights[0] * (vectors @ self.precision[0])

    def gram(self, loadings: Loadings, runs: Sequence[slice], covariance: Covariance) -> Float[Array, "terms terms"]:
        def block(j: int, k: int) -> Array:
            shares = self.weights * loadings[j] * loadings[k]
            return (shares[:, None, None] * self.design_precision[:, runs[j], runs[k]]).sum(0)

        return jnp.block([[block(j, k) for k in range(len(runs))] for j in range(len(runs))])
