"""The jump: one Metropolis move that crosses between modes.

Another model implies another β, and φ holds β in place. So the move proposes a model together with a φ that suits it.

Target: the posterior of the masks and φ, given ξ, Σ₂₂ and the equations outside a block. The block's coefficients, β
    among them, are integrated out, and so is the factor that makes φ's prior a t. ξ and Σ₂₂ can stay because all modes
    share the reduced form's covariance.
Proposal: masks from `model_proposals.py`, and then φ from `endogeneity_proposal.py`.
Acceptance: the product of four ratios, of the proposed state to the current one: the block's marginal likelihood, the
    prior of the masks, the prior of φ, and the reverse proposal to the forward one.

The sweep table of whichever state wins then serves for the flips of pairs, and to draw the block's coefficients.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ivbma_jax.equations.covariance import Endogeneity
from ivbma_jax.equations.parameters import Parameters
from ivbma_jax.model.state import Acceptance
from ivbma_jax.numerics.variates import Normal, Uniform, draw, quick_log
from ivbma_jax.numerics.xla.indexing import take
from ivbma_jax.sampler.acceptance import Acceptances, can_jump
from ivbma_jax.sampler.moves.jump.block import Block
from ivbma_jax.sampler.moves.jump.endogeneity_proposal import (
    PROPOSAL_DF,
    EndogeneityProposal,
    propose_endogeneity,
    switch_exogeneity,
)
from ivbma_jax.sampler.moves.jump.model_proposals import ModelNoise, propose_model
from ivbma_jax.sampler.moves.jump.pairs import PairNoise, flip_pairs, most_flips, pair_flip_rate
from ivbma_jax.sampler.moves.jump.products import Products
from ivbma_jax.sampler.moves.rules import Masks
from ivbma_jax.sampler.problem import Problem
from ivbma_jax.sampler.table.schedule import AcceptReject
from ivbma_jax.sampler.table.table import Table
from ivbma_jax.sampler.tuning import jump_rate

_FRESH = 0.5  # the share of new models that get a fresh φ; the others keep its standardised value
_SWITCH = 0.4  # with several outcomes and a prior on exogeneity, the share of jumps that switch between φ = 0 and not


class JumpChances(NamedTuple):
    """Uniforms that choose the block, and decide whether a jump is due and whether flips of pairs are."""

    block: Any
    jump: Any
    pairs: Any

    @classmethod
    def request(cls, problem: Problem) -> "JumpChances | None":
        """Request them, or return None if this model never jumps."""
        model = problem.model
        return cls(Uniform(len(model.layout.equations)), Uniform(), Uniform()) if can_jump(model) else None


class JumpNoise(NamedTuple):
    """The random numbers of a move that is due.

    Attributes:
        choices: uniforms that decide whether φ is fresh, whether to accept, and whether to switch.
    """

    model: ModelNoise
    choices: Any
    endogeneity: Any
    pairs: PairNoise
    coef: Any

    @classmethod
    def request(cls, problem: Problem) -> "JumpNoise":
        """Request them for one move."""
        model, layout = problem.model, problem.model.layout
        return cls(
            model=ModelNoise.request(problem),
            choices=Uniform(2 + _can_switch(problem)),
            endogeneity=Normal(layout.outcomes * layout.endogenous + PROPOSAL_DF),
            pairs=PairNoise.request(problem),
            coef=Normal(layout.outcomes * len(layout.outcome_terms) + model.block * len(layout.first_stage_terms)),
        )


class _Proposal(NamedTuple):
    """Masks and φ. `log_ratio` is the log acceptance ratio but for the marginal likelihoods; -inf for no proposal."""

    included: Masks
    endogeneity: Endogeneity
    log_ratio: Float[Array, ""]


def jump(
    chances: JumpChances | None, key: PRNGKeyArray, current: Parameters, problem: Problem
) -> tuple[Parameters, Acceptances]:
    """Try a jump and flips of pairs, if they are due, and then redraw the block's coefficients."""
    if chances is None:
        return current, {}
    schedule, block = problem.schedule, Block.choose(chances.block, problem)
    is_due = schedule.chance_of_costly(chances.jump, jump_rate(problem.model))
    pairs_are_due = schedule.chance_of_costly(chances.pairs, pair_flip_rate(current.covariance, block))

    def move() -> tuple[Parameters, Acceptances]:
        noise = draw(key, JumpNoise.request(problem), problem.model.dtype)
        return _jump(noise, is_due, chances.pairs, current, block, problem)

    unchanged = (current, dict.fromkeys(("jump", "pair_flip"), Acceptance.total([])))
    return schedule.when_costly(is_due | pairs_are_due, move, unchanged)


def _jump(
    noise: JumpNoise,
    is_due: Bool[Array, ""],
    for_pairs: Float[Array, ""],
    current: Parameters,
    block: Block,
    problem: Problem,
) -> tuple[Parameters, Acceptances]:
    """Make the move. If the jump itself is not due, only the flips of pairs and the draw are made."""
    schedule = problem.schedule
    staying = _Proposal(current.included, current.covariance.endogeneity, jnp.array(-jnp.inf, problem.model.dtype))
    proposal = schedule.when_costly(is_due, lambda: _propose(noise, current, block, problem), staying)
    is_possible = proposal.log_ratio > -jnp.inf

    def evaluate(candidate: Int[Array, ""]) -> tuple[Table, Float[Array, ""]]:
        included, endogeneity, _ = jax.tree.map(functools.partial(jnp.where, candidate == 1), proposal, staying)
        return _marginal_likelihood(included, endogeneity, current, noise.coef, block, problem)

    def finish(table: Table, accepted: Bool[Array, ""]) -> tuple[Parameters, Bool[Array, ""], Acceptance]:
        endogeneity = jnp.where(accepted, proposal.endogeneity, staying.endogeneity)
        covariance = current.covariance.with_endogeneity(endogeneity)
        are_due = schedule.chance(for_pairs, pair_flip_rate(covariance, block))
        table, of_pairs = flip_pairs(noise.pairs, table, current.included, block, are_due, problem)
        coef, included = block.unpack(table.draw(), current.coef), block.unpack(table.included, current.included)
        return current.replace(coef=coef, included=included, covariance=covariance), accepted, of_pairs

    threshold = jnp.where(is_possible, quick_log(noise.choices[1]) - proposal.log_ratio, jnp.inf)
    is_needed = is_possible | schedule.chance(for_pairs, pair_flip_rate(current.covariance, block))
    unchanged = (current, jnp.array(False), Acceptance.total([]))
    new, accepted, of_pairs = schedule.accept_reject(AcceptReject(evaluate, finish, threshold), is_needed, unchanged)
    return new, {"jump": Acceptance.of(accepted, is_due), "pair_flip": of_pairs}


def _propose(noise: JumpNoise, current: Parameters, block: Block, problem: Problem) -> _Proposal:
    """Propose masks and a φ, with their log acceptance ratio but for the marginal likelihoods."""
    model, schedule, products = problem.model, problem.schedule, Products.of(current, problem)
    included, log_model_ratio = propose_model(noise.model, current.included, block, products, problem)
    both_masks = jnp.stack([current.included, included])

    # The distribution that each of the two models would propose φ from.
    both = schedule.each(lambda mask: EndogeneityProposal.of(products, mask, current, problem), both_masks)
    here, there = (jax.tree.map(functools.partial(take, index=index), both) for index in (0, 1))
    is_fresh = (noise.choices[0] < _FRESH) | (included == current.included).all()
    endogeneity, log_phi_ratio = propose_endogeneity(noise.endogeneity, is_fresh, here, there, current, problem)
    if _can_switch(problem):
        switched = switch_exogeneity(noise.endogeneity, here, there, current, problem)
        choose = functools.partial(jnp.where, noise.choices[2] < _SWITCH)
        endogeneity, log_phi_ratio = jax.tree.map(choose, switched, (endogeneity, log_phi_ratio))

    log_priors = jax.vmap(lambda mask: model.space.log_weight(mask, fixed_trips=schedule.fixed_trips))(both_masks)
    both_phis = jnp.stack([current.covariance.endogeneity, endogeneity])
    size = model.error_prior.free_directions(current) if current.exogenous is not None else endogeneity.size
    log_priors += jax.vmap(problem.endogeneity_prior(current).log_density, (0, None))(both_phis, size)
    return _Proposal(included, endogeneity, log_model_ratio + log_phi_ratio + log_priors[1] - log_priors[0])


def _can_switch(problem: Problem) -> bool:
    """Tell whether the jump switches between φ = 0 and φ free. With one outcome, that outcome's update does."""
    return problem.model.error_prior.exogeneity_log_odds is not None and problem.model.layout.outcomes > 1


def _marginal_likelihood(
    included: Masks,
    endogeneity: Endogeneity,
    current: Parameters,
    normal: Float[Array, " terms"],
    block: Block,
    problem: Problem,
) -> tuple[Table, Float[Array, ""]]:
    """Build the block's sweep table for some masks and a φ, with their log marginal likelihood up to a constant.

    The Gaussian integral is expanded about a point near its peak, so that no large terms cancel. That point has the
    current coefficients, less the excluded ones, and with β moved so that β + φ stays the same. A β that has a
    stated prior is not moved, since that prior may be very narrow.
    """
    statistics, covariance, r = problem.statistics, current.covariance, endogeneity.shape[1]
    change = jnp.pad(endogeneity - covariance.endogeneity, ((0, r), (0, included.shape[1] - r)))
    if (stated := problem.model.slab.stated) is not None:
        change = jnp.where(stated.columns, 0, change)
    coef = jnp.where(included, current.coef - change, 0)
    near = current.replace(coef=coef, covariance=covariance.with_endogeneity(endogeneity))

    # Minus twice the log of likelihood × prior at that point, less the likelihood's at the current state.
    new = statistics.residuals(statistics.columns.errors(coef), endogeneity)
    old = statistics.residuals(statistics.columns.errors(current.coef), covariance.endogeneity)
    squares = (statistics.weigh(jnp.eye(len(new), dtype=new.dtype), new + old, covariance) * (new - old)).sum()
    squares -= 2 * problem.coefficient_prior(current).log_kernel(coef)

    regression, mask = block.regression(near, problem), block.pack(included)
    table = problem.schedule.table(regression, mask, normal, spare=most_flips(problem), accumulates=True)
    return table.accumulating(False).shifted(block.pack(coef)), table.log_bayes_factor - squares / 2
