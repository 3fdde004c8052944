"""Flips of a control in two equations at once, on a block's table.

When two errors are strongly correlated, as they are with weak instruments, each equation pins the other's
coefficients. A control can then hardly pass from one to the other, or join both, one flip at a time.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..model.covariance import Covariance
from ..model.linalg import diagonal, largest
from ..model.variates import Uniform, gumbel, quick_log
from .block import Block
from .problem import Problem
from .rules import Masks
from .table import Table

_FLIPS, _FLIPS_IN_LOCK_STEP = 3, 1


class PairNoise(NamedTuple):
    chance: Any
    choices: list[Any]
    thresholds: Any

    @classmethod
    def request(cls, problem: Problem) -> "PairNoise":
        flips, sets = _FLIPS_IN_LOCK_STEP if problem.schedule.lock_step else _FLIPS, _sets(problem)
        return cls(Uniform(), [Uniform(flips, shared) for _, shared in sets], Uniform(len(sets), flips))


def _sets(problem: Problem) -> list[tuple[tuple[int, ...], int]]:
    """Places in the block that flip together, each with the number of columns that they share.

    Outcomes, and first stages that pin one another, have their own flips here, where the others' coefficients can
    follow.
    """
    model, layout, m = problem.model, problem.model.layout, problem.model.layout.outcomes
    controls = len(layout.outcome_terms) - layout.endogenous
    sets: list[tuple[tuple[int, ...], int]] = [((0, m), controls)]
    if m > 1:
        sets += [((0, 1), controls), ((0,), controls)]
    if model.block > 1:
        sets += [(places, len(layout.first_stage_terms)) for places in ((m, m + 1), (m,))]
    return [(places, shared) for places, shared in sets if shared and model.space.has_moves]


def most_flips(problem: Problem) -> int:
    """How many columns `flip_pairs` may flip."""
    return _FLIPS * sum(len(places) for places, _ in _sets(problem))


def pairs_are_due(noise: PairNoise, covariance: Covariance, block: Block, problem: Problem) -> Bool[Array, ""]:
    """The more often, the more the block's errors matter to each other. The flips leave Σ alone, so it may decide."""
    precision = covariance.precision()
    precision = block.rows(block.rows(precision).T)
    partial_correlations_squared = jnp.triu(precision**2 / jnp.outer(diagonal(precision), diagonal(precision)), 1)
    return problem.schedule.chance(noise.chance, partial_correlations_squared.max() ** 2)


def flip_pairs(
    noise: PairNoise, table: Table, masks: Masks, block: Block, due: Bool[Array, ""], problem: Problem
) -> Table:
    """Informed proposals (Zanella, 2020): a column is chosen in proportion to the Gibbs probability of its flip."""
    for (places, shared), choices, thresholds in zip(_sets(problem), noise.choices, noise.thresholds, strict=True):
        table = _flip((gumbel(choices), thresholds), table, masks, block, places, shared, due, problem)
    return table


def _flip(
    noise: tuple[Array, Array],
    table: Table,
    masks: Masks,
    block: Block,
    places: tuple[int, ...],
    shared: int,
    due: Bool[Array, ""],
    problem: Problem,
) -> Table:
    space, r = problem.model.space, problem.model.layout.endogenous
    columns, equations = slice(r, r + shared), block.picks[np.array(places)].any(0)
    runs = [slice(start, start + shared) for start in (block.offset(place) for place in places)]
    starts = jnp.array([run.start for run in runs], jnp.int32)
    singles = (jax.vmap(lambda choices: choices.single)(space.choices) | ~equations[:, None]).all(0)

    def weigh(table: Table) -> Float[Array, " shared"]:
        included = block.unpack(table.included, masks)
        prior = jax.vmap(lambda choices, mask: choices.flip_log_odds(mask))(space.choices, included)
        odds = table.log_bayes_factors() + block.pack(prior)
        each = jnp.where(table.included, -odds, odds)
        gains = each[runs[0]] if len(runs) == 1 else each[runs[0]] + each[runs[1]] + table.interactions(*runs)
        flipped = included ^ equations[:, None]
        movable = (singles & ~(space.tied & flipped[space.outcomes :].any(0) & ~flipped[: space.outcomes].all(0)))[
            columns
        ]
        return jnp.where(movable & (gains > -jnp.inf), jax.nn.sigmoid(gains.astype(jnp.float32)), 0)

    def flip(carry: tuple[Table, Array], noise: tuple[Array, Array]) -> tuple[Table, Array]:
        table, weights = carry
        column, active = largest(quick_log(weights) + noise[0]), due & (weights.sum() > 0)
        proposed = problem.schedule.flip_some(table, starts + column, jnp.full(len(runs), active))
        prior = space.log_weight(block.unpack(proposed.included, masks), lock_step=problem.schedule.lock_step)
        new_weights = weigh(proposed)
        accepted = active & (prior > -jnp.inf) & (noise[1] * new_weights.sum() < weights.sum())
        return proposed.keep_if(accepted, table), jnp.where(accepted, new_weights, weights)

    return problem.schedule.repeat(flip, (table, weigh(table)), noise)[0]
