"""Moves between the models of one equation, with its coefficients integrated out."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..model.linalg import first, positions, take
from ..model.space import Choices
from .noise import Normal, Uniform, flip_threshold, gumbel
from .table import Table

_SWAPS = 2  # `table._SPARE_SWEEPS` leaves room for these

Mask = Bool[Array, " terms"]
Probabilities = Float[Array, " terms"]


class Rules(NamedTuple):
    """The prior over one equation's mask, given the other equations'.

    Attributes:
        choices: with the columns that the other equations hold in place no longer free.
        guard: from a mask, whether the whole model is identified, and the columns whose flip would leave
            it not identified.
    """

    choices: Choices
    guard: Callable[[Mask], tuple[Bool[Array, ""], Mask]]

    def log_odds(self, table: Table) -> Float[Array, " terms"]:
        """Each column's posterior log odds of inclusion given the rest; infinite if it cannot flip."""
        odds = table.log_bayes_factors() + self.choices.flip_log_odds(table.included)
        can_flip = self.choices.single & ~self.guard(table.included)[1]
        return jnp.where(can_flip, odds, jnp.where(table.included, jnp.inf, -jnp.inf).astype(odds.dtype))

    def log_ratio(self, included: Mask, members: Mask) -> Float[Array, ""]:
        """The change in log prior when all the members flip."""
        flipped = included ^ members
        allowed = self.guard(flipped)[0] & (self.choices.free | ~members).all() & members.any()
        return jnp.where(allowed, self.choices.log_weight(flipped) - self.choices.log_weight(included), -jnp.inf)


class MoveNoise(NamedTuple):
    coef: Any
    threshold: Any
    leaving: Any
    entering: Any

    @classmethod
    def request(cls, *shape: int, moves: bool) -> "MoveNoise":
        if not moves:
            return cls(Normal(*shape), None, None, None)
        swaps = (*shape[:-1], _SWAPS, shape[-1])
        return cls(Normal(*shape), Uniform(*shape), Uniform(*swaps), Uniform(*swaps))


def explore(noise: MoveNoise, table: Table, rules: Rules) -> tuple[Table, Probabilities]:
    """The default kernel's moves: a chance for every term in turn to flip, then swaps."""
    thresholds = flip_threshold(noise.threshold)
    table, odds = _scan(jnp.where(table.included, -thresholds, thresholds), table, rules)
    probabilities = jax.nn.sigmoid(odds)
    if rules.choices.groups is not None:

        def visit(carry: tuple[Table, Array], members: Mask) -> tuple[tuple[Table, Array], None]:
            table, probabilities = carry
            prior = rules.log_ratio(table.included, members)
            table, probability = flip_together(take(thresholds, first(members)), table, members, prior)
            return (table, jnp.where(members, probability, probabilities)), None

        table, probabilities = lax.scan(visit, (table, probabilities), rules.choices.groups)[0]
    return _swap(noise, table, rules), probabilities


def propose_one(noise: MoveNoise, table: Table, rules: Rules) -> tuple[Table, Probabilities]:
    """The paper's MC3 move: propose to flip one term, chosen at random."""
    column = _largest(jnp.where(rules.choices.counted, noise.leaving[0], -1))
    members = positions(len(table.included)) == column
    if (groups := rules.choices.groups) is not None:
        members |= (groups & take(groups.T, column)[:, None]).any(0)
    prior = rules.log_ratio(table.included, members)
    proposed, log_bayes_factor = flip_all(table, members & (prior > -jnp.inf))
    table = proposed.keep_if(jnp.log(noise.threshold[0]) < log_bayes_factor + prior, table)
    return table, jax.nn.sigmoid(rules.log_odds(table))


def flip_together(
    threshold: Float[Array, ""], table: Table, members: Mask, log_prior_ratio: Float[Array, ""]
) -> tuple[Table, Float[Array, ""]]:
    """Flip a set of columns if the log posterior ratio passes a threshold. Also returns the probability of in."""
    proposed, log_bayes_factor = flip_all(table, members & (log_prior_ratio > -jnp.inf))
    log_ratio = log_bayes_factor + log_prior_ratio
    probability = jax.nn.sigmoid(jnp.where((table.included & members).any(), -log_ratio, log_ratio))
    return proposed.keep_if(log_ratio > threshold, table), probability


def flip_all(table: Table, members: Mask) -> tuple[Table, Float[Array, ""]]:
    """Flip the members one by one, adding up the log Bayes factor. It stops at a collinear one."""

    def flip(carry: tuple[Table, Array, Array]) -> tuple[Table, Array, Array]:
        table, total, column = carry
        factor = take(table.log_bayes_factors(), column)
        total += jnp.where(take(table.included, column), -factor, factor)
        return table.flip(column), total, first(members & (positions(len(members)) > column))

    def unfinished(carry: tuple[Table, Array, Array]) -> Array:
        return (carry[2] < len(members)) & (carry[1] > -jnp.inf)

    return lax.while_loop(unfinished, flip, (table, jnp.zeros_like(table.border[0]), first(members)))[:2]


def _scan(thresholds: Float[Array, " terms"], table: Table, rules: Rules) -> tuple[Table, Float[Array, " terms"]]:
    """Visit the single columns in order, jumping straight to the next one that changes."""
    size = len(thresholds)

    def look_ahead(table: Table, after: Array) -> tuple[Table, Array, Array]:
        odds = rules.log_odds(table)
        return (
            table,
            odds,
            first(((odds > thresholds) != table.included) & rules.choices.single & (positions(size) > after)),
        )

    def flip(carry: tuple[Table, Array, Array]) -> tuple[Table, Array, Array]:
        return look_ahead(carry[0].flip(carry[2]), carry[2])

    return lax.while_loop(lambda carry: carry[2] < size, flip, look_ahead(table, jnp.int32(-1)))[:2]


def _swap(noise: MoveNoise, table: Table, rules: Rules) -> Table:
    """Drop a random included column and refill its place by Gibbs, twice. This crosses between stand-ins."""
    eligible, parents = rules.choices.single, rules.choices.parents
    if parents is not None:
        eligible &= ~parents.any(0) & ~parents.any(1)
    entering = gumbel(noise.entering)

    def leaver(table: Table, swap: Array) -> Array:
        return _largest(jnp.where(eligible & table.included, take(noise.leaving, swap), -1))

    def half_swap(carry: tuple[Table, Array, Array]) -> tuple[Table, Array, Array]:
        table, column, done = carry
        table = table.flip(column)

        def refill() -> Array:
            weights = jnp.where(eligible & ~table.included, rules.log_odds(table) + take(entering, done // 2), -jnp.inf)
            return jnp.where(weights.max() > -jnp.inf, _largest(weights), column)

        return table, lax.cond(done % 2 == 0, refill, lambda: leaver(table, (done + 1) // 2)), done + 1

    start = (table, leaver(table, jnp.int32(0)), jnp.int32(0))
    halves = jnp.where((eligible & table.included).any(), 2 * _SWAPS, 0)
    return lax.while_loop(lambda carry: carry[2] < halves, half_swap, start)[0]


def _largest(values: Float[Array, " terms"]) -> Array:
    return first(values == values.max())
