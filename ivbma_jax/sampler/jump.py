"""One Metropolis move that crosses between modes.

A rival model wants another β, and φ holds β in place. So the move proposes a model together with a φ that suits
it, and integrates out β and every other coefficient of a block of equations. ξ and Σ₂₂ stay, since all modes share
the reduced form's covariance. The winner's table then serves for flips of pairs, and to draw the block.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..model.covariance import Endogeneity, log_t_height
from ..model.linalg import take
from ..model.parameters import Parameters
from ..model.variates import Normal, Uniform, quick_log
from .block import Block
from .guide import Guide, Products, guide
from .pairs import PairNoise, flip_pairs, most_flips, pairs_are_due
from .problem import Problem
from .proposals import ProposalNoise, propose
from .rules import Masks
from .schedule import Contest
from .table import Table

_DF = 3  # of the t distribution that a fresh φ comes from
_FRESH = 0.5  # the share of new models that get a fresh φ; the others keep its standardised value
_SWITCH = 0.4  # with several outcomes and a prior on exogeneity, the share of jumps that switch between φ = 0 and not


class JumpNoise(NamedTuple):
    block: Any
    proposal: ProposalNoise
    uniform: Any
    endogeneity: Any
    pairs: PairNoise
    coef: Any

    @classmethod
    def request(cls, problem: Problem) -> "JumpNoise | None":
        model, layout = problem.model, problem.model.layout
        if not (model.space.has_moves or model.block > 1 or layout.outcomes > 1):
            return None
        return cls(
            block=Uniform(len(layout.equations)),
            proposal=ProposalNoise.request(problem),
            uniform=Uniform(3 + _can_switch(problem)),
            endogeneity=Normal(layout.outcomes * layout.endogenous + _DF),
            pairs=PairNoise.request(problem),
            coef=Normal(layout.outcomes * len(layout.outcome_terms) + model.block * len(layout.first_stage_terms)),
        )


class _Rival(NamedTuple):
    """`log_ratio` is all of the acceptance ratio but the marginal likelihoods; -inf if there is no rival."""

    included: Masks
    endogeneity: Endogeneity
    log_ratio: Float[Array, ""]


def jump(noise: JumpNoise | None, current: Parameters, problem: Problem) -> Parameters:
    if noise is None:
        return current
    model, schedule, block = problem.model, problem.schedule, Block.choose(noise.block, problem)
    rate = 1.0 if model.likelihood.needs_rows else model.space.jump_rate  # beside reading the rows, it is free
    nobody = _Rival(current.included, current.covariance.endogeneity, jnp.array(-jnp.inf, model.dtype))
    rival = schedule.when(
        schedule.chance(noise.uniform[0], rate), lambda: _rival(noise, current, block, problem), nobody
    )
    is_real = rival.log_ratio > -jnp.inf

    def finish(table: Table, won: Bool[Array, ""]) -> Parameters:
        covariance = current.covariance
        covariance = covariance.with_endogeneity(jnp.where(won, rival.endogeneity, covariance.endogeneity))
        due = pairs_are_due(noise.pairs, covariance, block, problem)
        table = flip_pairs(noise.pairs, table, current.included, block, due, problem)
        return current.replace(
            coef=block.unpack(table.draw(), current.coef),
            included=block.unpack(table.included, current.included),
            covariance=covariance,
        )

    def build(candidate: Int[Array, ""]) -> tuple[Table, Float[Array, ""]]:
        included, endogeneity, _ = jax.tree.map(functools.partial(jnp.where, candidate == 1), rival, nobody)
        return _integrate(included, endogeneity, current, noise.coef, block, problem)

    contest = Contest(build, finish, jnp.where(is_real, quick_log(noise.uniform[2]) - rival.log_ratio, jnp.inf))
    return schedule.decide(contest, is_real | pairs_are_due(noise.pairs, current.covariance, block, problem), current)


def _rival(noise: JumpNoise, current: Parameters, block: Block, problem: Problem) -> _Rival:
    schedule, products, prior = problem.schedule, Products.of(current, problem), problem.endogeneity_prior(current)
    included, log_ratio = propose(noise.proposal, current.included, block, products, problem)
    masks = jnp.stack([current.included, included])
    guides = schedule.each(lambda mask: guide(products, mask, current, problem), masks)
    fresh = (noise.uniform[1] < _FRESH) | (included == current.included).all()
    endogeneity, log_jacobian = _move(noise.endogeneity, fresh, current, guides, problem)
    if _can_switch(problem):
        switched = _switch(noise.endogeneity, current, guides, problem)
        endogeneity, log_jacobian = jax.tree.map(
            functools.partial(jnp.where, noise.uniform[3] < _SWITCH), switched, (endogeneity, log_jacobian)
        )
    priors = jax.vmap(lambda mask: problem.model.space.log_weight(mask, lock_step=schedule.lock_step))(masks)
    priors += jax.vmap(prior.log_density)(jnp.stack([current.covariance.endogeneity, endogeneity]))
    return _Rival(included, endogeneity, log_ratio + log_jacobian + priors[1] - priors[0])


def _move(
    normal: Array, fresh: Bool[Array, ""], current: Parameters, guides: Guide, problem: Problem
) -> tuple[Endogeneity, Float[Array, ""]]:
    """A φ for the second guide, and the log ratio of the reverse proposal to this one. A φ of zero stays."""
    here, there = (jax.tree.map(functools.partial(take, index=index), guides) for index in (0, 1))
    old = here.standardised(current.covariance)
    new = jnp.where(fresh, _student(normal, old.shape), old)
    log_ratio = (_DF + old.size) / 2 * jnp.log((_DF + (new**2).sum()) / (_DF + (old**2).sum()))
    log_ratio += there.log_volume - here.log_volume
    stays = problem.model.error_prior.holds_at_zero(current.covariance)
    return jnp.where(stays, 0, there.at(new, current.covariance)), jnp.where(stays, 0, log_ratio)


def _can_switch(problem: Problem) -> bool:
    """With one outcome, its own update switches between exogeneity and endogeneity."""
    return problem.model.error_prior.exogeneity_log_odds is not None and problem.model.layout.outcomes > 1


def _switch(
    normal: Array, current: Parameters, guides: Guide, problem: Problem
) -> tuple[Endogeneity, Float[Array, ""]]:
    """A reversible jump from φ = 0 to a fresh φ, or back.

    The log ratio holds the fresh φ's proposal density, the prior odds, and the constant in the prior density of φ.
    """
    prior, covariance = problem.model.error_prior, current.covariance
    here, there = (jax.tree.map(functools.partial(take, index=index), guides) for index in (0, 1))
    assert prior.exogeneity_log_odds is not None
    is_zero, size = prior.holds_at_zero(covariance), covariance.endogeneity.size
    standard = jnp.where(is_zero, _student(normal, covariance.endogeneity.shape), here.standardised(covariance))
    log_proposal = log_t_height(jnp.asarray(_DF, normal.dtype), size)
    log_proposal -= (_DF + size) / 2 * jnp.log1p((standard**2).sum() / _DF)
    log_proposal -= jnp.where(is_zero, there.log_jacobian(covariance), here.log_jacobian(covariance))
    log_ratio = problem.endogeneity_prior(current).log_normaliser() - prior.exogeneity_log_odds - log_proposal
    return jnp.where(is_zero, there.at(standard, covariance), 0), jnp.where(is_zero, log_ratio, -log_ratio)


def _student(normal: Array, shape: tuple[int, ...]) -> Array:
    """A multivariate t variate, from standard normal ones."""
    return normal[_DF:].reshape(shape) * jax.lax.rsqrt((normal[:_DF] ** 2).mean())


def _integrate(
    included: Masks,
    endogeneity: Endogeneity,
    current: Parameters,
    normal: Float[Array, " terms"],
    block: Block,
    problem: Problem,
) -> tuple[Table, Float[Array, ""]]:
    """The block's table, and the log marginal likelihood of a model and a φ up to a constant.

    The Gaussian integral is expanded about a point near its peak, so that no large terms cancel.
    """
    evidence, covariance, columns = problem.evidence, current.covariance, problem.evidence.columns
    r = endogeneity.shape[1]
    change = jnp.pad(endogeneity - covariance.endogeneity, ((0, r), (0, included.shape[1] - r)))
    coef = jnp.where(included, current.coef - change, 0)
    near = current.replace(coef=coef, covariance=covariance.with_endogeneity(endogeneity))
    new, old = (evidence.residuals(columns.errors(at.coef), at.covariance.endogeneity) for at in (near, current))
    squares = (evidence.weigh(jnp.eye(len(new), dtype=new.dtype), new + old, covariance) * (new - old)).sum()
    squares -= 2 * problem.coefficient_prior(current).log_kernel(coef)
    spare = most_flips(problem)
    table = problem.schedule.table(block.regression(near, problem), block.pack(included), normal, spare, counts=True)
    return table.counting(False).shifted(block.pack(coef)), table.log_gain - squares / 2
