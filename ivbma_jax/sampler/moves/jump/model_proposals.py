"""The jump's proposals for the masks. A term is a column, or a group of columns that move together."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ivbma_jax.numerics.linalg import diagonal
from ivbma_jax.numerics.variates import Uniform
from ivbma_jax.numerics.xla.indexing import largest, take
from ivbma_jax.prior.models.space import ModelSpace
from ivbma_jax.sampler.moves.jump.block import Block
from ivbma_jax.sampler.moves.jump.products import Products
from ivbma_jax.sampler.moves.jump.valid_set import propose_valid_set
from ivbma_jax.sampler.moves.rules import Masks
from ivbma_jax.sampler.problem import Problem

Columns = Bool[Array, " columns"]

# The share of proposals that keep the model, flip one term and flip two. The rest exchange two terms' roles.
_KEEP, _FLIP_ONE, _FLIP_TWO = 0.1, 0.35, 0.2
_VALID_SET = 0.5  # of all proposals, if there are doubtful instruments
_KEEP_IF_SEVERAL = 0.3  # a further share with several outcomes, whose φ no other move changes all at once
_GROUP_WEIGHT = 3.0  # a group is picked so many times as often as a single column
_PARTNER_FLOOR = 0.05  # the weight of a second term that is uncorrelated with the first


class ModelNoise(NamedTuple):
    """Uniforms that choose the kind of proposal, its equations, its two terms, and which instruments are valid."""

    kind: Any
    equations: Any
    special_kind: Any
    terms: Any
    validity: Any

    @classmethod
    def request(cls, problem: Problem) -> "ModelNoise":
        """Request them for one proposal."""
        layout = problem.model.layout
        validity = Uniform(len(layout.columns)) if layout.doubtful else None
        return cls(Uniform(), Uniform(), Uniform(), Uniform(2, len(layout.columns)), validity)


def propose_model(
    noise: ModelNoise, included: Masks, block: Block, products: Products, problem: Problem
) -> tuple[Masks, Float[Array, ""]]:
    """Propose masks that differ only within the block, with the log ratio of reverse to forward probability.

    The kind of proposal does not depend on the state. All kinds but the valid set are symmetric.
    """
    space = problem.model.space
    free = space.choices.free & block.equations[:, None]
    flipped = included ^ _terms_to_flip(noise, free, block, problem)
    exchanged = _exchange(noise.terms, included, free, block, space)
    keeps = (noise.kind < _KEEP) | ((block.outcomes > 1) & (noise.special_kind > 1 - _KEEP_IF_SEVERAL))
    flips = noise.kind < _KEEP + _FLIP_ONE + _FLIP_TWO
    symmetric = jnp.where(keeps, included, jnp.where(flips, flipped, exchanged)), jnp.zeros_like(noise.kind)
    if noise.validity is None:
        return symmetric
    return problem.schedule.when(
        noise.special_kind < _VALID_SET,
        lambda: propose_valid_set(noise.terms, noise.validity, included, block, products, problem),
        symmetric,
    )


def _terms_to_flip(noise: ModelNoise, free: Masks, block: Block, problem: Problem) -> Masks:
    """Choose one term to flip, or two correlated ones. No choice depends on the state, so the flip is symmetric.

    They flip in the block's first outcome or in all outcomes (an eighth of the time each), in its first stage (a
    quarter), or throughout the block (half).
    """
    space, gram = problem.model.space, problem.model.units.gram
    outcomes = jnp.where(noise.equations < 0.125, block.picks[0], block.picks[: block.outcomes].any(0))
    stage_or_all = jnp.where(noise.equations < 0.5, block.picks[block.outcomes], True)
    free &= jnp.where(noise.equations < 0.25, outcomes, stage_or_all)[:, None]

    is_grouped = False if space.choices.groups is None else space.choices.groups.any((0, 1))
    weights = free.any(0) * jnp.where(is_grouped, _GROUP_WEIGHT, 1.0)
    column, term = _pick_term(noise.terms[0], weights, space)

    squares = diagonal(gram)
    r_squared = take(gram, column) ** 2 / jnp.maximum(squares * take(squares, column), jnp.finfo(gram.dtype).tiny)
    _, partner = _pick_term(noise.terms[1], weights * ~term * (r_squared**4 + _PARTNER_FLOOR), space)
    flips_two = noise.kind > _KEEP + _FLIP_ONE
    return free & (term | (partner & flips_two))[None]


def _exchange(
    uniform: Float[Array, "2 columns"], included: Masks, free: Masks, block: Block, space: ModelSpace
) -> Masks:
    """Exchange the inclusions of an instrument in the block's first stage and of a term that is no instrument.

    Each is picked uniformly. The numbers of both kinds stay the same, so the proposal is symmetric.
    """
    rows = block.rows(included)
    eligible, is_instrument = free.any(0) & ~space.tied, rows[block.outcomes] & ~rows[0]
    _, one = _pick_term(uniform[0], eligible & is_instrument, space)
    _, other = _pick_term(uniform[1], eligible & ~is_instrument, space)
    they_differ = (included & one[None]).any(1) != (included & other[None]).any(1)
    return included ^ jnp.outer(they_differ & block.equations & one.any() & other.any(), one | other)


def _pick_term(uniform: Float[Array, " columns"], weights: Array, space: ModelSpace) -> tuple[Int[Array, ""], Columns]:
    """Draw a term in proportion to the weight of its first column, by a race of exponentials.

    Returns:
        That column, and all the term's columns. There are none if no weight is positive.
    """
    weights = jnp.where(space.leads_term, weights, 0).astype(jnp.float32)
    exponentials = -jnp.log1p(-uniform.astype(jnp.float32) * (1 - 1e-7))
    column = largest(weights / exponentials)
    return column, (space.term == column) & (weights.max() > 0)
