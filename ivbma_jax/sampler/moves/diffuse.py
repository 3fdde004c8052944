"""The update of all the parameters under Drèze's or Jeffreys's improper prior.

Without a proper prior, weak instruments give β tails so heavy that the Gibbs sampler would wander in them. But given
β the rest is conjugate: the outcome's error ε is known, and the first stages are a regression on the instruments and ε,
X = Z Π + ε δᵀ + u with u ~ N(0, Λ). With n degrees of freedom net of the controls, Drèze's prior leaves

    p(β) ∝ (ε's sum of squares net of the instruments)^((n - r) / 2) / (ε's sum of squares)^((n + k - r) / 2).

Jeffreys's prior has n / 2 for the second power, and a further factor |Πᵀ G Π|^(1/2).

Target: the posterior of β and Π, with Σ and the controls' coefficients integrated out.
Proposal: β from a Cauchy distribution about p's mode, whatever the current β. Then Π from its conjugate posterior.
Acceptance: the ratio of p to the Cauchy density, times Jeffreys's factor, at the proposal over the same at present.

Σ and the controls' coefficients are then drawn exactly.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ivbma_jax.equations.columns import Columns
from ivbma_jax.equations.covariance import Covariance, Matrix
from ivbma_jax.equations.parameters import Parameters
from ivbma_jax.model.state import Acceptance
from ivbma_jax.numerics.linalg import inverse, inverse_cholesky, log_determinant, on_columns
from ivbma_jax.numerics.variates import GammaNoise, Normal, Uniform, gamma
from ivbma_jax.numerics.wishart import Wishart
from ivbma_jax.numerics.xla.products import dot
from ivbma_jax.sampler.acceptance import Acceptances
from ivbma_jax.sampler.problem import Problem

Effects = Float[Array, " endogenous"]
Stages = Float[Array, "endogenous first_stage_terms"]

_BISECTIONS = 40


class RegressionNoise(NamedTuple):
    """The random numbers of `_draw_regression`, and normals for a row of errors u at each exogenous column."""

    gamma: GammaNoise
    bartlett: Any
    slopes: Any
    rows: Any


class DiffuseNoise(NamedTuple):
    """The random numbers of the proposal, of its test, and of the exact draws that follow."""

    effects: Any
    proposal: RegressionNoise
    acceptance: Any
    variance: GammaNoise
    covariance: RegressionNoise
    outcome_errors: Any

    @classmethod
    def request(cls, problem: Problem) -> "DiffuseNoise":
        """Request them for one iteration."""
        r, terms = problem.model.layout.endogenous, len(problem.model.layout.first_stage_terms)
        proposal, covariance = (
            RegressionNoise(GammaNoise.request(r), Normal(r, r), Normal(r), Normal(r, terms)) for _ in range(2)
        )
        return cls(Normal(r + 1), proposal, Uniform(), GammaNoise.request(), covariance, Normal(terms))


class _ReducedForm(NamedTuple):
    """Least squares of [y, X] on an orthonormal basis of the exogenous columns, in which the controls come first.

    Attributes:
        to_basis: takes products with the columns to coordinates. Its transpose takes those to coefficients.
        gram: the columns' cross-products.
        on_controls: the responses' coordinates along the controls, and zero elsewhere.
        on_instruments: the same along the instruments, net of the controls.
        residual: the cross-products of what is left.
    """

    to_basis: Float[Array, "first_stage_terms first_stage_terms"]
    gram: Float[Array, "first_stage_terms first_stage_terms"]
    on_controls: Float[Array, "equations first_stage_terms"]
    on_instruments: Float[Array, "equations first_stage_terms"]
    residual: Matrix

    @classmethod
    def of(
        cls, columns: Columns, controls: Bool[Array, " terms"], instruments: Bool[Array, " terms"]
    ) -> "_ReducedForm":
        r = columns.responses.shape[1] - 1
        design, gram = columns.design[:, r:], on_columns(columns.gram[r:, r:], controls | instruments)
        to_basis = inverse_cholesky(gram)
        coordinates = (columns.responses.T @ design * (controls | instruments)[None]) @ to_basis.T
        errors = columns.responses.T - coordinates @ to_basis @ design.T
        return cls(to_basis, gram, coordinates * controls[None], coordinates * instruments[None], errors @ errors.T)

    @property
    def total(self) -> Matrix:
        """The cross-products of [y, X] net of the controls alone."""
        return self.residual + self.on_instruments @ self.on_instruments.T


def update_under_diffuse_prior(
    noise: DiffuseNoise, parameters: Parameters, problem: Problem
) -> tuple[Parameters, Acceptances]:
    """Make the iteration that the module describes."""
    columns, r = problem.statistics.columns, problem.model.layout.endogenous
    controls = parameters.included[0, r:]
    instruments = parameters.included[1, r:] & ~controls
    form = _ReducedForm.of(columns, controls, instruments)
    n, k = columns.count - controls.sum().astype(columns.count.dtype), instruments.sum().astype(columns.count.dtype)
    is_jeffreys = problem.model.error_prior.diffuse == "jeffreys"
    variance_df = n if is_jeffreys else n + k - r

    # Jeffreys's factor falls off about as one more degree of freedom would.
    centre, root = _cauchy_about_mode(form, n - r, variance_df + is_jeffreys)

    def log_weight(effects: Effects, stages: Stages) -> Float[Array, ""]:
        residual, total = (_structural(matrix, effects)[0, 0] for matrix in (form.residual, form.total))
        twice = (n - r) * jnp.log(residual / total) + (n - r - variance_df) * jnp.log(total)
        twice += (r + 1) * jnp.log1p(dot(effects - centre, inverse(dot(root.T, root)), effects - centre))
        return (twice + (log_determinant(stages @ stages.T) if is_jeffreys else 0)) / 2

    effects = centre + dot(noise.effects[1:] / noise.effects[0], root)
    slopes, errors, _ = _draw_regression(noise.proposal, _structural(form.residual, effects), n)
    outcome_errors = _outcome_weights(effects) @ form.on_instruments
    proposed = effects, form.on_instruments[1:] - jnp.outer(slopes, outcome_errors) - errors * instruments[None]
    current = parameters.coef[0, :r], parameters.coef[1:, r:] @ form.gram @ form.to_basis.T * instruments[None]
    accepted = jnp.log(noise.acceptance) < log_weight(*proposed) - log_weight(*current)
    effects, stages = jax.tree.map(lambda *both: jnp.where(accepted, *both), proposed, current)

    # Σ given β and Π, and then the errors along the controls, which the controls' coefficients leave.
    weights = _outcome_weights(effects)
    along_instruments = jnp.vstack([weights @ form.on_instruments, form.on_instruments[1:] - stages])
    scatter = _structural(form.residual, effects) + along_instruments @ along_instruments.T
    variance = scatter[0, 0] / (2 * gamma(noise.variance, variance_df / 2))
    slopes, errors, precision = _draw_regression(noise.covariance, scatter, n + k)
    outcome_errors = jnp.sqrt(variance) * noise.outcome_errors * controls
    stage_errors = jnp.outer(slopes, outcome_errors) + errors * controls[None]
    fits = jnp.vstack([weights @ form.on_controls - outcome_errors, form.on_controls[1:] - stage_errors + stages])
    coef = jnp.hstack([jnp.pad(effects[None], ((0, r), (0, 0))), fits @ form.to_basis])
    updated = parameters.replace(
        coef=jnp.where(parameters.included, coef, 0), covariance=_covariance(variance, slopes, precision)
    )
    return updated, {"effects": Acceptance.of(accepted)}


def _outcome_weights(effects: Effects) -> Float[Array, " equations"]:
    """Return the weights on [y, X] that give the outcome's error."""
    return jnp.append(1, -effects)


def _structural(products: Matrix, effects: Effects) -> Matrix:
    """Turn cross-products of [y, X] into those of [y - X β, X]."""
    transform = jnp.vstack([_outcome_weights(effects), jnp.eye(len(products), dtype=products.dtype)[1:]])
    return dot(transform, products, transform.T)


def _cauchy_about_mode(
    form: _ReducedForm, residual_power: Float[Array, ""], total_power: Float[Array, ""]
) -> tuple[Effects, Float[Array, "endogenous endogenous"]]:
    """Match a Cauchy distribution to p at its mode. Returns its centre, and a root of its scale matrix.

    The mode is the k-class estimate at which κ = (residual power / total power) × total squares / residual squares.
    That κ lies below LIML's, and is found by bisection.
    """
    total = form.total

    def k_class(kappa: Float[Array, ""]) -> tuple[Effects, Array]:
        matrix = total - kappa * form.residual
        root = inverse_cholesky(matrix[1:, 1:])
        return dot(matrix[0, 1:], root.T, root), root

    def implied_kappa(kappa: Float[Array, ""]) -> Float[Array, ""]:
        weights = _outcome_weights(k_class(kappa)[0])
        return residual_power / total_power * dot(weights, total, weights) / dot(weights, form.residual, weights)

    def bisect(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) / 2
        is_below_liml = jnp.isfinite(inverse_cholesky(total - middle * form.residual)).all()
        is_low = is_below_liml & (middle < implied_kappa(middle))
        return jnp.where(is_low, middle, bounds[0]), jnp.where(is_low, bounds[1], middle)

    zero = jnp.zeros_like(total_power)
    centre, root = k_class(lax.fori_loop(0, _BISECTIONS, bisect, (zero, implied_kappa(zero)))[0])
    return centre, root * jnp.sqrt(len(total) * _structural(total, centre)[0, 0] / total_power)


def _draw_regression(
    noise: RegressionNoise, scatter: Matrix, df: Float[Array, ""]
) -> tuple[Effects, Stages, Float[Array, "endogenous endogenous"]]:
    """Draw the regression of the first stages' errors on ε, from the cross-products of [ε, those errors].

    Returns:
        The slopes δ, a draw of u for each exogenous column, and Λ⁻¹, where Λ has `df` degrees of freedom.
    """
    shape, estimate = Wishart(len(scatter) - 1), scatter[0, 1:] / scatter[0, 0]
    chi_squares = 2 * gamma(noise.gamma, (df + shape.df_offsets.astype(df.dtype)) / 2)
    precision = shape.draw(chi_squares, noise.bartlett, scatter[1:, 1:] - jnp.outer(estimate, scatter[0, 1:]))
    root = inverse_cholesky(precision)
    return estimate + dot(noise.slopes, root) / jnp.sqrt(scatter[0, 0]), dot(root.T, noise.rows), precision


def _covariance(
    variance: Float[Array, ""], slopes: Effects, precision: Float[Array, "endogenous endogenous"]
) -> Covariance:
    """Turn ε's variance, δ and Λ⁻¹ into the regression of ε on the first stages' errors."""
    outcome_precision = 1 / variance + dot(slopes, precision, slopes)
    stage_precision = inverse(inverse(precision) + variance * jnp.outer(slopes, slopes))
    return Covariance(stage_precision, dot(slopes, precision)[None] / outcome_precision, outcome_precision[None, None])
