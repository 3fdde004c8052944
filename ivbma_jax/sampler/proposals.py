"""Rival models for the jump. A term is a column, or a group that moves together."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..model.linalg import diagonal, inverse, largest, positions, ranks, take
from ..model.space import ModelSpace
from ..model.special import gammaln
from ..model.variates import Uniform
from .block import Block
from .guide import Products
from .problem import Problem
from .rules import Masks

Columns = Bool[Array, " columns"]

# The share of proposals that keep the model, flip one term and flip two. The rest exchange two terms' roles.
_KEEP, _FLIP_ONE, _FLIP_TWO = 0.1, 0.35, 0.2
_VALID_SET = 0.5  # of all proposals, if there are doubtful instruments
_KEEP_IF_SEVERAL = 0.3  # a further share with several outcomes, whose φ no other move changes all at once
_GROUP_WEIGHT, _PARTNER_FLOOR = 3.0, 0.05


class ProposalNoise(NamedTuple):
    kind: Any
    terms: Any
    validity: Any

    @classmethod
    def request(cls, problem: Problem) -> "ProposalNoise":
        columns = len(problem.model.layout.columns)
        return cls(Uniform(3), Uniform(2, columns), Uniform(columns) if problem.model.layout.doubtful else None)


def propose(
    noise: ProposalNoise, included: Masks, block: Block, products: Products, problem: Problem
) -> tuple[Masks, Float[Array, ""]]:
    """A model that differs only within the block, and the log ratio of the reverse proposal to this one."""
    space, kind = problem.model.space, noise.kind[0]
    free = space.choices.free & block.equations[:, None]
    flipped = included ^ _flips(noise, free, block, problem)
    exchanged = _exchange(noise.terms, included, free, block, space)
    keeps = (kind < _KEEP) | ((block.outcomes > 1) & (noise.kind[2] > 1 - _KEEP_IF_SEVERAL))
    proposed = jnp.where(keeps, included, jnp.where(kind < _KEEP + _FLIP_ONE + _FLIP_TWO, flipped, exchanged))
    symmetric = proposed, jnp.zeros_like(kind)
    if noise.validity is None:
        return symmetric
    return problem.schedule.when(
        noise.kind[2] < _VALID_SET, lambda: _valid_set(noise, included, block, products, problem), symmetric
    )


def _leaders(space: ModelSpace) -> Columns:
    """The first column of each term."""
    return space.term == positions(len(space.term))


def _pick(uniform: Float[Array, " columns"], weights: Array, space: ModelSpace) -> tuple[Array, Columns]:
    """A term in proportion to its leader's weight: that column, and all its columns. None if no weight is positive."""
    weights = jnp.where(_leaders(space), weights, 0).astype(jnp.float32)
    column = largest(weights / -jnp.log1p(-uniform.astype(jnp.float32) * (1 - 1e-7)))
    return column, (space.term == column) & (weights.max() > 0)


def _flips(noise: ProposalNoise, free: Masks, block: Block, problem: Problem) -> Masks:
    """One term, or one and a like one, in one outcome equation or all, in a first stage or throughout the block.

    No choice here depends on the state, so the proposal is its own reverse.
    """
    space, gram, where = problem.model.space, problem.model.units.gram, noise.kind[1]
    outcomes, stage = block.picks[: block.outcomes].any(0), block.picks[block.outcomes]
    outcomes = jnp.where(where < 0.125, block.picks[0], outcomes)
    free &= jnp.where(where < 0.25, outcomes, jnp.where(where < 0.5, stage, True))[:, None]
    grouped = False if space.choices.groups is None else space.choices.groups.any((0, 1))
    weights = free.any(0) * jnp.where(grouped, _GROUP_WEIGHT, 1.0)
    column, one = _pick(noise.terms[0], weights, space)
    squares = diagonal(gram)
    likeness = take(gram, column) ** 2 / jnp.maximum(squares * take(squares, column), jnp.finfo(gram.dtype).tiny)
    other = _pick(noise.terms[1], weights * ~one * (likeness**4 + _PARTNER_FLOOR), space)[1]
    return free & (one | (other & (noise.kind[0] > _KEEP + _FLIP_ONE)))[None]


def _exchange(
    uniform: Float[Array, "2 columns"], included: Masks, free: Masks, block: Block, space: ModelSpace
) -> Masks:
    """An instrument of one first stage trades places with a term that is none. The counts of both stay the same."""
    rows = block.rows(included)
    eligible, acting = free.any(0) & ~space.tied, rows[block.outcomes] & ~rows[0]
    one, other = (_pick(own, eligible & side, space)[1] for own, side in zip(uniform, (acting, ~acting), strict=True))
    differ = ((included & one[None]).any(1) != (included & other[None]).any(1)) & block.equations
    return included ^ jnp.outer(differ & one.any() & other.any(), one | other)


def _valid_set(
    noise: ProposalNoise, included: Masks, block: Block, products: Products, problem: Problem
) -> tuple[Masks, Float[Array, ""]]:
    """Trust just enough doubtful instruments, and propose each other one as valid by how well it agrees with those.

    Instruments that agree on an effect form a mode, in which they are out of the outcome equation and the rest are in.
    Of several outcomes, it is the block's first.
    """
    space, r, dtype = problem.model.space, products.endogenous, products.matrix.dtype
    leaders, together = _leaders(space), space.term[:, None] == space.term[None]
    m, pick, outcome = block.outcomes, block.picks[0], block.rows(included)[0]
    relevant, doubtful = included[m:].any(0), space.doubtful & block.rows(space.choices.free)[0]
    doubted, sure = relevant & doubtful, relevant & ~doubtful & ~outcome
    needed = jnp.maximum(r - (sure & leaders).sum(), 0)

    # The reduced form on every column in use, which is the same whichever instruments are valid.
    swept, tail = problem.schedule.visit(products.stored(problem), lambda _, at: at(included[:, r:].any(0))), 2 * r + m
    scale = swept.scale[:-tail]
    coef = jnp.pad(
        swept.entries(slice(-tail), slice(-tail, None)) * jnp.outer(scale, 1 / swept.scale[-tail:]), ((r, 0), (0, 0))
    )
    precision = jnp.pad(1 / jnp.abs(swept.pivots[:-tail] * scale**2), (r, 0), constant_values=1)
    own = pick[:m].astype(dtype)
    first, direct, left = (
        coef[:, :r],
        coef[:, -m:] @ own,
        swept.corner(tail) / jnp.maximum(problem.evidence.columns.count, 1),
    )

    def odds_of_invalid(trusted: Columns) -> Float[Array, " columns"]:
        weighed = jnp.where((trusted | sure)[:, None], first * precision[:, None], 0)
        spread = inverse(weighed.T @ first + jnp.eye(r, dtype=dtype) / 100)
        effect = spread @ (direct @ weighed)
        errors = jnp.concatenate([-effect, jnp.zeros_like(effect), own])
        variance = jnp.maximum(errors @ left @ errors, 1) * (1 / precision + ((first @ spread) * first).sum(1))
        gains = ((direct - first @ effect) ** 2 / variance - jnp.log1p(1 / variance)) / 2
        return jnp.where(together & doubted[None], gains[None], 0).sum(1) + block.rows(space.choices.log_odds)[0]

    def trust(uniform: Array, among: Columns) -> tuple[Columns, Float[Array, ""]]:
        """Some terms at random, and the log of the number of ways to choose them."""
        chosen, count = among & leaders & (ranks(uniform, among & leaders) < needed), (among & leaders).sum()
        return chosen[space.term], gammaln((count + 1).astype(dtype)) - gammaln((count - needed + 1).astype(dtype))

    def log_probability(outcome: Columns, trusted: Columns, odds: Array) -> Float[Array, ""]:
        return jnp.where(doubted & leaders & ~trusted, jax.nn.log_sigmoid(jnp.where(outcome, odds, -odds)), 0).sum()

    forward, (backward, ways_now) = trust(noise.terms[0], doubted)[0], trust(noise.terms[1], doubted & ~outcome)
    odds, reverse_odds = jax.vmap(odds_of_invalid)(jnp.stack([forward, backward]))
    proposed = jnp.where(doubted, ~forward & (noise.validity < jax.nn.sigmoid(odds))[space.term], outcome)
    log_ratio = log_probability(outcome, backward, reverse_odds) - log_probability(proposed, forward, odds)
    log_ratio += ways_now - trust(noise.terms[1], doubted & ~proposed)[1]
    possible = (doubted & leaders & ~outcome).sum() >= needed
    return jnp.where(pick[:, None], proposed[None], included), jnp.where(possible, log_ratio, -jnp.inf)
