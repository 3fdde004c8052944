"""A non-centred update of the equation of a count or a fraction.

Where a row says little about its latent value, the latent values pin the coefficients and the dispersion, and the
kernel moves those slowly. Here each latent value is written as mode + width × u, by its Laplace approximation, and u
is held fixed. It then pins nothing.

Target: the posterior, given every u, of up to ten of the equation's coefficients, its regression on the other
    equations' errors, the variance that this leaves, and any precision of the family's.
Proposal: a Newton step, with the outer product of the rows' scores as the curvature. Its entries are changes in the
    coefficients, and relative changes in that variance and in the inverse of the precision. The data show the sum of
    those two variances far better than either, and in these terms a constant sum is a straight line.
Acceptance: the ratio of the joint densities, times that of the widths (the Jacobian of u), times that of the reverse
    step's density to this one's, over the relative changes (their Jacobian).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ivbma_jax.equations.parameters import Parameters
from ivbma_jax.likelihood.families.base.linked import Linked
from ivbma_jax.likelihood.families.base.sampling import Column, FamilyParameters
from ivbma_jax.model.density import log_prior_given_model
from ivbma_jax.model.state import Acceptance
from ivbma_jax.model.working import Working
from ivbma_jax.numerics import special
from ivbma_jax.numerics.linalg import diagonal
from ivbma_jax.numerics.newton import Newton
from ivbma_jax.numerics.variates import Normal, Uniform, draw
from ivbma_jax.numerics.xla.barriers import as_float32, fusion_barrier
from ivbma_jax.numerics.xla.indexing import first, positions, ranks, take
from ivbma_jax.numerics.xla.rowwise import inner
from ivbma_jax.sampler.acceptance import Acceptances
from ivbma_jax.sampler.latent.response import Conditional, Response

_MOST_COLUMNS = 10
_PRIOR_CURVATURE = 0.7


class _Directions(NamedTuple):
    """What a step moves: some coefficients, then the slopes on the other errors, and then the variances.

    Attributes:
        terms: a mask for each coefficient that is picked.
        columns: the regressors of those coefficients and slopes, in single precision.
        active: false for a direction that must stay as it is.
    """

    terms: Bool[Array, "picked columns"]
    columns: list[Float[Array, "_ rows"]]
    active: Bool[Array, " directions"]


class _Point(NamedTuple):
    """One end of a step, with the mode and the width of each latent value's Laplace approximation there."""

    parameters: Parameters
    family_parameters: FamilyParameters
    conditional: Conditional
    mode: Column
    width: Column


def noncentred_update(key: PRNGKeyArray, response: Response) -> tuple[Working, Acceptances]:
    """Update one equation's coefficients and variances, and take its latent values along.

    Target: their posterior given each latent value's standardised place u.
    Proposal: a Newton step, as the module describes.
    Acceptance: the ratios of the joint densities, the widths and the steps' densities, over the relative changes.
    """
    parameters, family_parameters = response.working.parameters, response.family_parameters
    equations, columns = parameters.coef.shape
    variances = 1 if family_parameters is None else 2
    size = min(columns, _MOST_COLUMNS) + equations - 1 + variances
    order, normal, uniform = draw(key, (Uniform(columns), Normal(size), Uniform(2)), response.model.dtype)
    directions = _directions(order, response, variances)

    conditional = response.conditional()
    mode, width = _family(response).laplace(conditional.observed, conditional.mean, conditional.sd, family_parameters)
    here = _Point(parameters, family_parameters, conditional, mode, width)
    rows_before, prior_before, forwards = _evaluate(here, response, directions, uniform[0])

    step = jnp.where(directions.active, forwards.step(normal), 0)
    allowed = (step[-variances:] > -1).all()  # the variances must stay positive
    shift = step[:-variances]
    factors = jnp.where(allowed, 1 + step[-variances:], 1)
    there = _moved(here, response, directions, shift, factors)
    rows_after, prior_after, backwards = _evaluate(there, response, directions, uniform[0])

    # Each row has the Jacobian of u, and the change in its normal's sd, which `_evaluate` leaves out.
    by_row = rows_after - rows_before + special.log(there.width / here.width * jax.lax.rsqrt(factors[0]))
    by_row = response.working.observations.where_present(by_row)
    log_ratio = by_row.sum() + prior_after - prior_before - jnp.log(factors).sum()
    reverse_step = jnp.append(-shift, 1 / factors - 1)
    log_ratio += backwards.log_density(reverse_step) - forwards.log_density(step)
    accepted = allowed & (jnp.log(uniform[1]) < fusion_barrier(log_ratio))

    new = response.replace(there.conditional.latent, there.family_parameters)._replace(parameters=there.parameters)
    return response.choose(accepted, new), {"noncentred_update": Acceptance.of(accepted)}


def _family(response: Response) -> Linked:
    assert isinstance(response.family, Linked)
    return response.family


def _directions(order: Float[Array, " columns"], response: Response, variances: int) -> _Directions:
    """Choose what to move. Of the included columns, X and the intercept come first, and then others at random."""
    observations, parameters, layout = response.working.observations, response.working.parameters, response.model.layout
    included = take(parameters.included, response.equation)
    comes_first = positions(len(order)) < layout.endogenous + layout.intercept
    places = ranks(order + comes_first, included)
    terms = included[None] & (places[None] == positions(min(len(order), _MOST_COLUMNS))[:, None])
    picked = as_float32(observations.design.T)[jax.vmap(first)(terms) % len(order)]

    others = _others(response)
    errors = observations.deviations(parameters.coef)
    is_outcome = response.is_outcome
    # Moving a first stage's row of Σ changes ξ, which a multinomial outcome holds to a shape.
    row_moves = is_outcome or not response.model.error_prior.outcome_shape.choices
    # While φ = 0, only the slopes among the outcomes or among the first stages may move.
    same_side = (others < layout.outcomes) == is_outcome
    slopes_move = (same_side | ~parameters.covariance.exogenous) & row_moves
    if parameters.exogenous is not None:  # any slope would disturb the zeros in Σ
        slopes_move &= ~parameters.exogenous.any()
    variances_move = np.array([row_moves, True][:variances])
    return _Directions(
        terms=terms,
        columns=[picked, *(as_float32(take(errors, other))[None] for other in others)],
        active=jnp.concatenate([terms.any(1), slopes_move, variances_move]),
    )


def _others(response: Response) -> Int[Any, " others"]:
    """List the other equations."""
    places = np.arange(len(response.working.parameters.coef) - 1, dtype=np.int32)
    return places + (response.equation <= places)


def _moved(here: _Point, response: Response, directions: _Directions, shift: Array, factors: Array) -> _Point:
    """Take a step: add `shift` to the coefficients and slopes, multiply the variances by `factors`, and keep u."""
    parameters, index, picked = here.parameters, response.equation, len(directions.terms)
    equations = positions(len(parameters.coef))
    coef_change = shift[:picked] @ directions.terms.astype(shift.dtype)
    slope_change = shift[picked:] @ (_others(response)[:, None] == equations[None]).astype(shift.dtype)
    variance_change = (factors[0] - 1) / take(diagonal(parameters.covariance.precision()), index)
    parameters = parameters.replace(
        coef=parameters.coef + jnp.outer(equations == index, coef_change),
        covariance=parameters.covariance.with_shifted_regression(index, slope_change, variance_change),
    )
    family_parameters = None if here.family_parameters is None else here.family_parameters / factors[1]

    conditional = response._replace(working=response.working._replace(parameters=parameters)).conditional()
    mode, width = _family(response).laplace(conditional.observed, conditional.mean, conditional.sd, family_parameters)
    latent = fusion_barrier(mode + (conditional.latent - here.mode) * (width / here.width))
    return _Point(parameters, family_parameters, conditional._replace(latent=latent), mode, width)


def _evaluate(
    point: _Point, response: Response, directions: _Directions, uniform: Float[Array, ""]
) -> tuple[Column, Float[Array, ""], Newton]:
    """Return each row's log density but for the log of its sd, the log prior, and the proposal from this point."""
    log_density, of_mean, of_variances = _scores(point, _family(response))
    # A column's score is the column times this. The last vector makes the products' last row the gradient.
    factor = fusion_barrier(of_mean * response.spread.astype(jnp.float32))
    factor = jnp.where(jnp.abs(factor) > 1e-9, factor, 1e-9)
    parts = [*directions.columns, *((score / factor)[None] for score in of_variances), 1 / factor[None]]
    observations = response.working.observations
    products = observations.row_products.scatter(parts, observations.where_present(factor**2)).astype(log_density.dtype)

    log_prior, slopes, curvatures = _prior(point, response)
    active = directions.active
    front = (len(active) - len(slopes), 0)  # the variances come last
    gradient = jnp.where(active, products[-1, :-1] + jnp.pad(slopes, front), 0)
    floor = jnp.pad(curvatures, front, constant_values=1) + 1e-5 * diagonal(products)[:-1]
    curvature = jnp.where(jnp.outer(active, active), products[:-1, :-1], 0) + jnp.diag(jnp.where(active, floor, 1))
    return log_density, log_prior, Newton.at(gradient, curvature, uniform)


def _scores(point: _Point, family: Linked) -> tuple[Column, Column, list[Column]]:
    """Return each row's log density, and its derivatives at fixed u in the mean and in each variance's relative change.

    The derivatives only shape the proposal, so they are in single precision.
    """
    _, family_parameters, (observed, latent, mean, sd), mode, width = point

    def log_probability(latent: Column, change: Column) -> Column:
        changed = None if family_parameters is None else family_parameters[:, None] * (1 - change)[None]
        return family.log_probability(observed, latent, changed)

    value, derivatives = jax.vjp(log_probability, latent, jnp.zeros_like(latent))
    of_latent, of_parameter = derivatives(jnp.ones_like(latent))
    start = family.start(observed, family_parameters)

    def score(gap: Column, change: Float[Array, ""]) -> tuple[Column, Column]:
        changed = None if family_parameters is None else as_float32(family_parameters) * (1 - change)
        return family.score(as_float32(start), gap, changed)

    gap = as_float32(mode - start)
    precision = as_float32(sd**-2)
    variance = as_float32(width**2)
    error = as_float32(latent - mean)
    zero, one = jnp.zeros((), jnp.float32), jnp.ones((), jnp.float32)
    tangent = jax.linearize(score, gap, zero)[1]

    # At fixed u the latent value follows its Laplace approximation. These are the log density's derivatives in the
    # latent value, in the approximation's precision, and in the score whose root is its mode.
    total_slope = as_float32(of_latent) - precision * error
    of_precision = fusion_barrier(-(total_slope * as_float32(latent - mode) + 1) * variance / 2)
    information_slope = tangent(jnp.ones_like(gap), zero)[1]
    of_score = fusion_barrier((total_slope + of_precision * information_slope) * variance)

    of_mean = precision * (error + of_score)
    of_variances = [(precision * error**2 - 1) / 2 - precision * (of_score * as_float32(mean - mode) + of_precision)]
    if family_parameters is not None:
        through_laplace = inner((of_score, of_precision), tangent(jnp.zeros_like(gap), one))
        of_variances.append(as_float32(of_parameter) + through_laplace)
    return value - (latent - mean) ** 2 * sd**-2 / 2, of_mean, of_variances


def _prior(point: _Point, response: Response) -> tuple[Float[Array, ""], Array, Array]:
    """Return the log prior and, roughly, its slope and curvature in each variance's relative change."""
    parameters, family_parameters = point.parameters, point.family_parameters
    model, index = response.model, response.equation
    log_prior = log_prior_given_model(parameters, model) + response.log_parameter_prior(family_parameters)
    squares = take(model.error_prior.scale * diagonal(parameters.covariance.precision()), index)
    slopes = [(squares - model.error_prior.df) / 2 - 1]
    curvatures = [squares / 2 + _PRIOR_CURVATURE]
    if family_parameters is not None:
        log_prior += jnp.log(family_parameters[0])  # from the precision's logarithm to its inverse
        slopes.append(-jax.grad(response.log_parameter_prior)(family_parameters)[0] * family_parameters[0] - 1)
        curvatures.append(jnp.full_like(squares, _PRIOR_CURVATURE))
    return log_prior, jnp.stack(slopes), jnp.stack(curvatures)
