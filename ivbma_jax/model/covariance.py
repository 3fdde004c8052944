"""The error covariance Σ: its parametrisation, its prior and its conditional draw."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .linalg import diagonal, dot, inverse, log_determinant, positions, take, whitener
from .special import gammaln
from .variates import GammaNoise, Normal, Uniform, gamma, logistic
from .wishart import Wishart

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


class ErrorPrior(eqx.Module):
    """An inverse Wishart prior on Σ with block-diagonal scale S, whose φ may be wider, heavy-tailed or zero.

    Attributes:
        scale: the diagonal of S, outcomes first.
        df: degrees of freedom.
        endogeneity_variance: multiplies the covariance ξ ⊗ S₂₂⁻¹ of φ.
        endogeneity_df: makes φ Student t; None leaves it normal.
        exogeneity_log_odds: prior log odds that φ = 0; None if it never is.
        first_stage_scale: S₂₂, and `outcome_scale` S₁₁.
        first_stage_shape: the form of Σ₂₂, and `outcome_shape` that of ξ.
    """

    scale: Float[Array, " equations"]
    df: Float[Array, ""]
    endogeneity_variance: Float[Array, ""]
    endogeneity_df: Float[Array, ""] | None
    exogeneity_log_odds: Float[Array, ""] | None
    first_stage_scale: Float[Array, "endogenous endogenous"]
    outcome_scale: Float[Array, "outcomes outcomes"]
    first_stage_shape: Wishart = eqx.field(static=True)
    outcome_shape: Wishart = eqx.field(static=True)

    def holds_at_zero(self, covariance: Covariance) -> Bool[Array, ""]:
        """Whether φ is at the prior's point mass, and not merely at the zero that a chain starts from."""
        return (self.exogeneity_log_odds is not None) & covariance.exogenous

    def squares(self, endogeneity: Endogeneity, outcome_precision: Array) -> Float[Array, " endogenous"]:
        """The quadratic form of φ's normal prior, by first stage."""
        products = dot(outcome_precision, endogeneity) * dot(endogeneity, self.first_stage_scale)
        return products.sum(0) / self.endogeneity_variance


class CovarianceNoise(NamedTuple):
    gamma: GammaNoise
    normal: Any
    uniform: Any

    @classmethod
    def request(cls, equations: int, *batch: int) -> "CovarianceNoise":
        gammas = GammaNoise.request(*batch, equations)
        return cls(gammas, Normal(*batch, equations, equations), Uniform(*batch, 3))


def draw_covariance(
    noise: CovarianceNoise,
    scatter: Matrix,
    counts: Float[Array, " equations"],
    endogeneity_factor: Float[Array, ""],
    prior: ErrorPrior,
    extra_squares: Float[Array, " equations"] | None = None,
    correct: Callable[[Covariance], Covariance] = lambda drawn: drawn,
) -> Covariance:
    """Draw Σ from its inverse Wishart, as Σ₂₂ and then (ξ, φ).

    `correct` is a Metropolis test, if the draw of Σ is only a proposal.
    """
    outcomes, stages, m = prior.outcome_shape, prior.first_stage_shape, prior.outcome_shape.size
    ladder = np.append(outcomes.ladder, stages.ladder - m).astype(scatter.dtype)
    chi_squares = 2 * gamma(noise.gamma, (prior.df + counts + ladder) / 2)
    extra = jnp.zeros_like(counts) if extra_squares is None else extra_squares
    stage_scale = scatter[m:, m:] + prior.first_stage_scale + jnp.diag(extra[m:])
    stage_precision = stages.draw(chi_squares[m:], noise.normal[m:, m:], stage_scale)

    ridge = prior.first_stage_scale / (prior.endogeneity_variance * endogeneity_factor)
    white = whitener(scatter[m:, m:] + ridge)
    explained = dot(scatter[:m, m:], white.T)
    total = prior.outcome_scale + jnp.diag(extra[:m]) + scatter[:m, :m]
    residual = total - dot(explained, explained.T)
    exogenous = jnp.array(False)
    if prior.exogeneity_log_odds is not None:
        evidence = m * (jnp.log(diagonal(white)).sum() + log_determinant(ridge) / 2)
        evidence += outcomes.log_mass(prior.df + counts[:m], residual) - outcomes.log_mass(prior.df + counts[:m], total)
        exogenous = prior.exogeneity_log_odds - evidence > logistic(noise.uniform[0])
    precision = outcomes.draw(chi_squares[:m], noise.normal[:m, :m], jnp.where(exogenous, total, residual))
    endogeneity = dot(explained + dot(noise.normal[m:, :m], whitener(precision)).T, white)
    return correct(Covariance(stage_precision, jnp.where(exogenous, 0, endogeneity), precision))


class EndogeneityPrior(NamedTuple):
    """The prior of φ given ξ: one t or normal density, or one for each component of a mixture that moves with φ.

    Attributes:
        offsets: each one's own φ, less the common one if it moves with that.
        precisions: each one's ξ⁻¹.
        moves: false for those that stay behind when φ moves.
    """

    prior: ErrorPrior
    offsets: Float[Array, "parts outcomes endogenous"]
    precisions: Float[Array, "parts outcomes outcomes"]
    moves: Bool[Array, " parts"]

    def normal(
        self, factors: Float[Array, "*parts"], endogeneity: Endogeneity, outcome: Int[Array, ""] | int
    ) -> tuple[Float[Array, "endogenous endogenous"], Float[Array, " endogenous"]]:
        """The precision and linear term of one outcome's φ, given the others' and the factors that make it a t."""
        is_own = positions(len(endogeneity)) == outcome
        strengths = self.moves / (self.prior.endogeneity_variance * factors.ravel())
        rows = strengths[:, None] * take(self.precisions.swapaxes(0, 1), outcome)
        others = self.offsets + jnp.where(is_own[:, None], 0, endogeneity)[None]
        scale = self.prior.first_stage_scale
        return take(rows.sum(0), outcome) * scale, -dot((rows[..., None] * others).sum((0, 1)), scale)

    def log_density(self, endogeneity: Endogeneity) -> Float[Array, ""]:
        """Up to a constant, with the factors integrated out."""
        squares, df = self.squares(endogeneity), self.prior.endogeneity_df
        twice = squares if df is None else (df + endogeneity.size) * jnp.log1p(squares / df)
        return -jnp.where(self.moves, twice, 0).sum() / 2

    def log_normaliser(self) -> Float[Array, ""]:
        """The constant that `log_density` leaves out, for a single φ."""
        prior, (_, m, r) = self.prior, self.offsets.shape
        twice = r * log_determinant(self.precisions[0])
        twice += m * log_determinant(prior.first_stage_scale / prior.endogeneity_variance)
        return twice / 2 + log_t_height(prior.endogeneity_df, m * r)

    def squares(self, endogeneity: Endogeneity) -> Float[Array, " parts"]:
        """Each one's quadratic form."""
        own = jnp.where(self.moves[:, None, None], endogeneity[None], 0) + self.offsets
        return jax.vmap(self.prior.squares)(own, self.precisions).sum(1)


def log_t_height(df: Float[Array, ""] | None, size: int) -> Float[Array, ""] | float:
    """The log density at zero of a standard multivariate t or, without degrees of freedom, a normal."""
    if df is None:
        return -size / 2 * math.log(2 * math.pi)
    return gammaln((df + size) / 2) - gammaln(df / 2) - size / 2 * jnp.log(df * math.pi)
