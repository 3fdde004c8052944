"""A non-centred update of the equation of a count or a fraction.

Where a row says little about its latent value, the latent values pin the coefficients and the dispersion, and the
kernel moves those slowly. Here each latent value is written as mode + width × u, by its Laplace approximation, and u
is held fixed. It then pins nothing.

Target: the posterior, given every u, of up to ten of the equation's coefficients, its regression on the other
    equations' errors, the variance that this leaves, and any precision of the family's.
Proposal: a Newton step, with the outer product of the rows' scores as the curvature. Its entries are changes in the
    coefficients, and relative changes in that variance and in the inverse of the precision. The data show the sum of
    those two variances far better than either, and in these terms that ridge is straight.
Acceptance: the ratio of the joint densities, times that of the widths (the Jacobian of u), times that of the reverse
    step's density to this one's, over the relative changes (their Jacobian).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ivbma_jax.equations.parameters import Parameters
from ivbma_jax.likelihood.families.linked import Linked
from ivbma_jax.likelihood.families.sampling import Column, FamilyParameters
from ivbma_jax.model.density import log_prior_given_model
from ivbma_jax.model.state import Acceptance
from ivbma_jax.model.working import Working
from ivbma_jax.numerics import special
from ivbma_jax.numerics.linalg import diagonal
from ivbma_jax.numerics.newton import Newton
from ivbma_jax.numerics.variates import Normal, Uniform, draw
from ivbma_jax.numerics.xla.barriers import as_float32, fusion_barrier
from ivbma_jax.numerics.xla.indexing import first, positions, ranks
from ivbma_jax.numerics.xla.rowwise import inner
from ivbma_jax.sampler.acceptance import Acceptances
from ivbma_jax.sampler.latent.response import Given, Response

_MOST_COLUMNS = 10
_PRIOR_CURVATURE = 0.7


class _Directions(NamedTuple):
    """What a step moves. The conditional mean is linear in the `columns`, which are in single precision."""

    terms: Bool[Array, "picked columns"]
    columns: list[Float[Array, "_ rows"]]
    active: Bool[Array, " directions"]


class _Point(NamedTuple):
    """One end of a step."""

    parameters: Parameters
    family_parameters: FamilyParameters
    given: Given
    mode: Column
    width: Column


def noncentred_update(key: PRNGKeyArray, response: Response) -> tuple[Working, Acceptances]:
    """Make the update that the module describes, for one response."""
    parameters, family_parameters, given = response.working.parameters, response.family_parameters, response.given()
    (equations, columns), variances = parameters.coef.shape, 1 + (family_parameters is not None)
    size = min(columns, _MOST_COLUMNS) + equations - 1 + variances
    order, normal, uniform = draw(key, (Uniform(columns), Normal(size), Uniform(2)), response.model.dtype)
    directions = _directions(order, response, variances)

    here = _Point(
        parameters,
        family_parameters,
        given,
        *_family(response).laplace(given.observed, given.mean, given.sd, family_parameters),
    )
    before, prior_before, forwards = _assess(here, response, directions, uniform[0])
    step = jnp.where(directions.active, forwards.step(normal), 0)
    allowed = (step[-variances:] > -1).all()
    shift, factors = step[:-variances], jnp.where(allowed, 1 + step[-variances:], 1)
    there = _moved(here, response, directions, shift, factors)
    after, prior_after, backwards = _assess(there, response, directions, uniform[0])

    gains = after - before + special.log(there.width / here.width * jax.lax.rsqrt(factors[0]))
    log_ratio = gains.sum() + prior_after - prior_before - jnp.log(factors).sum()  # as those steps are relative
    log_ratio += backwards.log_density(jnp.append(-shift, 1 / factors - 1)) - forwards.log_density(step)
    new = response.replace(there.given.latent, there.family_parameters)._replace(parameters=there.parameters)
    accepted = allowed & (jnp.log(uniform[1]) < fusion_barrier(log_ratio))
    return response.choose(accepted, new), {"noncentred_update": Acceptance.of(accepted)}


def _family(response: Response) -> Linked:
    assert isinstance(response.family, Linked)
    return response.family


def _directions(order: Float[Array, " columns"], response: Response, variances: int) -> _Directions:
    """Some included columns: the endogenous variables and the intercept first, and then others at random."""
    observations, parameters, layout = response.working.observations, response.working.parameters, response.model.layout
    included, others = parameters.included[response.equation], _others(response)
    places = ranks(order + (positions(len(order)) < layout.endogenous + layout.intercept), included)
    terms = included[None] & (places[None] == positions(min(len(order), _MOST_COLUMNS))[:, None])
    picked = as_float32(observations.design.T)[jax.vmap(first)(terms) % len(order)]
    errors = observations.deviations(parameters.coef)
    same_side = (others < layout.outcomes) == (response.equation < layout.outcomes)
    # Moving a first stage's row of Σ changes ξ, which a multinomial outcome holds to a shape.
    moves = response.equation < layout.outcomes or not response.model.error_prior.outcome_shape.choices
    regressions = (same_side | ~parameters.covariance.exogenous) & moves
    return _Directions(
        terms,
        [picked, *(as_float32(errors[other])[None] for other in others.tolist())],
        jnp.concatenate([terms.any(1), regressions, np.array([moves, True][:variances])]),
    )


def _others(response: Response) -> Int[np.ndarray, " others"]:
    return np.delete(np.arange(len(response.working.parameters.coef)), response.equation)


def _moved(here: _Point, response: Response, directions: _Directions, shift: Array, factors: Array) -> _Point:
    (parameters, family_parameters, given, mode, width), picked = here, len(directions.terms)
    unit, index = np.eye(len(parameters.coef), dtype=shift.dtype), response.equation
    added = (factors[0] - 1) / parameters.covariance.precision()[index, index]
    parameters = parameters.replace(
        coef=parameters.coef + jnp.outer(unit[index], shift[:picked] @ directions.terms.astype(shift.dtype)),
        covariance=parameters.covariance.sheared(index, shift[picked:] @ unit[_others(response)], added),
    )
    family_parameters = None if family_parameters is None else family_parameters / factors[1]
    given = response._replace(working=response.working._replace(parameters=parameters)).given()
    new_mode, new_width = _family(response).laplace(given.observed, given.mean, given.sd, family_parameters)
    latent = fusion_barrier(new_mode + (given.latent - mode) * (new_width / width))
    return _Point(parameters, family_parameters, given._replace(latent=latent), new_mode, new_width)


def _assess(
    point: _Point, response: Response, directions: _Directions, uniform: Float[Array, ""]
) -> tuple[Column, Float[Array, ""], Newton]:
    """Each row's log density but for its sd's logarithm, the prior's, and the proposal from there."""
    log_density, of_mean, of_variances = _scores(point, _family(response))
    # A column's score is the column times this. The last vector makes the products' last row the gradient.
    factor = fusion_barrier(of_mean * response.spread.astype(jnp.float32))
    factor = jnp.where(jnp.abs(factor) > 1e-9, factor, 1e-9)
    parts = [*directions.columns, *((score / factor)[None] for score in of_variances), 1 / factor[None]]
    products = response.working.observations.row_products.scatter(parts, factor**2).astype(log_density.dtype)

    log_prior, slopes, curvatures = _prior(point, response)
    active, front = directions.active, (len(directions.active) - len(slopes), 0)
    gradient = jnp.where(active, products[-1, :-1] + jnp.pad(slopes, front), 0)
    floor = jnp.pad(curvatures, front, constant_values=1) + 1e-5 * diagonal(products)[:-1]
    curvature = jnp.where(jnp.outer(active, active), products[:-1, :-1], 0) + jnp.diag(jnp.where(active, floor, 1))
    return log_density, log_prior, Newton.at(gradient, curvature, uniform)


def _scores(point: _Point, family: Linked) -> tuple[Column, Column, list[Column]]:
    """Each row's log density, and its slopes in the mean and the variances as its latent value is carried along."""
    _, family_parameters, (observed, latent, mean, sd), mode, width = point

    def log_probability(latent: Column, log_factor: Column) -> Column:
        return family.log_probability(
            observed, latent, None if family_parameters is None else family_parameters[:, None] * (1 - log_factor)[None]
        )

    value, pull_back = jax.vjp(log_probability, latent, jnp.zeros_like(latent))
    slope, of_own = pull_back(jnp.ones_like(latent))
    seen = family.start(observed, family_parameters)

    def score(gap: Column, change: Float[Array, ""]) -> tuple[Column, Column]:
        return family.score(
            as_float32(seen), gap, None if family_parameters is None else as_float32(family_parameters) * (1 - change)
        )

    gap, precision, variance, error = (
        as_float32(mode - seen),
        as_float32(sd**-2),
        as_float32(width**2),
        as_float32(latent - mean),
    )
    zero, one = jnp.zeros((), jnp.float32), jnp.ones((), jnp.float32)
    tangent = jax.linearize(score, gap, zero)[1]
    imbalance = as_float32(slope) - precision * error
    # The slopes in the approximation's precision, and in the slope whose root is its mode.
    stretch = fusion_barrier(-(imbalance * as_float32(latent - mode) + 1) * variance / 2)
    mode_slope = fusion_barrier((imbalance + stretch * tangent(jnp.ones_like(gap), zero)[1]) * variance)
    of_variances = [(precision * error**2 - 1) / 2 - precision * (mode_slope * as_float32(mean - mode) + stretch)]
    if family_parameters is not None:
        of_variances.append(as_float32(of_own) + inner((mode_slope, stretch), tangent(jnp.zeros_like(gap), one)))
    return value - (latent - mean) ** 2 * sd**-2 / 2, precision * (error + mode_slope), of_variances


def _prior(point: _Point, response: Response) -> tuple[Float[Array, ""], Array, Array]:
    """Its log density and, roughly, its slope and curvature in each variance."""
    (parameters, family_parameters, *_), (_, model, index) = point, response
    log_prior = log_prior_given_model(parameters, model) + response.log_parameter_prior(family_parameters)
    squares = model.error_prior.scale[index] * parameters.covariance.precision()[index, index]
    slopes, curvatures = [(squares - model.error_prior.df) / 2 - 1], [squares / 2 + _PRIOR_CURVATURE]
    if family_parameters is not None:
        log_prior += jnp.log(family_parameters[0])  # from the precision's logarithm to its inverse
        slopes.append(-jax.grad(response.log_parameter_prior)(family_parameters)[0] * family_parameters[0] - 1)
        curvatures.append(jnp.full_like(squares, _PRIOR_CURVATURE))
    return log_prior, jnp.stack(slopes), jnp.stack(curvatures)
