"""Moves between the models of one equation.

Their target is the posterior of the equation's inclusion mask given everything else, with its coefficients integrated
out: the prior of the mask times the marginal likelihood m(S) of docs/method.md.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ivbma_jax.model.state import Acceptance
from ivbma_jax.numerics.variates import Normal, Uniform, flip_threshold, gumbel
from ivbma_jax.numerics.xla.assembly import enlarged
from ivbma_jax.numerics.xla.indexing import first, largest, positions, take
from ivbma_jax.sampler.acceptance import Acceptances
from ivbma_jax.sampler.moves.rules import Rules
from ivbma_jax.sampler.problem import Problem
from ivbma_jax.sampler.table.schedule import Schedule
from ivbma_jax.sampler.table.table import Regression, Table
from ivbma_jax.sampler.table.view import Mask, View
from ivbma_jax.sampler.tuning import swap_rate

Probabilities = Float[Array, "*equations terms"]


class FlipNoise(NamedTuple):
    """One equation's random numbers: a normal for each coefficient, and uniforms for the flips and the swaps."""

    coef: Any
    threshold: Any
    leaving: Any
    entering: Any
    chance: Any

    @classmethod
    def request(cls, problem: Problem, equations: int, terms: int) -> "FlipNoise":
        """Request them for some equations that have this many terms."""
        width = problem.schedule.width(terms)
        if not problem.model.space.has_moves:
            return cls(Normal(equations, width), None, None, None, None)
        swaps = (equations, problem.schedule.effort.swaps, width)
        return cls(
            Normal(equations, width), Uniform(equations, width), Uniform(*swaps), Uniform(*swaps), Uniform(equations)
        )


class FlipReport(NamedTuple):
    """Each term's probability of inclusion given the rest, and the counts of any Metropolis proposals."""

    probabilities: Probabilities
    acceptances: Acceptances


def update_model(
    noise: FlipNoise, regression: Regression, included: Mask, rules: Rules, problem: Problem
) -> tuple[Table, FlipReport]:
    """Build an equation's sweep table at its current model, and make the kernel's moves on it.

    The table is as wide as the noise. Its further columns, which the rules must also have, are never used.
    """
    model, schedule, extra = problem.model, problem.schedule, len(noise.coef) - len(included)
    regression = jax.tree.map(lambda part: enlarged(part, extra) if jnp.ndim(part) else part, regression)
    included = jnp.pad(included, (0, extra))
    table = schedule.table(regression, included, noise.coef, spare=len(included) + 2 * schedule.effort.swaps)
    if not model.space.has_moves:
        return table, FlipReport(included.astype(model.dtype), {})
    if model.kernel == "mc3":
        return _propose_one_flip(noise, table, rules, schedule)

    table, probabilities = _scan(flip_threshold(noise.threshold), table, rules, schedule)
    swaps, are_due = (noise.leaving, noise.entering), schedule.chance(noise.chance, swap_rate(model))

    def swap(table: Table, uniforms: tuple[Array, Array]) -> Table:
        return _swap(uniforms[0], gumbel(uniforms[1]), table, rules, schedule)

    return schedule.repeat(swap, table, swaps, are_due), FlipReport(probabilities, {})


def _scan(thresholds: Float[Array, " terms"], table: Table, rules: Rules, schedule: Schedule) -> tuple[Table, Array]:
    """Give every term in turn a chance to flip: first the single columns, and then the groups.

    Proposal: the same model with that term flipped.
    Acceptance: ρ / (max(1, ρ) + min(1, ρ) / 4), for the posterior ratio ρ. That is when log ρ passes its threshold.
    """
    # For an included column, ρ is the inverse of the odds of inclusion.
    least_log_odds = jnp.where(table.included, -thresholds, thresholds)

    def should_flip(view: View) -> Mask:
        should_be_in = rules.log_odds(view) > view.at(least_log_odds)
        return should_be_in != view.readings.included

    table = schedule.visit(table, should_flip)
    probabilities = jax.nn.sigmoid(rules.log_odds(table.view))
    if rules.choices.groups is None:
        return table, probabilities

    def visit_group(so_far: tuple[Table, Array], members: Mask) -> tuple[tuple[Table, Array], None]:
        table, probabilities = so_far
        threshold, log_prior_ratio = take(thresholds, first(members)), rules.log_ratio(table.included, members)
        table, probability, _ = flip_together(threshold, table, members, log_prior_ratio, schedule)
        return (table, jnp.where(members, probability, probabilities)), None

    return lax.scan(visit_group, (table, probabilities), rules.choices.groups)[0]


def _swap(
    leaving: Float[Array, " terms"], entering: Float[Array, " terms"], table: Table, rules: Rules, schedule: Schedule
) -> Table:
    """Drop an included column at random, and refill its place by Gibbs. This crosses between correlated stand-ins.

    Proposal: each excluded column, the dropped one among them, in proportion to the posterior of the model with it.
    Acceptance: 1, since the model's size does not change.

    `leaving` holds uniforms, the largest of which picks the column to drop. `entering` holds Gumbel variates.
    """
    eligible, parents = rules.choices.single, rules.choices.parents
    if parents is not None:  # under heredity, only columns that are neither an interaction nor part of one
        eligible &= ~parents.any(0) & ~parents.any(1)
    can_leave = eligible & table.included
    dropped = largest(jnp.where(can_leave, leaving, -1))
    smaller = table.flip(dropped, can_leave.any())
    log_weights = jnp.where(eligible & ~smaller.included, rules.log_odds(smaller.view) + entering, -jnp.inf)
    added = largest(log_weights)
    # Mostly the dropped column comes back, and the earlier table then serves without a second sweep.
    is_new = can_leave.any() & (log_weights > -jnp.inf).any() & (added != dropped)
    return schedule.flip_some(smaller, added[None], is_new[None]).keep_if(is_new, table)


def _propose_one_flip(noise: FlipNoise, table: Table, rules: Rules, schedule: Schedule) -> tuple[Table, FlipReport]:
    """Make the paper's MC3 move.

    Proposal: flip one term, chosen uniformly.
    Acceptance: min(1, conditional Bayes factor × prior ratio).
    """
    column = largest(jnp.where(rules.choices.counted, noise.leaving[0], -1))
    members = positions(len(table.included)) == column
    if (groups := rules.choices.groups) is not None:
        holds_column = take(groups.T, column)
        members |= (groups & holds_column[:, None]).any(0)
    log_prior_ratio = rules.log_ratio(table.included, members)
    table, _, accepted = flip_together(jnp.log(noise.threshold[0]), table, members, log_prior_ratio, schedule)
    return table, FlipReport(jax.nn.sigmoid(rules.log_odds(table.view)), {"flip": Acceptance.of(accepted)})


def flip_together(
    threshold: Float[Array, ""], table: Table, members: Mask, log_prior_ratio: Float[Array, ""], schedule: Schedule
) -> tuple[Table, Float[Array, ""], Bool[Array, ""]]:
    """Flip a set of columns if the log posterior ratio passes a threshold.

    Returns:
        The table, the set's probability of inclusion given the rest, and whether it flipped.
    """
    allowed = members & (log_prior_ratio > -jnp.inf)

    def should_flip(view: View) -> Mask:
        assert view.accumulated is not None
        is_collinear = ~(view.accumulated > -jnp.inf)
        return view.at(allowed) & ~is_collinear

    proposed = schedule.visit(table.accumulating(), should_flip)
    log_ratio = proposed.log_bayes_factor + log_prior_ratio
    was_in, accepted = (table.included & members).any(), log_ratio > threshold
    return proposed.keep_if(accepted, table), jax.nn.sigmoid(jnp.where(was_in, -log_ratio, log_ratio)), accepted
