"""The prior of the error covariance Σ, and Σ's conjugate draw."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ivbma_jax.equations.covariance import Covariance, Endogeneity, Matrix
from ivbma_jax.equations.layout import Layout
from ivbma_jax.equations.units import Units
from ivbma_jax.errors import InputError
from ivbma_jax.numerics.arrays import is_known, namespace
from ivbma_jax.numerics.linalg import diagonal, inverse_cholesky, log_determinant
from ivbma_jax.numerics.special import gammaln
from ivbma_jax.numerics.variates import GammaNoise, Normal, Uniform, gamma, logistic
from ivbma_jax.numerics.wishart import Wishart
from ivbma_jax.numerics.xla.indexing import positions, take
from ivbma_jax.numerics.xla.products import dot
from ivbma_jax.prior.prior import Prior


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
) -> Covariance:
    """Draw Σ from its inverse Wishart, as Σ₂₂ and then (ξ, φ)."""
    outcomes, stages, m = prior.outcome_shape, prior.first_stage_shape, prior.outcome_shape.size
    ladder = np.append(outcomes.ladder, stages.ladder - m).astype(scatter.dtype)
    chi_squares = 2 * gamma(noise.gamma, (prior.df + counts + ladder) / 2)
    extra = jnp.zeros_like(counts) if extra_squares is None else extra_squares
    stage_scale = scatter[m:, m:] + prior.first_stage_scale + jnp.diag(extra[m:])
    stage_precision = stages.draw(chi_squares[m:], noise.normal[m:, m:], stage_scale)

    ridge = prior.first_stage_scale / (prior.endogeneity_variance * endogeneity_factor)
    white = inverse_cholesky(scatter[m:, m:] + ridge)
    explained = dot(scatter[:m, m:], white.T)
    total = prior.outcome_scale + jnp.diag(extra[:m]) + scatter[:m, :m]
    residual = total - dot(explained, explained.T)
    exogenous = jnp.array(False)
    if prior.exogeneity_log_odds is not None:
        evidence = m * (jnp.log(diagonal(white)).sum() + log_determinant(ridge) / 2)
        evidence += outcomes.log_mass(prior.df + counts[:m], residual) - outcomes.log_mass(prior.df + counts[:m], total)
        exogenous = prior.exogeneity_log_odds - evidence > logistic(noise.uniform[0])
    precision = outcomes.draw(chi_squares[:m], noise.normal[:m, :m], jnp.where(exogenous, total, residual))
    endogeneity = dot(explained + dot(noise.normal[m:, :m], inverse_cholesky(precision)).T, white)
    return Covariance(stage_precision, jnp.where(exogenous, 0, endogeneity), precision)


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


def build_error_prior(prior: Prior, layout: Layout, units: Units, choices: Sequence[tuple[int, ...]]) -> ErrorPrior:
    xp, m, equations = namespace((prior, units)), layout.outcomes, len(layout.equations)
    df = equations + 2 if prior.error_df is None else prior.error_df
    if is_known(df) and float(df) < equations:
        raise InputError(f"error_df must be at least {equations}, the number of equations; got {df}.")
    multiple = xp.stack([1.0 * value for value in layout.by_equation(prior.error_scale, 1, "error_scale")])
    sd = multiple * (units.residual if prior.standardize else 1 / units.response_spread)
    outcomes, stages = (
        correlation if prior.is_correlated else xp.eye(len(correlation))
        for correlation in (units.outcome_correlation, units.residual_correlation)
    )
    # By name, so that the order in which two choices are written does not matter.
    shaped = [] if prior.correlated_utilities else sorted(choices, key=lambda choice: layout.equations[choice[0]])
    never = is_known(prior.exogeneity) and float(prior.exogeneity) == 0
    return ErrorPrior(
        scale=sd**2,
        df=xp.asarray(1.0 * df),
        endogeneity_variance=xp.asarray(1.0 * prior.endogeneity_scale**2),
        endogeneity_df=None if prior.endogeneity_df is None else xp.asarray(1.0 * prior.endogeneity_df),
        exogeneity_log_odds=None if never else xp.log(prior.exogeneity / (1 - prior.exogeneity)),
        first_stage_scale=stages * xp.outer(sd[m:], sd[m:]),
        outcome_scale=outcomes * xp.outer(sd[:m], sd[:m]),
        first_stage_shape=Wishart(layout.endogenous, tuple(tuple(j - m for j in own) for own in shaped if own[0] >= m)),
        outcome_shape=Wishart(m, tuple(own for own in shaped if own[0] < m)),
    )
