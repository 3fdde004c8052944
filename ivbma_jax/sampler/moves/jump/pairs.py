"""Flips of a column in two equations at once, on the sweep table of the jump's block.

When two errors are strongly correlated, as they are with weak instruments, each equation pins the other's
coefficients. A control can then hardly pass from one to the other, or join both, one flip at a time.

Target: the posterior of the block's masks given Σ, with the block's coefficients integrated out.
Proposal: flip column k in both equations, with probability w_k / Σw. Here w_k = ρ_k / (1 + ρ_k), and ρ_k is the
    posterior ratio of that flip. This is a locally balanced proposal (Zanella, 2020).
Acceptance: min(1, Σw / Σw′), where w′ are the weights at the proposed model.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ivbma_jax.equations.covariance import Covariance
from ivbma_jax.model.state import Acceptance
from ivbma_jax.numerics.linalg import diagonal
from ivbma_jax.numerics.variates import Uniform, gumbel, quick_log
from ivbma_jax.numerics.xla.indexing import largest
from ivbma_jax.sampler.moves.jump.block import Block
from ivbma_jax.sampler.moves.rules import Masks
from ivbma_jax.sampler.problem import Problem
from ivbma_jax.sampler.table.table import Table


class _Pairing(NamedTuple):
    """Places in the block whose equations flip together, and how many exogenous columns they share."""

    places: tuple[int, ...]
    shared: int


class PairNoise(NamedTuple):
    """For each pairing and flip, uniforms to pick a column and to accept."""

    choices: list[Any]
    thresholds: Any

    @classmethod
    def request(cls, problem: Problem) -> "PairNoise":
        """Request them for every pairing."""
        flips, pairings = problem.schedule.effort.pair_flips, _pairings(problem)
        return cls([Uniform(flips, pairing.shared) for pairing in pairings], Uniform(len(pairings), flips))


def _pairings(problem: Problem) -> list[_Pairing]:
    """List what flips together: an outcome and a first stage, and any two outcomes or two first stages.

    Equations of those kinds also flip alone here, where the others' coefficients can follow.
    """
    model, layout, m = problem.model, problem.model.layout, problem.model.layout.outcomes
    controls, exogenous = len(layout.outcome_terms) - layout.endogenous, len(layout.first_stage_terms)
    pairings = [_Pairing((0, m), controls)]
    if m > 1:
        pairings += [_Pairing((0, 1), controls), _Pairing((0,), controls)]
    if model.block > 1:
        pairings += [_Pairing((m, m + 1), exogenous), _Pairing((m,), exogenous)]
    return [pairing for pairing in pairings if pairing.shared and model.space.has_moves]


def most_flips(problem: Problem) -> int:
    """Count the columns of the table that `flip_pairs` may sweep."""
    return problem.schedule.effort.pair_flips * sum(len(pairing.places) for pairing in _pairings(problem))


def pair_flip_rate(covariance: Covariance, block: Block) -> Float[Array, ""]:
    """Return the chance of making the flips: the fourth power of the block's largest partial correlation of errors.

    The flips leave Σ alone, so it may decide whether they are made.
    """
    precision = block.rows(block.rows(covariance.precision()).T)
    squared_correlations = jnp.triu(precision**2 / jnp.outer(diagonal(precision), diagonal(precision)), 1)
    return squared_correlations.max() ** 2


def flip_pairs(
    noise: PairNoise, table: Table, masks: Masks, block: Block, are_due: Bool[Array, ""], problem: Problem
) -> tuple[Table, Acceptance]:
    """Make each pairing's flips. `masks` gives the equations outside the block."""
    counts = []
    for pairing, choices, thresholds in zip(_pairings(problem), noise.choices, noise.thresholds, strict=True):
        table, count = _flip_pairing((gumbel(choices), thresholds), table, masks, block, pairing, are_due, problem)
        counts.append(count)
    return table, Acceptance.total(counts)


def _flip_pairing(
    noise: tuple[Float[Array, "flips shared"], Float[Array, " flips"]],
    table: Table,
    masks: Masks,
    block: Block,
    pairing: _Pairing,
    are_due: Bool[Array, ""],
    problem: Problem,
) -> tuple[Table, Acceptance]:
    """Make one pairing's flips, each by the Metropolis step that the module describes."""
    space, schedule, r = problem.model.space, problem.schedule, problem.model.layout.endogenous
    equations = block.picks[np.array(pairing.places)].any(0)
    runs = [slice(block.offset(place), block.offset(place) + pairing.shared) for place in pairing.places]
    starts = jnp.array([run.start for run in runs], jnp.int32)
    is_single = (jax.vmap(lambda choices: choices.single)(space.choices) | ~equations[:, None]).all(0)

    def proposal_weights(table: Table) -> Float[Array, " shared"]:
        included = block.unpack(table.included, masks)
        log_prior_odds = jax.vmap(lambda choices, mask: choices.flip_log_odds(mask))(space.choices, included)
        log_odds = table.log_bayes_factors() + block.pack(log_prior_odds)
        alone = jnp.where(table.included, -log_odds, log_odds)  # the log ratio of flipping in one equation
        log_ratios = alone[runs[0]] if len(runs) == 1 else alone[runs[0]] + alone[runs[1]] + table.interactions(*runs)

        flipped = included ^ equations[:, None]
        breaks_tie = space.tied & flipped[space.outcomes :].any(0) & ~flipped[: space.outcomes].all(0)
        can_flip = (is_single & ~breaks_tie)[r : r + pairing.shared] & (log_ratios > -jnp.inf)
        return jnp.where(can_flip, jax.nn.sigmoid(log_ratios.astype(jnp.float32)), 0)

    def flip(current: tuple[Table, Array, Acceptance], noise: tuple[Array, Array]) -> tuple[Table, Array, Acceptance]:
        table, weights, count = current
        gumbels, uniform = noise
        column = largest(quick_log(weights) + gumbels)
        is_made = are_due & (weights.sum() > 0)
        proposed = schedule.flip_some(table, starts + column, jnp.full(len(runs), is_made))
        log_prior = space.log_weight(block.unpack(proposed.included, masks), fixed_trips=schedule.fixed_trips)
        new_weights = proposal_weights(proposed)
        accepted = is_made & (log_prior > -jnp.inf) & (uniform * new_weights.sum() < weights.sum())
        count = Acceptance.total([count, Acceptance.of(accepted, is_made)])
        return proposed.keep_if(accepted, table), jnp.where(accepted, new_weights, weights), count

    table, _, count = schedule.repeat(flip, (table, proposal_weights(table), Acceptance.total([])), noise)
    return table, count
