"""Errors from a Dirichlet process mixture of normals (Conley, Hansen, McCulloch and Rossi, 2008).

The process is truncated to a fixed number of components and sampled by blocked Gibbs (Ishwaran and James,
2001). Given each row's component, every equation is a weighted regression, which the shared updates handle.
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PRNGKeyArray

from ..model.likelihood import CONCENTRATION_GRID, CONCENTRATION_LOG_PRIOR, MEAN_PRECISION
from ..model.linalg import diagonal, positions, put, take, whitener
from ..model.model import Model
from ..model.parameters import Covariance, Parameters, to_parameters, to_state
from ..model.state import Mixture, State
from .covariance import CovarianceNoise, draw_covariance
from .equations import update_first_stages, update_outcome
from .kernels import Update, equation_noise
from .noise import GammaNoise, Normal, Uniform, categorical, draw, gamma_parts

Means = Float[Array, "components equations"]
Matrices = Float[Array, "components equations equations"]


def start(parameters: Parameters, model: Model) -> State:
    """Equal, wide components with halving weights. The first step's labels tell them apart."""
    size, ones = model.likelihood.components, jnp.ones(model.likelihood.components, model.dtype)
    covs = (
        ones[:, None, None] * (parameters.covariance.matrix() + jnp.eye(len(parameters.coef), dtype=model.dtype))[None]
    )
    log_weights = jnp.log(ones / 2) * jnp.minimum(positions(size) + 1, size - 1).astype(model.dtype)
    return _to_state(parameters, log_weights, jnp.zeros_like(covs[:, 0]), covs, ones[0], ones, model)


def update(key: PRNGKeyArray, state: State, model: Model) -> Update:
    assert state.mixture is not None
    columns, size, spread = model.columns, model.likelihood.components, model.units.response_spread
    rows, equations = columns.responses.shape
    requests = (
        *equation_noise(model),
        Uniform(rows),
        (Uniform(), GammaNoise.request(2, size - 1)),
        (CovarianceNoise.request(equations, size), Normal(size, equations)),
        Normal(equations),
    )
    outcome_noise, first_stage_noise, label_noise, stick_noise, component_noise, shift_noise = draw(
        key, requests, model.dtype
    )

    parameters = _shift_intercepts(to_parameters(state, model), -state.mixture.centre / spread, model)
    means = (state.mixture.means + state.mixture.centre[None]) / spread[None]
    roots = jax.vmap(whitener)(state.mixture.covs / jnp.outer(spread, spread)[None])
    errors = columns.errors(parameters.coef)
    white = (roots[..., None] * (errors[None] - means[..., None])[:, None]).sum(2)
    log_heights = state.mixture.log_weights + jnp.log(jax.vmap(diagonal)(roots)).sum(1)
    labels = categorical(label_noise, log_heights[:, None] - (white**2).sum(1) / 2)
    members = (labels[None] == positions(size)[:, None]).astype(model.dtype)

    concentration, log_weights = _draw_weights(stick_noise[0], stick_noise[1], members.sum(1))
    means, covs, precisions, factors = _draw_components(
        component_noise[0], component_noise[1], errors, members, state.mixture, model
    )
    shift = _draw_shift(shift_noise, parameters, means, precisions, model)
    parameters, means = _shift_intercepts(parameters, shift, model), means - shift[None]
    row_means = means.T @ members

    def conditional(equation: Array | int, terms: slice, errors: Array) -> tuple[Array, Array]:
        design, row_precisions = columns.design[:, terms], take(precisions.T, equation) @ members
        own = take(row_precisions, equation)
        target = (row_precisions * (put(errors, equation, take(columns.responses.T, equation)) - row_means)).sum(0)
        return design.T @ (design * own[:, None]), target @ design

    parameters, outcome = update_outcome(outcome_noise, parameters, conditional, model)
    parameters, first_stages = update_first_stages(first_stage_noise, parameters, conditional, model)
    return (
        _to_state(parameters, log_weights, means, covs, concentration, factors, model),
        outcome,
        first_stages,
    )


def _draw_weights(
    uniform: Float[Array, ""], noise: GammaNoise, counts: Float[Array, " components"]
) -> tuple[Float[Array, ""], Float[Array, " components"]]:
    """The concentration with the sticks integrated out, and then the sticks."""
    earlier = jnp.tri(len(counts), len(counts) - 1, -1, dtype=counts.dtype)
    here, later = counts[:-1], counts @ earlier
    grid = jnp.asarray(CONCENTRATION_GRID, counts.dtype)[:, None]
    evidence = (jnp.log(grid) + gammaln(grid + later[None]) - gammaln(grid + (1 + here + later)[None])).sum(1)
    concentration = take(grid[:, 0], categorical(uniform, CONCENTRATION_LOG_PRIOR.astype(counts.dtype) + evidence))
    values, log_factors = gamma_parts(noise, jnp.stack([1 + here, concentration + later]))
    taken, left = jax.nn.log_softmax(jnp.log(values) + log_factors, axis=0)
    return concentration, jnp.pad(taken, (0, 1)) + earlier @ left


def _draw_components(
    noise: CovarianceNoise,
    normal: Means,
    errors: Float[Array, "equations rows"],
    members: Float[Array, "components rows"],
    mixture: Mixture,
    model: Model,
) -> tuple[Means, Matrices, Matrices, Float[Array, " components"]]:
    """Each component's mean, covariance, precision and endogeneity factor, from a normal-inverse-Wishart."""
    equations = len(errors)
    products = (members @ (errors[:, None] * errors[None]).reshape(equations**2, -1).T).reshape(
        -1, equations, equations
    )

    def one(noise: CovarianceNoise, normal: Array, count: Array, total: Array, products: Array, factor: Array) -> tuple:
        weight = count + MEAN_PRECISION
        scatter = products - jnp.outer(total, total) / weight
        covariance, factor = draw_covariance(noise, scatter, jnp.full(equations, count), factor, model.error_prior)
        precision = covariance.precision()
        return total / weight + normal @ whitener(weight * precision), covariance.matrix(), precision, factor

    return jax.vmap(one)(noise, normal, members.sum(1), members @ errors.T, products, mixture.endogeneity_factors)


def _draw_shift(
    normal: Float[Array, " equations"],
    parameters: Parameters,
    means: Means,
    precisions: Matrices,
    model: Model,
) -> Float[Array, " equations"]:
    """How much to move from every mean to the intercepts. The likelihood sees only their sums."""
    ridge, intercepts = (array[:, model.layout.endogenous] for array in (model.slab.ridge, parameters.coef))
    root = whitener(MEAN_PRECISION * precisions.sum(0) + jnp.diag(ridge))
    linear = MEAN_PRECISION * (precisions * means[:, None]).sum((0, 2)) - ridge * intercepts
    return (root @ linear + normal) @ root


def _shift_intercepts(parameters: Parameters, shift: Float[Array, " equations"], model: Model) -> Parameters:
    return parameters.replace(coef=parameters.coef + jnp.where(model.layout.is_intercept[None], shift[:, None], 0))


def _to_state(
    parameters: Parameters,
    log_weights: Float[Array, " components"],
    means: Means,
    covs: Matrices,
    concentration: Float[Array, ""],
    factors: Float[Array, " components"],
    model: Model,
) -> State:
    """The state whose errors have mean zero and whose `error_cov` is the whole mixture's."""
    weights, spread = jnp.exp(log_weights), model.units.response_spread
    centre = weights @ means
    means = means - centre[None]
    total = (weights[:, None, None] * (covs + means[:, :, None] * means[:, None])).sum(0)
    parameters = _shift_intercepts(parameters, centre, model).replace(covariance=Covariance.from_matrix(total))
    scaled_covs = covs * jnp.outer(spread, spread)[None]
    mixture = Mixture(log_weights, means * spread[None], scaled_covs, centre * spread, concentration, factors)
    return to_state(parameters, model.units, model, mixture=mixture)
