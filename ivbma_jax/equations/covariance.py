"""The error covariance Σ: its parametrisation, its prior and its conditional draw."""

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
        precision, cross = inverse(matrix[outcomes:, outcomes:]), matrix[:outcomes, outcomes:]
        endogeneity = dot(cross, precision)
        return cls(precision, endogeneity, inverse(matrix[:outcomes, :outcomes] - dot(endogeneity, cross.T)))

    def with_endogeneity(self, endogeneity: Endogeneity) -> "Covariance":
        return Covariance(self.first_stage_precision, endogeneity, self.outcome_precision)

    def sheared(
        self, equation: Int[Array, ""] | int, slopes: Float[Array, " equations"], variance: Float[Array, ""]
    ) -> "Covariance":
        """With these added to one error's regression on the others, and to the variance that it leaves.

        The other errors keep their covariance, so in the entries of Σ the Jacobian is constant.
        """
        own = (positions(len(slopes)) == equation).astype(slopes.dtype)
        shear = jnp.eye(len(own), dtype=own.dtype) + jnp.outer(own, slopes)
        matrix = dot(shear, self.matrix(), shear.T) + jnp.diag(variance * own)
        return Covariance.from_matrix(matrix, len(self.endogeneity))

    def matrix(self) -> Matrix:
        first_stages = inverse(self.first_stage_precision)
        cross = dot(self.endogeneity, first_stages)
        return bordered(inverse(self.outcome_precision) + dot(cross, self.endogeneity.T), cross, first_stages)

    def precision(self) -> Matrix:
        """The paper's K."""
        cross = dot(self.outcome_precision, self.endogeneity)
        return bordered(self.outcome_precision, -cross, self.first_stage_precision + dot(self.endogeneity.T, cross))

    def loadings(self) -> Matrix:
        """Row j says how equation j's error enters (ν, η)."""
        outcomes, r = self.endogeneity.shape
        return jnp.eye(outcomes + r, dtype=self.endogeneity.dtype) - jnp.pad(
            self.endogeneity.T, ((outcomes, 0), (0, r))
        )

    @property
    def noise_precision(self) -> Float[Array, " equations"]:
        """What scales each equation's g-prior."""
        return jnp.append(diagonal(self.outcome_precision), diagonal(self.first_stage_precision))

    @property
    def exogenous(self) -> Bool[Array, ""]:
        return (self.endogeneity == 0).all()


def bordered(
    corner: Float[Array, "outer outer"], edge: Float[Array, "outer inner"], block: Float[Array, "inner inner"]
) -> Float[Array, "size size"]:
    """The symmetric matrix [[corner, edge], [edgeᵀ, block]]."""
    return jnp.block([[corner, edge], [edge.T, block]])
