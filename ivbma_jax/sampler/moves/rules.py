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
        guard: from a mask, whether the whole model is identified, and the columns whose flip would leave
            it not identified.
    """

    choices: Choices
    guard: Callable[[Mask], tuple[Bool[Array, ""], Mask]]

    def log_odds(self, table: Table, at: At = everywhere) -> Float[Array, "*terms"]:
        """Each column's posterior log odds of inclusion given the rest; infinite if it cannot flip."""
        odds = table.log_bayes_factors(at) + at(self.choices.flip_log_odds(table.included))
        can_flip = at(self.choices.single & ~self.guard(table.included)[1])
        return jnp.where(can_flip, odds, jnp.where(at(table.included), jnp.inf, -jnp.inf).astype(odds.dtype))

    def log_ratio(self, included: Mask, members: Mask) -> Float[Array, ""]:
        """The change in log prior when all the members flip."""
        flipped = included ^ members
        allowed = self.guard(flipped)[0] & (self.choices.free | ~members).all() & members.any()
        return jnp.where(allowed, self.choices.log_weight(flipped) - self.choices.log_weight(included), -jnp.inf)


def outcome_rules(outcome: Int[Array, ""], included: Masks, problem: Problem, width: int) -> Rules:
    """The prior on one outcome's L given the M_j, for a table of this width."""
    space, size = problem.model.space, len(problem.model.layout.outcome_terms)
    extra, stages = width - size, included[space.outcomes :]
    choices = space.of(outcome, locked=stages.any(0) & space.tied).window(0, size, extra)

    def guard(mask: Mask) -> tuple[Array, Mask]:
        if not space.outcome_can_unidentify:
            return jnp.array(True), jnp.zeros_like(mask)
        own = jnp.pad(mask[:size], (0, included.shape[1] - size))
        identified, needed = match(stages & ~own[None], problem.schedule.fixed_trips)
        return identified, jnp.pad(needed[:size], (0, extra))

    return Rules(choices, guard)


def first_stage_rules(equation: Int[Array, ""], included: Masks, problem: Problem, width: int) -> Rules:
    """The prior on M_j given the other equations, which leave it a fixed set of instruments for each outcome."""
    space, r = problem.model.space, problem.model.layout.endogenous
    extra, outcomes, stages = (
        width - (included.shape[1] - r),
        included[: space.outcomes],
        included[space.outcomes :, r:],
    )
    choices = space.of(equation, locked=space.tied & ~outcomes.all(0)).window(r, included.shape[1], extra)
    others = jnp.where((positions(r - 1) + space.outcomes < equation)[:, None], stages[:-1], stages[1:])
    needed = match_each(outcomes[:, r:], others, problem.schedule.fixed_trips)[1]
    usable = jnp.pad(~outcomes[:, r:] & ~needed, ((0, 0), (0, extra)))

    def guard(mask: Mask) -> tuple[Array, Mask]:
        held = (mask[None] & usable).sum(1, keepdims=True, dtype=jnp.int32)
        return (held > 0).all(), ((held - (mask[None] & usable) + (~mask[None] & usable)) == 0).any(0)

    return Rules(choices, guard)
