"""A scan over the terms of an equation whose Bayes factors do not depend on each other.

Only the prior of the model's size then links the terms, so a visit is a few operations on numbers.

Target: the posterior of the mask given everything else, with its coefficients integrated out.
Proposal: a flip of each term in turn, as `flips.py` makes it, forwards or backwards with equal chance. That is
    reversible for the target without the identification rule and without a `remainder`, which varies slowly.
Acceptance: the ratio of the remainders, or 0 if the proposed model is not identified.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ivbma_jax.model.state import Acceptance
from ivbma_jax.numerics.variates import Uniform, flip_threshold, quick_log
from ivbma_jax.numerics.xla.indexing import take
from ivbma_jax.prior.models.space import Choices
from ivbma_jax.sampler.moves.rules import Rules
from ivbma_jax.sampler.table.view import Mask

Vector = Float[Array, " terms"]


class ScanNoise(NamedTuple):
    """Uniforms for each term's flip, for the scan's direction and for its test."""

    threshold: Any
    direction: Any
    acceptance: Any

    @classmethod
    def request(cls, terms: int, *equations: int) -> "ScanNoise":
        """Request them for one equation, or for several."""
        return cls(Uniform(*equations, terms), Uniform(*equations), Uniform(*equations))


def scan_terms(
    noise: ScanNoise,
    log_bayes_factors: Vector,
    included: Mask,
    rules: Rules,
    log_remainder: Callable[[Mask], Float[Array, ""] | float] = lambda _: 0.0,
) -> tuple[Mask, Acceptance]:
    """Make the move that the module describes, and return the new mask."""
    choices, thresholds = rules.choices, flip_threshold(noise.threshold)
    # A term should be in if its log odds from the size's prior, added to this, come to more than zero.
    margins = log_bayes_factors + choices.log_odds - jnp.where(included, -thresholds, thresholds)
    proposed = jnp.where(choices.free, _visit(margins, included, choices, noise.direction < 0.5), included)

    accepted = quick_log(noise.acceptance) < log_remainder(proposed) - log_remainder(included)
    if rules.identification is not None:
        accepted &= rules.identification.holds(proposed)
    return jnp.where(accepted, proposed, included), Acceptance.of(accepted)


def _visit(margins: Vector, included: Mask, choices: Choices, backwards: Bool[Array, ""]) -> Mask:
    """Decide for each free term in turn whether it is in."""
    if choices.size_weight is None or choices.sized is None:
        return margins > 0
    log_odds_of_one_more = jnp.diff(choices.size_weight)

    def visit(size: Int[Array, ""], term: tuple[Array, Array, Array]) -> tuple[Int[Array, ""], Bool[Array, ""]]:
        margin, was_in, counts = term
        others = size - (was_in & counts)
        is_in = margin + jnp.where(counts, take(log_odds_of_one_more, others), 0) > 0
        return others + (is_in & counts), is_in

    def in_order(vector: Array) -> Array:
        return jnp.where(backwards, vector[::-1], vector)

    terms = (in_order(margins), in_order(included), in_order(choices.sized & choices.free))
    return in_order(lax.scan(visit, (included & choices.sized).sum(dtype=jnp.int32), terms)[1])
