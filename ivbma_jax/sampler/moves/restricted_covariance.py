"""The update of Σ while some variables are exogenous, so that their errors are uncorrelated with the outcome's.

Target: Σ's posterior given the coefficients and given which variables are exogenous.
Proposal: the inverse Wishart of all the errors, restricted to those zeros. In the order (exogenous variables' errors,
    ε, the other errors), each is regressed on those before it as in Bartlett's decomposition, but ε on none.
Acceptance: the ratio of the prior to the prior that would make this proposal exact, at the proposal over the same at
    present. The likelihood cancels, so nearly all proposals are accepted.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ivbma_jax.equations.covariance import Covariance, Matrix
from ivbma_jax.equations.parameters import Parameters
from ivbma_jax.model.density import log_prior_given_model
from ivbma_jax.model.model import Model
from ivbma_jax.model.state import Acceptance
from ivbma_jax.numerics.linalg import diagonal, inverse, inverse_cholesky, log_determinant
from ivbma_jax.numerics.variates import gamma
from ivbma_jax.numerics.xla.assembly import block_diagonal
from ivbma_jax.numerics.xla.indexing import positions, ranks
from ivbma_jax.numerics.xla.products import dot
from ivbma_jax.prior.errors import CovarianceNoise
from ivbma_jax.sampler.acceptance import Acceptances


def update_restricted_covariance(
    noise: CovarianceNoise, scatter: Matrix, count: Float[Array, ""], parameters: Parameters, model: Model
) -> tuple[Parameters, Acceptances]:
    """Make the move that the module describes. `scatter` holds the cross-products of the `count` rows' errors."""
    prior = model.error_prior
    assert parameters.exogenous is not None
    # Dividing S₂₂ as φ's prior does leaves nothing in the acceptance ratio that grows with φ.
    widening = prior.endogeneity_variance * parameters.endogeneity_factor
    scale = block_diagonal([prior.outcome_scale, prior.first_stage_scale / widening])
    matrix = _draw_restricted(noise, prior.df + count, scale + scatter, parameters.exogenous)
    proposed = parameters.replace(covariance=Covariance.from_matrix(matrix, outcomes=1))

    def log_weight(parameters: Parameters) -> Float[Array, ""]:
        precision = parameters.covariance.precision()
        twice_log_kernel = (prior.df + len(scale) + 1) * log_determinant(precision) - (scale * precision).sum()
        return log_prior_given_model(parameters, model) - twice_log_kernel / 2

    accepted = jnp.log(noise.uniform[1]) < log_weight(proposed) - log_weight(parameters)
    covariance = jax.tree.map(lambda *both: jnp.where(accepted, *both), proposed.covariance, parameters.covariance)
    return parameters.replace(covariance=covariance), {"covariance": Acceptance.of(accepted)}


def _draw_restricted(
    noise: CovarianceNoise, df: Float[Array, ""], scale: Matrix, exogenous: Bool[Array, " endogenous"]
) -> Matrix:
    """Draw Σ from the density of an inverse Wishart on the matrices that have the exogenous variables' zeros."""
    size, dtype = len(scale), scale.dtype
    place, outcome_place = positions(size), exogenous.sum(dtype=jnp.int32)
    priority = jnp.append(1, 2 * exogenous).astype(dtype)
    ordering = (place[:, None] == ranks(priority, jnp.ones(size, bool))[None]).astype(dtype)
    scale = dot(ordering, scale, ordering.T)

    # The zeros take away ε's slopes, and their degrees of freedom go to the variances on both sides.
    gained = jnp.where(place < outcome_place, 2, jnp.where(place == outcome_place, outcome_place, 0))
    chi = jnp.sqrt(2 * gamma(noise.gamma, (df + (place + 1 - size + gained).astype(dtype)) / 2))
    root = dot(jnp.tril(noise.normal, -1) + jnp.diag(chi), inverse_cholesky(scale))
    root = jnp.where((place == outcome_place)[:, None], jnp.diag(chi / jnp.sqrt(diagonal(scale))), root)
    return dot(ordering.T, inverse(dot(root.T, root)), ordering)
