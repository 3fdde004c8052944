"""The prior over one equation's mask, given the other equations'."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ivbma_jax.numerics.xla.indexing import positions, take
from ivbma_jax.prior.models.identification import has_few_subsets, match, match_each, reach_of_subsets
from ivbma_jax.prior.models.space import Choices
from ivbma_jax.sampler.problem import Problem
from ivbma_jax.sampler.table.view import Mask, View

Masks = Bool[Array, "equations columns"]


class Quotas(NamedTuple):
    """Identification as a matter of counting: of each set of columns, the mask must hold from `least` to `most`."""

    sets: Bool[Array, "sets terms"]
    least: Int[Array, " sets"]
    most: Int[Array, " sets"]

    def holds(self, mask: Mask) -> Bool[Array, ""]:
        """Tell whether the whole model is identified."""
        counts = (self.sets & mask[None]).sum(1, dtype=jnp.int32)
        return ((self.least <= counts) & (counts <= self.most)).all()

    def holds_after_flip(self, view: View) -> Bool[Array, "*terms"]:
        """Tell for each column in view whether the model is identified once it flips."""
        change = 1 - 2 * view.readings.included.astype(jnp.int32)
        holds = jnp.array(True)
        for members, least, most in zip(*self, strict=True):
            count = view.count_included(members) + view.at(members) * change
            holds &= (least <= count) & (count <= most)
        return holds


class Matching(NamedTuple):
    """Identification of an outcome equation by a search, where the first stages have too many subsets to count.

    Attributes:
        stages: the first stages' masks on the outcome's terms, and `beyond` on the other columns.
    """

    stages: Bool[Array, "stages terms"]
    beyond: Bool[Array, "stages others"]
    fixed_trips: bool

    def holds(self, mask: Mask) -> Bool[Array, ""]:
        """Tell whether the whole model is identified."""
        return self._match(mask)[0]

    def holds_after_flip(self, view: View) -> Bool[Array, "*terms"]:
        """Tell for each column in view whether the model is identified once it flips."""
        return ~view.at(self._match(view.included)[1])

    def _match(self, mask: Mask) -> tuple[Bool[Array, ""], Mask]:
        holds, needed = match(jnp.hstack([self.stages & ~mask[None], self.beyond]), self.fixed_trips)
        return holds, needed[: len(mask)]


class Rules(NamedTuple):
    """What may flip, and at what prior odds.

    Attributes:
        choices: with the columns that the other equations hold in place no longer free.
        identification: None if no mask can leave the model unidentified.
    """

    choices: Choices
    identification: Quotas | Matching | None

    def log_odds(self, view: View) -> Float[Array, "*terms"]:
        """Return each column's posterior log odds of inclusion given the rest. They are infinite if it cannot flip."""
        odds = view.log_bayes_factors() + view.at(self.choices.flip_log_odds(view.included, view.count_included))
        can_flip = view.at(self.choices.single)
        if self.identification is not None:
            can_flip &= self.identification.holds_after_flip(view)
        certain = jnp.where(view.readings.included, jnp.inf, -jnp.inf).astype(odds.dtype)
        return jnp.where(can_flip, odds, certain)

    def log_ratio(self, included: Mask, members: Mask) -> Float[Array, ""]:
        """Return the change in log prior when all the members flip, or -inf if they may not."""
        flipped = included ^ members
        allowed = (self.choices.free | ~members).all() & members.any()
        if self.identification is not None:
            allowed &= self.identification.holds(flipped)
        return jnp.where(allowed, self.choices.log_weight(flipped) - self.choices.log_weight(included), -jnp.inf)


def outcome_rules(outcome: Int[Array, ""], included: Masks, problem: Problem, width: int) -> Rules:
    """Return the prior of one outcome's L given the M_j, for a table of this width."""
    space, size = problem.model.space, len(problem.model.layout.outcome_terms)
    extra, stages = width - size, included[space.outcomes :]
    choices = space.of(outcome, locked=stages.any(0) & space.tied).window(0, size, extra)
    if not space.outcome_can_unidentify:
        return Rules(choices, None)
    if space.plausible is not None:  # these stay instruments whatever the mask, as if they lay beyond its terms
        plausible = take(space.plausible, outcome)[None]
        stages = jnp.hstack([stages & ~plausible, stages & plausible])
    widened, fixed_trips = ((0, 0), (0, extra)), problem.schedule.fixed_trips
    if not has_few_subsets(len(stages), fixed_trips):
        return Rules(choices, Matching(jnp.pad(stages[:, :size], widened), stages[:, size:], fixed_trips))
    # By Hall's theorem, the outcome equation may take from each subset of the stages the columns that it can spare.
    reached, spare = reach_of_subsets(stages)
    return Rules(choices, Quotas(jnp.pad(reached[:, :size], widened), jnp.zeros_like(spare), spare))


def first_stage_rules(equation: Int[Array, ""], included: Masks, problem: Problem, width: int) -> Rules:
    """Return the prior of M_j given the other equations, for a table of this width.

    Those leave it a fixed set of usable instruments for each outcome, of which it must include at least one.
    """
    space, r, columns = problem.model.space, problem.model.layout.endogenous, included.shape[1]
    extra = width - (columns - r)
    outcomes, stages = space.regressors(included), included[space.outcomes :, r:]
    choices = space.of(equation, locked=space.tied & ~outcomes.all(0)).window(r, columns, extra)
    is_earlier = positions(r - 1) + space.outcomes < equation
    other_stages = jnp.where(is_earlier[:, None], stages[:-1], stages[1:])
    _, needed_by_others = match_each(outcomes[:, r:], other_stages, problem.schedule.fixed_trips)
    usable = jnp.pad(~outcomes[:, r:] & ~needed_by_others, ((0, 0), (0, extra)))
    ones = jnp.ones(len(usable), jnp.int32)
    return Rules(choices, Quotas(usable, ones, width * ones))
