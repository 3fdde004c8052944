"""The error covariance Σ, as the sampler parametrises it."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ivbma_jax.numerics.linalg import diagonal, inverse
from ivbma_jax.numerics.xla.indexing import positions
from ivbma_jax.numerics.xla.products import dot

Matrix = Float[Array, "equations equations"]
Endogeneity = Float[Array, "outcomes endogenous"]


class Covariance(eqx.Module):
    """Σ as the regression ε = φ η + ν of the outcomes' errors on the first stages'.

    Attributes:
        first_stage_precision: Σ₂₂⁻¹.
        endogeneity: φ.
        outcome_precision: ξ⁻¹, where ξ is the covariance of ν.
    """

    first_stage_precision: Float[Array, "endogenous endogenous"]
    endogeneity: Endogeneity
    outcome_precision: Float[Array, "outcomes outcomes"]

    @classmethod
    def from_matrix(cls, matrix: Matrix, outcomes: int) -> "Covariance":
        """Decompose Σ, whose first rows are those of the outcomes."""
        precision, cross = inverse(matrix[outcomes:, outcomes:]), matrix[:outcomes, outcomes:]
        endogeneity = dot(cross, precision)
        return cls(precision, endogeneity, inverse(matrix[:outcomes, :outcomes] - dot(endogeneity, cross.T)))

    def with_endogeneity(self, endogeneity: Endogeneity) -> "Covariance":
        """Replace φ, and keep ξ and Σ₂₂."""
        return Covariance(self.first_stage_precision, endogeneity, self.outcome_precision)

    def with_shifted_regression(
        self, equation: Int[Array, ""] | int, slopes: Float[Array, " equations"], variance: Float[Array, ""]
    ) -> "Covariance":
        """Add `slopes` to one error's regression on the others, and `variance` to its residual variance.

        The other errors keep their covariance, so in the entries of Σ the Jacobian is constant.
        """
        is_changed = (positions(len(slopes)) == equation).astype(slopes.dtype)
        transform = jnp.eye(len(is_changed), dtype=is_changed.dtype) + jnp.outer(is_changed, slopes)
        matrix = dot(transform, self.matrix(), transform.T) + jnp.diag(variance * is_changed)
        return Covariance.from_matrix(matrix, len(self.endogeneity))

    def matrix(self) -> Matrix:
        """Assemble Σ."""
        first_stages = inverse(self.first_stage_precision)
        cross = dot(self.endogeneity, first_stages)
        return symmetric_blocks(inverse(self.outcome_precision) + dot(cross, self.endogeneity.T), cross, first_stages)

    def precision(self) -> Matrix:
        """Assemble Σ⁻¹, the paper's K."""
        cross = dot(self.outcome_precision, self.endogeneity)
        return symmetric_blocks(
            self.outcome_precision, -cross, self.first_stage_precision + dot(self.endogeneity.T, cross)
        )

    def loadings(self) -> Matrix:
        """Return the matrix whose row j says how equation j's error enters (ν, η)."""
        m, r = self.endogeneity.shape
        identity = jnp.eye(m + r, dtype=self.endogeneity.dtype)
        return identity - jnp.pad(self.endogeneity.T, ((m, 0), (0, r)))

    @property
    def noise_precision(self) -> Float[Array, " equations"]:
        """The diagonals of ξ⁻¹ and Σ₂₂⁻¹, which scale each equation's g-prior."""
        return jnp.append(diagonal(self.outcome_precision), diagonal(self.first_stage_precision))

    @property
    def exogenous(self) -> Bool[Array, ""]:
        """Whether φ = 0."""
        return (self.endogeneity == 0).all()


def symmetric_blocks(
    corner: Float[Array, "outer outer"], edge: Float[Array, "outer inner"], block: Float[Array, "inner inner"]
) -> Float[Array, "size size"]:
    """Assemble the symmetric matrix [[corner, edge], [edgeᵀ, block]]."""
    return jnp.block([[corner, edge], [edge.T, block]])
