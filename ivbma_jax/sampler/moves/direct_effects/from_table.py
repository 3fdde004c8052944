"""The walk of `walk.py` for any regression of an outcome, whose sweep table supplies the instruments' estimates."""

import jax.numpy as jnp
from jaxtyping import Array, Int

from ivbma_jax.equations.parameters import Parameters
from ivbma_jax.numerics.xla.indexing import positions, take
from ivbma_jax.numerics.xla.products import dot
from ivbma_jax.sampler.acceptance import Acceptances
from ivbma_jax.sampler.moves.direct_effects.walk import Dependence, Estimates, WalkNoise, walk
from ivbma_jax.sampler.moves.rules import Rules
from ivbma_jax.sampler.problem import Problem
from ivbma_jax.sampler.table.table import Regression
from ivbma_jax.sampler.table.view import Mask


def learn_direct_effects(
    noise: WalkNoise | None,
    regression: Regression,
    included: Mask,
    outcome: Int[Array, ""],
    parameters: Parameters,
    rules: Rules,
    problem: Problem,
) -> tuple[Regression, Mask, Parameters, Acceptances]:
    """Make the walk with the regression's other included coefficients integrated out. All must be drawn afresh next.

    The regression comes with the widest prior on the direct effects. It is returned with the new one, and the new mask.
    """
    prior = problem.model.slab.direct_effects
    if noise is None or parameters.direct_effects is None:
        return regression, included, parameters, {}
    assert prior is not None and regression.slab is not None
    size, margins = len(prior.columns), (0, len(included) - len(prior.columns))
    estimates = _estimates(regression, included, outcome, parameters, problem)
    parameters, acceptances = walk(noise, estimates, outcome, parameters, rules, problem)

    precision, linear = prior.normal(parameters.direct_effects)
    further = jnp.pad(take(precision - prior.least_precision, outcome), margins)
    linear = jnp.pad(take(linear, outcome), margins)
    regression = regression._replace(
        slab=regression.slab + jnp.diag(further), linear=regression.linear + linear, prior_linear=linear
    )
    return regression, jnp.append(take(parameters.included, outcome), included[size:]), parameters, acceptances


def _estimates(
    regression: Regression, included: Mask, outcome: Int[Array, ""], parameters: Parameters, problem: Problem
) -> Estimates:
    """Reduce the regression to β and α. Each α's estimate given β, with its variance, is that with all of them in."""
    prior, schedule, r = problem.model.slab.direct_effects, problem.schedule, problem.model.layout.endogenous
    assert prior is not None and regression.slab is not None
    columns, size, width = prior.columns, len(prior.columns), len(included)
    is_direct, effects = jnp.pad(columns, (0, width - size)), take(parameters.coef, outcome)[:r]
    widest = take(prior.least_precision, outcome)

    whole = regression.precision + regression.slab + jnp.diag(regression.ridge)
    linear = regression.linear - dot(effects, whole[:r])
    zeros, others = jnp.zeros_like(linear), included & ~is_direct & (positions(width) >= r)
    net = schedule.table(Regression(whole, linear, zeros), others, zeros)
    matrix, linear = net.corner(width)[:size, :size], (net.right_side / net.scale)[:size]

    full = schedule.visit(net, lambda view: view.at(is_direct))
    precision = jnp.where(columns, 1 / jnp.abs(full.pivots * full.scale**2)[:size], 0)
    slopes = full.entries(slice(r), slice(size)) * jnp.outer(1 / full.scale[:r], full.scale[:size])
    border, own_linear = jnp.where(columns[None], slopes * precision[None], 0), full.draw()[:size] * precision
    own_precision = jnp.maximum(precision - widest, 0)
    dependence = Dependence(
        matrix - jnp.diag(widest + own_precision), jnp.where(columns[None], matrix[:r], 0) - border, linear - own_linear
    )
    return Estimates(matrix[:r, :r], linear[:r], border, own_precision, own_linear, dependence)
