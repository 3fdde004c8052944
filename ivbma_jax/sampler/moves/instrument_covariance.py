"""The update of H, the covariance between first stages of the instruments' coefficients. The data do not enter."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ivbma_jax.equations.parameters import InstrumentCorrelation, Parameters
from ivbma_jax.model.state import Acceptance
from ivbma_jax.numerics.linalg import diagonal, inverse, inverse_cholesky
from ivbma_jax.numerics.variates import GammaNoise, gamma
from ivbma_jax.numerics.wishart import Wishart
from ivbma_jax.numerics.xla.products import dot
from ivbma_jax.prior.slab import InstrumentSlab, unique_variances
from ivbma_jax.sampler.acceptance import Acceptances
from ivbma_jax.sampler.problem import Problem
from ivbma_jax.sampler.table.table import Regression

Coordinates = Float[Array, "endogenous first_stage_terms"]  # in an orthonormal basis of the instruments


class CorrelationNoise(NamedTuple):
    """The random numbers for the covariance H of the instruments' coefficients.

    Attributes:
        rescaling: normals for the step in each variance, and `acceptance` uniforms for its test.
        completion: normals for the coefficients that are imputed.
        common: normals for the common parts.
        bartlett: normals for the inverse Wishart.
    """

    rescaling: Any
    acceptance: Any
    completion: Any
    common: Any
    bartlett: Any


def update_instrument_covariance(
    gammas: GammaNoise, noise: CorrelationNoise, parameters: Parameters, instruments: InstrumentSlab, problem: Problem
) -> tuple[Parameters, Acceptances]:
    """Update H, and the common parts of the instruments' coefficients.

    In an orthonormal basis of the instruments, each direction has a vector of r coefficients from N(0, H). A first
    stage's index is the projection of its row of these on the instruments that it includes. Each vector is the sum of
    a common part and of independent unique parts, so that given the common parts the first stages are independent.

    The prior is H | a ~ InverseWishart(r + 1, 2 diag(a)) with a ~ Exponential(1), which makes each correlation
    uniform (Huang and Wand, 2013).

    Target: the posterior of H and the common parts, given the included instruments' coefficients.
    Proposal: a Metropolis step on each variance. Then exact draws of the coefficients in the directions that are left
        out, of a, of H from its inverse Wishart, and of the common parts from their normal.
    Acceptance: as `_update_variances` states it, and 1 for the draws.
    """
    correlation = parameters.instrument_correlation
    m, r = problem.model.layout.outcomes, problem.model.layout.endogenous
    assert correlation is not None
    columns, dtype = instruments.columns[r:], problem.model.dtype
    included = parameters.included[m:, r:] & columns[None]
    indices = instruments.coordinates(parameters.coef[m:]) * lax.rsqrt(problem.model.slab.g[m:, None])

    sizes = included.sum(1).astype(dtype)
    variances = _update_variances(noise, parameters.g_factor[m:], correlation, indices, sizes)
    complete = _impute_excluded(noise.completion, variances, correlation, indices, included, instruments, problem)
    complete *= columns[None]

    # H given the complete coefficients, with the common parts integrated out.
    df = r + 1 + columns.sum().astype(dtype)
    shapes = jnp.stack([jnp.full(r, (r + 3) / 2, dtype), (df + Wishart(r).df_offsets.astype(dtype)) / 2])
    auxiliary, half_chi_squares = gamma(gammas, shapes)
    auxiliary /= 1 + diagonal(inverse(correlation.matrix)) / variances
    scale = jnp.diag(2 * auxiliary) + dot(complete, complete.T)
    covariance = inverse(Wishart(r).draw(2 * half_chi_squares, noise.bartlett, scale))
    sd = jnp.sqrt(diagonal(covariance))
    matrix = covariance / jnp.outer(sd, sd)

    common = draw_common_parts(noise.common, complete / sd[:, None], matrix) * columns[None]
    updated = parameters.replace(
        g_factor=jnp.append(parameters.g_factor[:m], sd**2),
        instrument_correlation=InstrumentCorrelation(matrix, common),
    )
    return updated, {"instrument_scale": Acceptance.of(variances != parameters.g_factor[m:])}


def draw_common_parts(
    normal: Coordinates, standardised: Coordinates, correlation: Float[Array, "endogenous endogenous"]
) -> Coordinates:
    """Draw the common parts given the complete coefficients over their sds: a normal prior, and one observation."""
    unique = unique_variances(correlation)
    inverse_root = inverse_cholesky(inverse(correlation - jnp.diag(unique)) + jnp.diag(1 / unique))
    return dot(inverse_root.T, dot(inverse_root, standardised / unique[:, None]) + normal)


def draw_given_common_parts(normal: Coordinates, correlation: InstrumentCorrelation) -> Coordinates:
    """Draw coefficients, over their sds, from their prior given the common parts."""
    return correlation.common + jnp.sqrt(unique_variances(correlation.matrix))[:, None] * normal


def _update_variances(
    noise: CorrelationNoise,
    variances: Float[Array, " endogenous"],
    correlation: InstrumentCorrelation,
    indices: Coordinates,
    sizes: Float[Array, " endogenous"],
) -> Float[Array, " endogenous"]:
    """Update each first stage's variance h, given the correlation matrix R and the standardised common parts.

    When few instruments are in, the others' imputed coefficients pin H in the Gibbs step. Here they are left out.

    Target: of log h, the normal density of the included coefficients, times the prior (h + R⁻¹_jj)^(-(r + 3) / 2),
        times the Jacobian h.
    Proposal: a normal random walk on log h.
    Acceptance: the ratio of the targets, for each first stage separately.
    """
    unique, inflation = unique_variances(correlation.matrix), diagonal(inverse(correlation.matrix))
    squares, cross = (indices**2).sum(1), (indices * correlation.common).sum(1)

    def log_target(variances: Array) -> Array:
        misfit = (squares / (2 * variances) - cross * lax.rsqrt(variances)) / unique
        return (1 - sizes / 2) * jnp.log(variances) - misfit - (len(sizes) + 3) / 2 * jnp.log(variances + inflation)

    proposed = variances * jnp.exp(noise.rescaling * 2.4 * jnp.sqrt(2 / (sizes / unique + 0.5)))
    return jnp.where(jnp.log(noise.acceptance) < log_target(proposed) - log_target(variances), proposed, variances)


def _impute_excluded(
    normal: Coordinates,
    variances: Float[Array, " endogenous"],
    correlation: InstrumentCorrelation,
    indices: Coordinates,
    included: Bool[Array, "endogenous first_stage_terms"],
    instruments: InstrumentSlab,
    problem: Problem,
) -> Coordinates:
    """Add to each first stage's index a draw in the directions that its included instruments do not span.

    Target: the coefficients in those directions given the common parts. The data do not see them, so it is their prior.
    Proposal: an exact draw in all directions, less its projection on the included instruments.
    Acceptance: 1.
    """
    fresh = draw_given_common_parts(normal, correlation) * jnp.sqrt(variances)[:, None]
    if instruments.are_orthogonal:
        return jnp.where(included, indices, fresh)
    assert instruments.root is not None
    r = len(indices)
    root, gram = instruments.root[r:, r:], instruments.gram[r:, r:]
    zeros = jnp.zeros_like(root[0])

    def project(of_stage: tuple[Array, Array]) -> Array:
        vector, columns = of_stage
        return root @ problem.schedule.table(Regression(gram, vector @ root, zeros), columns, zeros).draw()

    return indices + fresh - problem.schedule.each(project, (fresh, included))
