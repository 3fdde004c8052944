"""A jump between rival accounts of which doubtful instruments are valid.

Instruments that agree on an effect form a mode: they are out of the outcome equation, and the rest are in.
Single flips can hardly cross between such modes. This Metropolis move trusts just enough instruments, chosen
at random, to identify the effects, and proposes each other one as valid according to how well it agrees
with those. The modes differ widely in φ, so the factor in its prior variance jumps too.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from ..model.linalg import positions
from ..model.model import Model
from ..model.parameters import Parameters
from .moves import Mask, Rules, flip_all
from .noise import Normal, Uniform
from .table import Regression, Table

_RATE = 0.25  # of attempts, each of which builds four tables
_FACTOR_STEP = 3.0  # the sd of the jump in the factor's logarithm
_WIDE_FACTOR = 100.0


class JumpNoise(NamedTuple):
    decisions: Any
    factor: Any
    trusted: Any
    proposal: Any

    @classmethod
    def request(cls, model: Model) -> "JumpNoise | None":
        size = len(model.layout.outcome_terms) + model.layout.endogenous
        if not (model.layout.doubtful and model.space.has_moves):
            return None
        return cls(Uniform(2), Normal(), Uniform(2, size), Uniform(size))


def jump(
    noise: JumpNoise,
    regression: Callable[[Float[Array, ""]], Regression],
    included: Mask,
    rules: Rules,
    parameters: Parameters,
    model: Model,
) -> tuple[Mask, Float[Array, ""]]:
    """A new mask for the outcome's table, and a new endogeneity factor, from which `regression` is built."""
    r, factor, df = model.layout.endogenous, parameters.endogeneity_factor, model.error_prior.endogeneity_df
    active = jnp.pad(parameters.included[1:].any(0) & model.layout.mask(model.layout.names.instruments), (0, r))
    doubted = active & rules.choices.single
    needed = jnp.maximum(r - (active & ~doubted & ~included).sum(), 0)
    new_factor, wide_factor, log_ratio = factor, factor, jnp.zeros_like(factor)
    if df is not None:
        new_factor, wide_factor = (
            factor * jnp.exp(_FACTOR_STEP * noise.factor),
            jnp.full_like(factor, _WIDE_FACTOR),
        )
        log_ratio = df / 2 * (jnp.log(factor / new_factor) + 1 / factor - 1 / new_factor)

    def choose(uniform: Array, among: Mask) -> Mask:
        rank = (among[None] & (uniform[None] > uniform[:, None])).sum(1)
        return among & (rank < needed)

    def log_choices(among: Mask) -> Array:
        count = among.sum().astype(factor.dtype)
        return gammaln(count + 1) - gammaln(count - needed.astype(factor.dtype) + 1)

    def log_proposal(mask: Mask, odds: Array, trusted: Mask) -> Array:
        return jnp.where(doubted & ~trusted, jax.nn.log_sigmoid(jnp.where(mask, odds, -odds)), 0).sum()

    def attempt() -> tuple[Mask, Array]:
        forward, backward = choose(noise.trusted[0], doubted), choose(noise.trusted[1], doubted & ~included)

        def evaluate(proposed: Mask, inputs: tuple[Array, Mask, Array]) -> tuple[Mask, tuple[Array, Array]]:
            index, mask, factor = inputs
            table, evidence = flip_all(
                Table.empty(regression(factor), noise.proposal), jnp.where(index == 3, proposed, mask)
            )
            odds = table.log_bayes_factors() + rules.choices.log_odds
            drawn = jnp.where(doubted, ~forward & (noise.proposal < jax.nn.sigmoid(odds)), included)
            return jnp.where(index == 0, drawn, proposed), (odds, evidence)

        # The first table makes the proposal, the second would have made its reverse, and the last two are its ends.
        masks = jnp.stack([(included | doubted) & ~forward, (included | doubted) & ~backward, included, included])
        factors = jnp.stack([wide_factor, wide_factor, factor, new_factor])
        proposed, readings = lax.scan(evaluate, included, (positions(4), masks, factors))
        odds, evidence = readings
        prior = jnp.where((proposed == included).all(), 0, rules.log_ratio(included, proposed ^ included))
        reverse = log_proposal(included, odds[1], backward) - log_choices(doubted & ~proposed)
        total = log_ratio + prior + evidence[3] - evidence[2] + reverse
        total -= log_proposal(proposed, odds[0], forward) - log_choices(doubted & ~included)
        accepted = (jnp.log(noise.decisions[1]) < total) & jnp.isfinite(evidence).all()
        return jnp.where(accepted, proposed, included), jnp.where(accepted, new_factor, factor)

    possible = (doubted & ~included).sum() >= needed
    return lax.cond(possible & (noise.decisions[0] < _RATE), attempt, lambda: (included, factor))
