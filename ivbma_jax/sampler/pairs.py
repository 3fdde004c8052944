"""The outcome equation and one first stage, drawn together.

When two errors are strongly correlated, as they are with weak instruments, each equation pins the other's
coefficients. A control can then hardly pass from one to the other, or join both, one flip at a time.
Given Σ the two equations are one Gaussian regression, so one table can flip a control in both at once.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Int

from ..model.linalg import diagonal, first, positions, put, take
from ..model.model import Model
from ..model.parameters import Parameters
from .equations import slab_precision
from .noise import Normal, Uniform, logistic
from .table import Regression, Table


class PairNoise(NamedTuple):
    stage: Any
    coef: Any
    threshold: Any

    @classmethod
    def request(cls, model: Model) -> "PairNoise | None":
        layout = model.layout
        shared = len(layout.outcome_terms) - layout.endogenous
        if not (model.space.has_moves and shared):
            return None
        return cls(Uniform(), Normal(len(layout.outcome_terms) + len(layout.first_stage_terms)), Uniform(shared))


def update_pair(noise: PairNoise | None, parameters: Parameters, model: Model) -> Parameters:
    """Pick a first stage at random and, the more often the more its error matters, redraw the pair.

    The move leaves Σ alone, so it may depend on Σ.
    """
    if noise is None:
        return parameters
    r, precision = model.layout.endogenous, parameters.covariance.precision()
    stage = jnp.minimum(noise.stage * r, r - 1).astype(jnp.int32) + 1
    partial_correlation_squared = take(precision[0] ** 2 / diagonal(precision), stage) / precision[0, 0]
    coef, included = lax.cond(
        noise.stage * r % 1 < partial_correlation_squared**2,
        lambda: _redraw(noise, stage, parameters, model),
        lambda: (parameters.coef, parameters.included),
    )
    return parameters.replace(coef=coef, included=included)


def _redraw(noise: PairNoise, stage: Int[Array, ""], parameters: Parameters, model: Model) -> tuple[Array, Array]:
    r, size, space = model.layout.endogenous, len(model.layout.outcome_terms), model.space
    shared = size - r
    in_outcome, in_stage = slice(r, size), slice(size, size + shared)  # where the table has those columns
    outcome_choices, stage_choices = space.of(0), space.of(stage)

    def pack(outcome: Array, first_stage: Array) -> Array:
        return jnp.append(outcome[:size], first_stage[r:])

    def unpack(whole: Array, packed: Array) -> Array:
        whole = put(whole, stage, jnp.pad(packed[size:], (r, 0)))
        return put(whole, 0, jnp.pad(packed[:size], (0, whole.shape[1] - size)))

    def visit(carry: tuple[Table, Bool[Array, "equations columns"], Array]) -> tuple[Table, Array, Array]:
        """Bring the table to the model, then flip the next control whose threshold is passed."""
        table, included, done = carry
        outcome, first_stage = included[0], take(included, stage)
        table = table.move_to(pack(outcome, first_stage))
        odds = table.log_bayes_factors() + pack(
            outcome_choices.flip_log_odds(outcome), stage_choices.flip_log_odds(first_stage)
        )
        gain = jnp.where(table.included, -odds, odds)
        gain = gain[in_outcome] + gain[in_stage] + table.interactions(in_outcome, in_stage)
        movable = outcome_choices.single & stage_choices.single & ~(space.tied & (outcome != first_stage))
        pair = first((gain > thresholds) & movable[r:size] & (positions(shared) > done))
        rows = (positions(r + 1) == 0) | (positions(r + 1) == stage)
        flipped = included ^ jnp.outer(rows, (positions(included.shape[1]) == pair + r) & (pair < shared))
        return table, jnp.where(space.log_weight(flipped) > -jnp.inf, flipped, included), pair

    thresholds = logistic(noise.threshold)
    start = (
        Table.empty(_regression(stage, parameters, model), noise.coef),
        parameters.included,
        jnp.int32(-1),
    )
    table, included, _ = lax.while_loop(lambda carry: carry[2] < shared, visit, start)
    return unpack(parameters.coef, table.draw()), included


def _regression(stage: Int[Array, ""], parameters: Parameters, model: Model) -> Regression:
    """The two equations' coefficients, side by side, given Σ and the other first stages."""
    r, columns, precision = model.layout.endogenous, model.columns, parameters.covariance.precision()
    outcome, first_stage = slice(len(model.layout.outcome_terms)), slice(r, None)
    fixed = (positions(r + 1) != 0) & (positions(r + 1) != stage)
    errors = columns.errors(jnp.where(fixed[:, None], parameters.coef, 0))
    row = take(precision, stage)
    cross = row[0] * columns.gram[outcome, first_stage]
    outcome_ridge, outcome_slab = slab_precision(0, outcome, parameters, model)
    stage_ridge, stage_slab = slab_precision(stage, first_stage, parameters, model)
    return Regression(
        precision=jnp.block(
            [
                [precision[0, 0] * columns.gram[outcome, outcome], cross],
                [cross.T, take(row, stage) * columns.gram[first_stage, first_stage]],
            ]
        ),
        linear=jnp.append(
            precision[0] @ errors @ columns.design[:, outcome], row @ errors @ columns.design[:, first_stage]
        ),
        ridge=jnp.append(outcome_ridge, stage_ridge),
        slab=None if outcome_slab is None else block_diag(outcome_slab, stage_slab),
    )
