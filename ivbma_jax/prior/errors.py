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
from ivbma_jax.equations.parameters import Parameters
from ivbma_jax.equations.units import Units
from ivbma_jax.errors import InputError
from ivbma_jax.numerics.arrays import is_known, namespace
from ivbma_jax.numerics.linalg import diagonal, inverse_cholesky, log_determinant
from ivbma_jax.numerics.special import gammaln
from ivbma_jax.numerics.variates import GammaNoise, Normal, Uniform, gamma, logistic
from ivbma_jax.numerics.wishart import Wishart
from ivbma_jax.numerics.xla.indexing import positions, take
from ivbma_jax.numerics.xla.products import dot
from ivbma_jax.prior.exogeneity import exogeneity_log_odds
from ivbma_jax.prior.prior import Prior


class ErrorPrior(eqx.Module):
    """An inverse Wishart prior on Σ with block-diagonal scale S, whose φ may be wider, heavy-tailed or zero.

    Attributes:
        scale: the diagonal of S, outcomes first.
        df: degrees of freedom.
        endogeneity_variance: multiplies the covariance ξ ⊗ S₂₂⁻¹ of φ.
        endogeneity_df: makes φ Student t; None leaves it normal.
        exogeneity_log_odds: prior log odds that φ = 0; None if it never is.
        variable_log_odds: in its place, the prior log odds that each variable is exogenous, as in `exogeneity.py`.
        diffuse: the name of an improper prior that takes the place of all this, as in `diffuse.py`.
        first_stage_scale: S₂₂.
        outcome_scale: S₁₁.
        first_stage_shape: the size of Σ₂₂, and any blocks of it whose shape is fixed.
        outcome_shape: the same for ξ.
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
    variable_log_odds: Float[Array, " endogenous"] | None = None
    diffuse: str | None = eqx.field(static=True, default=None)

    @property
    def allows_exogeneity(self) -> bool:
        """Whether some or all of the endogenous variables may be exogenous."""
        return self.exogeneity_log_odds is not None or self.variable_log_odds is not None

    def exogenous_in(self, matrix: Matrix) -> Bool[Array, " endogenous"] | None:
        """Read from the zeros in Σ which variables are exogenous. It is None unless each may be so on its own."""
        return None if self.variable_log_odds is None else (matrix[0, 1:] == 0) & (self.variable_log_odds > -jnp.inf)

    def exogenous(self, parameters: Parameters) -> Bool[Array, " endogenous"]:
        """Mark the variables that are exogenous at present, whether on their own or all at once."""
        if parameters.exogenous is not None:
            return parameters.exogenous
        return jnp.full(len(self.first_stage_scale), self.holds_at_zero(parameters.covariance))

    def holds_at_zero(self, covariance: Covariance) -> Bool[Array, ""]:
        """Tell whether φ is at the prior's point mass, and not merely at the zero that a chain starts from."""
        return (self.exogeneity_log_odds is not None) & covariance.exogenous

    def free_directions(self, parameters: Parameters) -> Float[Array, ""]:
        """Count the directions in which φ is free at present."""
        endogeneity = parameters.covariance.endogeneity
        return len(endogeneity) * (~self.exogenous(parameters)).sum().astype(endogeneity.dtype)

    def squares(self, endogeneity: Endogeneity, outcome_precision: Array) -> Float[Array, " endogenous"]:
        """Compute the quadratic form of φ's normal prior, as a sum of one term for each first stage."""
        products = dot(outcome_precision, endogeneity) * dot(endogeneity, self.first_stage_scale)
        return products.sum(0) / self.endogeneity_variance


class CovarianceNoise(NamedTuple):
    """The random numbers of a draw of Σ. The uniforms decide on exogeneity, and on accepting Σ₂₂ and (ξ, φ)."""

    gamma: GammaNoise
    normal: Any
    uniform: Any

    @classmethod
    def request(cls, equations: int, *batch: int) -> "CovarianceNoise":
        """Request enough for one draw, or for a batch of draws."""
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
    """Draw Σ from its conjugate posterior, as Σ₂₂, then ξ, and then φ.

    Target: Σ given the errors' cross-products E, which `scatter` holds, and given φ's t factor.
    Proposal: an exact draw. With n observations, Λ = S₂₂ / (`endogeneity_variance` × factor) and A = E₂₂ + Λ,
        Σ₂₂ ~ IW(df - m + n, S₂₂ + E₂₂), ξ ~ IW(df + n, S₁₁ + E₁₁ - E₁₂ A⁻¹ E₂₁) and φ | ξ ~ N(E₁₂ A⁻¹, ξ ⊗ A⁻¹).
        Under a prior on exogeneity, whether φ = 0 is drawn before ξ, with ξ and φ integrated out.
    Acceptance: 1.

    `counts` holds n for each equation. `extra_squares` is added to the diagonals of the two inverse Wisharts' scales.
    """
    outcomes, stages = prior.outcome_shape, prior.first_stage_shape
    m = outcomes.size
    df_offsets = np.append(outcomes.df_offsets, stages.df_offsets - m).astype(scatter.dtype)
    chi_squares = 2 * gamma(noise.gamma, (prior.df + counts + df_offsets) / 2)
    extra = jnp.zeros_like(counts) if extra_squares is None else extra_squares
    stage_scale = scatter[m:, m:] + prior.first_stage_scale + jnp.diag(extra[m:])
    stage_precision = stages.draw(chi_squares[m:], noise.normal[m:, m:], stage_scale)

    # The regression of ε on η. ξ's scale is `total` if φ = 0, and otherwise `residual`.
    phi_precision = prior.first_stage_scale / (prior.endogeneity_variance * endogeneity_factor)
    inverse_root = inverse_cholesky(scatter[m:, m:] + phi_precision)
    explained = dot(scatter[:m, m:], inverse_root.T)
    total = prior.outcome_scale + jnp.diag(extra[:m]) + scatter[:m, :m]
    residual = total - dot(explained, explained.T)

    exogenous = jnp.array(False)
    if prior.exogeneity_log_odds is not None:
        df = prior.df + counts[:m]
        log_bayes_factor = m * (jnp.log(diagonal(inverse_root)).sum() + log_determinant(phi_precision) / 2)
        log_bayes_factor += outcomes.log_normaliser(df, residual) - outcomes.log_normaliser(df, total)
        exogenous = prior.exogeneity_log_odds - log_bayes_factor > logistic(noise.uniform[0])

    outcome_precision = outcomes.draw(chi_squares[:m], noise.normal[:m, :m], jnp.where(exogenous, total, residual))
    deviation = dot(noise.normal[m:, :m], inverse_cholesky(outcome_precision)).T
    endogeneity = dot(explained + deviation, inverse_root)
    return Covariance(stage_precision, jnp.where(exogenous, 0, endogeneity), outcome_precision)


class EndogeneityPrior(NamedTuple):
    """The prior of φ given ξ: one t or normal density, or one for each component of a mixture that moves with φ.

    Attributes:
        prior: the prior of Σ.
        offsets: each component's φ, less the common φ if it moves with that.
        precisions: each component's ξ⁻¹.
        moves: false for the components that stay behind when φ moves.
    """

    prior: ErrorPrior
    offsets: Float[Array, "parts outcomes endogenous"]
    precisions: Float[Array, "parts outcomes outcomes"]
    moves: Bool[Array, " parts"]

    def normal(
        self, factors: Float[Array, "*parts"], endogeneity: Endogeneity, outcome: Int[Array, ""] | int
    ) -> tuple[Float[Array, "endogenous endogenous"], Float[Array, " endogenous"]]:
        """Return the precision and linear term of one outcome's φ, given the others' and the t factors."""
        is_outcome = positions(len(endogeneity)) == outcome
        strengths = self.moves / (self.prior.endogeneity_variance * factors.ravel())
        rows = strengths[:, None] * take(self.precisions.swapaxes(0, 1), outcome)
        others = self.offsets + jnp.where(is_outcome[:, None], 0, endogeneity)[None]
        scale = self.prior.first_stage_scale
        precision = take(rows.sum(0), outcome) * scale
        linear = -dot((rows[..., None] * others).sum((0, 1)), scale)
        return precision, linear

    def log_density(self, endogeneity: Endogeneity, size: Float[Array, ""] | int) -> Float[Array, ""]:
        """Return φ's log density up to a constant, with the t factors integrated out. It has `size` free directions."""
        squares, df = self.squares(endogeneity), self.prior.endogeneity_df
        twice = squares if df is None else (df + size) * jnp.log1p(squares / df)
        return -jnp.where(self.moves, twice, 0).sum() / 2

    def log_normaliser(self) -> Float[Array, ""]:
        """Return the constant that `log_density` leaves out, for a single φ."""
        prior = self.prior
        _, m, r = self.offsets.shape
        twice = r * log_determinant(self.precisions[0])
        twice += m * log_determinant(prior.first_stage_scale / prior.endogeneity_variance)
        return twice / 2 + log_t_constant(prior.endogeneity_df, m * r)

    def squares(self, endogeneity: Endogeneity) -> Float[Array, " parts"]:
        """Compute the quadratic form of each component's φ, given the common one."""
        by_component = jnp.where(self.moves[:, None, None], endogeneity[None], 0) + self.offsets
        return jax.vmap(self.prior.squares)(by_component, self.precisions).sum(1)


def log_t_constant(df: Float[Array, ""] | None, size: int) -> Float[Array, ""] | float:
    """Return the log density at zero of a standard multivariate t or, without degrees of freedom, a normal."""
    if df is None:
        return -size / 2 * math.log(2 * math.pi)
    return gammaln((df + size) / 2) - gammaln(df / 2) - size / 2 * jnp.log(df * math.pi)


def build_error_prior(prior: Prior, layout: Layout, units: Units, choices: Sequence[tuple[int, ...]]) -> ErrorPrior:
    """Resolve the prior of Σ to numbers in standardised units. `choices` lists each multinomial's equations.

    Raises:
        InputError: if `error_df` is below the number of equations, or `exogeneity` does not suit the model.
    """
    xp = namespace((prior, units))
    m, equations = layout.outcomes, len(layout.equations)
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
    stage_choices = tuple(tuple(j - m for j in choice) for choice in shaped if choice[0] >= m)
    outcome_choices = tuple(choice for choice in shaped if choice[0] < m)
    joint_log_odds, variable_log_odds = exogeneity_log_odds(prior, layout, choices)
    has_t_prior = prior.endogeneity_df is not None and layout.endogenous > 0 and not prior.diffuse
    return ErrorPrior(
        scale=sd**2,
        df=xp.asarray(1.0 * df),
        endogeneity_variance=xp.asarray(1.0 * prior.endogeneity_scale**2),
        endogeneity_df=xp.asarray(1.0 * prior.endogeneity_df) if has_t_prior else None,
        exogeneity_log_odds=joint_log_odds,
        first_stage_scale=stages * xp.outer(sd[m:], sd[m:]),
        outcome_scale=outcomes * xp.outer(sd[:m], sd[:m]),
        first_stage_shape=Wishart(layout.endogenous, stage_choices),
        outcome_shape=Wishart(m, outcome_choices),
        variable_log_odds=variable_log_odds,
        diffuse=prior.diffuse,
    )
