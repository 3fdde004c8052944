"""The prior over one equation's mask, given the other equations'."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ivbma_jax.numerics.xla.indexing import positions
from ivbma_jax.prior.models.identification import match, match_each
from ivbma_jax.prior.models.space import Choices
from ivbma_jax.sampler.problem import Problem
from ivbma_jax.sampler.table.schedule import Mask
from ivbma_jax.sampler.table.table import At, Table, everywhere

Masks = Bool[Array, "equations columns"]


class Rules(NamedTuple):
    """What may flip, and at what prior odds.

    Attributes:
        choices: with the columns that the other equations hold in place no longer free.
        identification: from a mask, whether the whole model is identified, and the columns whose flip would leave it
            unidentified.
    """

    choices: Choices
    identification: Callable[[Mask], tuple[Bool[Array, ""], Mask]]

    def log_odds(self, table: Table, at: At = everywhere) -> Float[Array, "*terms"]:
        """Return each column's posterior log odds of inclusion given the rest. They are infinite if it cannot flip."""
        odds = table.log_bayes_factors(at) + at(self.choices.flip_log_odds(table.included))
        _, would_unidentify = self.identification(table.included)
        can_flip = at(self.choices.single & ~would_unidentify)
        certain = jnp.where(at(table.included), jnp.inf, -jnp.inf).astype(odds.dtype)
        return jnp.where(can_flip, odds, certain)

    def log_ratio(self, included: Mask, members: Mask) -> Float[Array, ""]:
        """Return the change in log prior when all the members flip, or -inf if they may not."""
        flipped = included ^ members
        is_identified, _ = self.identification(flipped)
        allowed = is_identified & (self.choices.free | ~members).all() & members.any()
        return jnp.where(allowed, self.choices.log_weight(flipped) - self.choices.log_weight(included), -jnp.inf)


def outcome_rules(outcome: Int[Array, ""], included: Masks, problem: Problem, width: int) -> Rules:
    """Return the prior of one outcome's L given the M_j, for a table of this width."""
    space, size = problem.model.space, len(problem.model.layout.outcome_terms)
    extra, stages = width - size, included[space.outcomes :]
    choices = space.of(outcome, locked=stages.any(0) & space.tied).window(0, size, extra)

    def identification(mask: Mask) -> tuple[Array, Mask]:
        if not space.outcome_can_unidentify:
            return jnp.array(True), jnp.zeros_like(mask)
        in_outcome = jnp.pad(mask[:size], (0, included.shape[1] - size))
        identified, needed = match(stages & ~in_outcome[None], problem.schedule.fixed_trips)
        return identified, jnp.pad(needed[:size], (0, extra))

    return Rules(choices, identification)


def first_stage_rules(equation: Int[Array, ""], included: Masks, problem: Problem, width: int) -> Rules:
    """Return the prior of M_j given the other equations, for a table of this width.

    Those leave it a fixed set of usable instruments for each outcome, of which it must include at least one.
    """
    space, r, columns = problem.model.space, problem.model.layout.endogenous, included.shape[1]
    extra = width - (columns - r)
    outcomes, stages = included[: space.outcomes], included[space.outcomes :, r:]
    choices = space.of(equation, locked=space.tied & ~outcomes.all(0)).window(r, columns, extra)
    is_earlier = positions(r - 1) + space.outcomes < equation
    other_stages = jnp.where(is_earlier[:, None], stages[:-1], stages[1:])
    _, needed_by_others = match_each(outcomes[:, r:], other_stages, problem.schedule.fixed_trips)
    usable = jnp.pad(~outcomes[:, r:] & ~needed_by_others, ((0, 0), (0, extra)))

    def identification(mask: Mask) -> tuple[Array, Mask]:
        usable_in, usable_out = mask[None] & usable, ~mask[None] & usable
        count = usable_in.sum(1, keepdims=True, dtype=jnp.int32)
        count_after_flip = count - usable_in + usable_out
        return (count > 0).all(), (count_after_flip == 0).any(0)

    return Rules(choices, identification)
