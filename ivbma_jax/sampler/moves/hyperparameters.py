"""The prior's own random scales, given the coefficients and Σ. The data do not enter.

They are the factor that makes φ's prior a t; each equation's g under the hyper-g/n prior; and under the default
prior the scale of the instruments' coefficients, with their correlation between first stages.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ivbma_jax.equations.parameters import InstrumentCorrelation, Parameters
from ivbma_jax.model.state import Acceptance
from ivbma_jax.numerics.linalg import diagonal, inverse, inverse_cholesky
from ivbma_jax.numerics.variates import GammaNoise, Normal, Uniform, gamma
from ivbma_jax.numerics.wishart import Wishart
from ivbma_jax.numerics.xla.products import dot
from ivbma_jax.prior.slab import InstrumentSlab, unique_variances
from ivbma_jax.sampler.acceptance import Acceptances
from ivbma_jax.sampler.problem import Problem
from ivbma_jax.sampler.table.table import Regression

Whitened = Float[Array, "endogenous first_stage_terms"]


class CorrelationNoise(NamedTuple):
    rescaling: Any
    acceptance: Any
    completion: Any
    common: Any
    bartlett: Any


class HyperparameterNoise(NamedTuple):
    endogeneity: GammaNoise | None
    scales: GammaNoise | None
    correlation: CorrelationNoise | None

    @classmethod
    def request(cls, parameters: Parameters, problem: Problem) -> "HyperparameterNoise":
        model, layout, correlation = problem.model, problem.model.layout, None
        r, terms = layout.endogenous, len(layout.first_stage_terms)
        if parameters.instrument_correlation is not None:
            correlation = CorrelationNoise(Normal(r), Uniform(r), Normal(r, terms), Normal(r, terms), Normal(r, r))
        scales = len(layout.equations) if model.slab.learns_g else 0 if model.slab.instruments is None else r
        is_t = model.error_prior.endogeneity_df is not None
        return cls(
            endogeneity=GammaNoise.request(parameters.endogeneity_factor.size) if is_t else None,
            scales=GammaNoise.request(2, scales) if scales else None,
            correlation=correlation,
        )


def update_hyperparameters(
    noise: HyperparameterNoise, parameters: Parameters, problem: Problem
) -> tuple[Parameters, Acceptances]:
    """Draw every hyperparameter. The jump integrates out φ's factor, so this must follow it before that is read."""
    if noise.endogeneity is not None:
        parameters = _draw_endogeneity_factors(noise.endogeneity, parameters, problem)
    if noise.scales is None:
        return parameters, {}
    slab, m = problem.model.slab, problem.model.layout.outcomes
    if slab.instruments is None:
        assert slab.gram is not None
        squares, sizes = _sums(parameters.coef, parameters.included & slab.covered[None], slab.gram, slab.g)
        squares *= parameters.covariance.noise_precision
        return parameters.replace(g_factor=_draw_hyper_g(noise.scales, parameters.g_factor, squares, sizes)), {}
    if noise.correlation is not None:
        return _update_correlated_instruments(noise.scales, noise.correlation, parameters, slab.instruments, problem)
    included = parameters.included[m:] & slab.instruments.columns[None]
    squares, sizes = _sums(parameters.coef[m:], included, slab.instruments.gram, slab.g[m:])
    drawn = _draw_hyper_g(noise.scales, parameters.g_factor[m:], squares, sizes)
    return parameters.replace(g_factor=jnp.append(parameters.g_factor[:m], drawn)), {}


def _draw_endogeneity_factors(noise: GammaNoise, parameters: Parameters, problem: Problem) -> Parameters:
    """Gibbs: given φ, the factor is (df + φ's quadratic form) / χ², with df + the size of φ degrees of freedom."""
    prior, covariance = problem.model.error_prior, parameters.covariance
    assert prior.endogeneity_df is not None
    squares = problem.endogeneity_prior(parameters).squares(covariance.endogeneity)
    df = prior.endogeneity_df + jnp.where(prior.holds_at_zero(covariance), 0, covariance.endogeneity.size)
    factors = (prior.endogeneity_df + squares) / (2 * gamma(noise, jnp.full_like(squares, df / 2)))
    return parameters.replace(endogeneity_factor=factors.reshape(parameters.endogeneity_factor.shape))


def _sums(
    coef: Float[Array, "equations columns"],
    included: Bool[Array, "equations columns"],
    gram: Float[Array, "columns columns"],
    g: Float[Array, " equations"],
) -> tuple[Float[Array, " equations"], Float[Array, " equations"]]:
    """Each equation's θᵀ gram θ / g, and its number of coefficients."""
    return ((coef @ gram) * coef).sum(1) / g, included.sum(1).astype(coef.dtype)


def _draw_hyper_g(
    noise: GammaNoise, factor: Float[Array, " size"], squares: Float[Array, " size"], sizes: Float[Array, " size"]
) -> Float[Array, " size"]:
    """Gibbs for a variance h with the hyper-g/n density (1 + h)^(-3/2) / 2, given some normal coefficients.

    That density is h | a ~ InverseGamma(1/2, a) with a ~ Exponential(1). So a | h ~ Gamma(3/2, rate 1 + 1/h), and
    h | a ~ InverseGamma((1 + size) / 2, a + squares / 2).
    """
    auxiliary, precision = gamma(noise, jnp.stack([jnp.full_like(sizes, 1.5), (1 + sizes) / 2]))
    return (auxiliary / (1 + 1 / factor) + squares / 2) / precision


def _update_correlated_instruments(
    gammas: GammaNoise, noise: CorrelationNoise, parameters: Parameters, instruments: InstrumentSlab, problem: Problem
) -> tuple[Parameters, Acceptances]:
    """Learn H, the covariance between first stages of the instruments' coefficients.

    In an orthonormal basis of the instruments, each direction has a vector of r coefficients from N(0, H). A first
    stage's index is the projection of its row of these on the instruments that it includes. Each vector is the sum of
    a common part and of independent unique parts, so that given the common parts the first stages are independent.

    The prior is H | a ~ InverseWishart(r + 1, 2 diag(a)) with a ~ Exponential(1), which makes each correlation
    uniform (Huang and Wand, 2013).
    """
    correlation, m, r = parameters.instrument_correlation, problem.model.layout.outcomes, len(noise.rescaling)
    assert correlation is not None and instruments.root is not None
    root, columns = instruments.root[r:, r:], instruments.columns[r:]
    included = parameters.included[m:, r:] & columns[None]
    indices = parameters.coef[m:, r:] @ root.T * lax.rsqrt(problem.model.slab.g[m:, None])

    variances = _rescale(noise, parameters.g_factor[m:], correlation, indices, included.sum(1).astype(root.dtype))
    complete = _complete(noise.completion, variances, correlation, indices, included, root, problem) * columns[None]

    # H given the complete coefficients, with the common parts integrated out.
    df = r + 1 + columns.sum().astype(root.dtype)
    shapes = jnp.stack([jnp.full(r, (r + 3) / 2, root.dtype), (df + Wishart(r).ladder.astype(root.dtype)) / 2])
    auxiliary, half_chi_squares = gamma(gammas, shapes)
    auxiliary /= 1 + diagonal(inverse(correlation.matrix)) / variances
    scale = jnp.diag(2 * auxiliary) + complete @ complete.T
    covariance = inverse(Wishart(r).draw(2 * half_chi_squares, noise.bartlett, scale))
    sd = jnp.sqrt(diagonal(covariance))
    matrix = covariance / jnp.outer(sd, sd)

    # The common parts given H and the complete coefficients: a normal prior and one normal observation.
    unique = unique_variances(matrix)
    white = inverse_cholesky(inverse(matrix - jnp.diag(unique)) + jnp.diag(1 / unique))
    common = dot(white.T, dot(white, complete / (sd * unique)[:, None]) + noise.common) * columns[None]
    updated = parameters.replace(
        g_factor=jnp.append(parameters.g_factor[:m], sd**2),
        instrument_correlation=InstrumentCorrelation(matrix, common),
    )
    return updated, {"instrument_scale": Acceptance.of(variances != parameters.g_factor[m:])}


def _rescale(
    noise: CorrelationNoise,
    variances: Float[Array, " endogenous"],
    correlation: InstrumentCorrelation,
    indices: Whitened,
    sizes: Float[Array, " endogenous"],
) -> Float[Array, " endogenous"]:
    """A random-walk Metropolis step on each log variance, given the correlations and the standardised common parts.

    When few instruments are in, the others' imputed coefficients pin H in the Gibbs step. Here they are left out. The
    target is the normal density of the included ones, times the prior (h + R⁻¹_jj)^(-(r + 3)/2), times h.
    """
    unique, inflation = unique_variances(correlation.matrix), diagonal(inverse(correlation.matrix))
    squares, cross = (indices**2).sum(1), (indices * correlation.common).sum(1)

    def log_target(variances: Array) -> Array:
        misfit = (squares / (2 * variances) - cross * lax.rsqrt(variances)) / unique
        return (1 - sizes / 2) * jnp.log(variances) - misfit - (len(sizes) + 3) / 2 * jnp.log(variances + inflation)

    proposed = variances * jnp.exp(noise.rescaling * 2.4 * jnp.sqrt(2 / (sizes / unique + 0.5)))
    return jnp.where(jnp.log(noise.acceptance) < log_target(proposed) - log_target(variances), proposed, variances)


def _complete(
    normal: Whitened,
    variances: Float[Array, " endogenous"],
    correlation: InstrumentCorrelation,
    indices: Whitened,
    included: Bool[Array, "endogenous first_stage_terms"],
    root: Float[Array, "first_stage_terms first_stage_terms"],
    problem: Problem,
) -> Whitened:
    """Each first stage's index, plus a draw from the prior in the directions that its instruments do not span."""
    fresh = correlation.common + jnp.sqrt(unique_variances(correlation.matrix))[:, None] * normal
    fresh *= jnp.sqrt(variances)[:, None]
    assert problem.model.slab.instruments is not None
    gram, zeros = problem.model.slab.instruments.gram[-len(root) :, -len(root) :], jnp.zeros_like(root[0])

    def project(own: tuple[Array, Array]) -> Array:
        vector, columns = own
        return root @ problem.schedule.table(Regression(gram, vector @ root, zeros), columns, zeros).draw()

    return indices + fresh - problem.schedule.each(project, (fresh, included))
