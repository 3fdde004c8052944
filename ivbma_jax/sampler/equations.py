"""One update serves every equation: given the others, each is a Gaussian regression."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..model.linalg import positions, put, take
from ..model.matching import match
from ..model.model import Model
from ..model.parameters import Parameters
from .moves import Mask, MoveNoise, Probabilities, Rules, explore, propose_one
from .table import Regression, Table

# An error model: from an equation's number, its columns and all equations' errors, the precision and linear
# term that the likelihood gives the equation's coefficients.
Conditional = Callable[
    [Int[Array, ""] | int, slice, Float[Array, "equations rows"]],
    tuple[Float[Array, "terms terms"], Float[Array, " terms"]],
]


def gaussian_conditional(precision: Float[Array, "equations equations"], model: Model) -> Conditional:
    """Equation j regresses response_j + Σ_{l≠j} (K_jl / K_jj) error_l on its design, with precision K_jj."""

    def conditional(equation: Array | int, terms: slice, errors: Array) -> tuple[Array, Array]:
        columns, row = model.columns, take(precision, equation)
        target = row @ put(errors, equation, take(columns.responses.T, equation))
        return take(row, equation) * columns.gram[terms, terms], (target @ columns.design)[terms]

    return conditional


def update_outcome(
    noise: MoveNoise, parameters: Parameters, conditional: Conditional, model: Model
) -> tuple[Parameters, Probabilities]:
    """Draw L and then ρ, given Σ and the first stages."""
    terms = slice(len(model.layout.outcome_terms))
    likelihood = conditional(0, terms, model.columns.errors(parameters.coef))
    regression = Regression(*likelihood, *slab_precision(0, terms, parameters, model))
    rules = outcome_rules(parameters.included, model)
    table, probabilities = select(noise, regression, parameters.included[0, terms], rules, model)
    return with_outcome(parameters, table.draw(), table.included), probabilities


def update_first_stages(
    noise: MoveNoise, parameters: Parameters, conditional: Conditional, model: Model
) -> tuple[Parameters, Float[Array, "endogenous terms"]]:
    """Draw M_j and then λ_j, for each first stage in turn."""
    r = model.layout.endogenous
    terms = slice(r, None)

    def update(carry: tuple[Array, Array, Array], inputs: tuple[Array, MoveNoise]) -> tuple[tuple, Array]:
        (_, included, errors), (equation, noise) = carry, inputs
        likelihood = conditional(equation, terms, errors)
        regression = Regression(*likelihood, *slab_precision(equation, terms, parameters, model))
        rules = first_stage_rules(equation, included, model)
        table, probabilities = select(noise, regression, take(included, equation)[terms], rules, model)
        drawn = jnp.pad(table.draw(), (r, 0))
        error = take(model.columns.responses.T, equation) - model.columns.design @ drawn
        rows = drawn, jnp.pad(table.included, (r, 0)), error
        return tuple(put(whole, equation, row) for whole, row in zip(carry, rows, strict=True)), probabilities

    start = (parameters.coef, parameters.included, model.columns.errors(parameters.coef))
    (coef, included, _), probabilities = lax.scan(update, start, (positions(r) + 1, noise))
    return parameters.replace(coef=coef, included=included), probabilities


def select(
    noise: MoveNoise, regression: Regression, included: Mask, rules: Rules, model: Model
) -> tuple[Table, Probabilities]:
    """Build an equation's table and make the kernel's model moves on it."""
    table = Table.empty(regression, noise.coef).move_to(included)
    if not model.space.has_moves:
        return table, included.astype(model.dtype)
    return (explore if model.kernel == "scan" else propose_one)(noise, table, rules)


def with_outcome(parameters: Parameters, coef: Float[Array, " terms"], included: Mask) -> Parameters:
    def replaced(whole: Array, row: Array) -> Array:
        return jnp.vstack([jnp.pad(row, (0, whole.shape[1] - len(row)))[None], whole[1:]])

    return parameters.replace(coef=replaced(parameters.coef, coef), included=replaced(parameters.included, included))


def slab_precision(
    equation: Int[Array, ""] | int, terms: slice, parameters: Parameters, model: Model
) -> tuple[Float[Array, " terms"], Float[Array, "terms terms"] | None]:
    """The prior's part of a `Regression`."""
    slab = model.slab
    ridge = take(slab.ridge, equation)[terms]
    if slab.gram is None:
        return ridge, None
    strength = parameters.covariance.noise_precision / (slab.g * parameters.g_factor)
    return ridge, take(strength, equation) * slab.gram[terms, terms]


def outcome_rules(included: Bool[Array, "equations columns"], model: Model, extra: int = 0) -> Rules:
    """The prior on L given the M_j, for a table with `extra` further columns."""
    size = len(model.layout.outcome_terms)
    choices = model.space.of(0, locked=included[1:].any(0) & model.space.tied).window(0, size, extra)

    def guard(mask: Mask) -> tuple[Array, Mask]:
        if not model.space.outcome_can_unidentify:
            return jnp.array(True), jnp.zeros_like(mask)
        identified, needed = match(included[1:] & ~jnp.pad(mask[:size], (0, included.shape[1] - size))[None])
        return identified, jnp.pad(needed[:size], (0, extra))

    return Rules(choices, guard)


def first_stage_rules(equation: Int[Array, ""], included: Bool[Array, "equations columns"], model: Model) -> Rules:
    """The prior on M_j given L and the other first stages, which leave it a fixed set of instruments."""
    r = model.layout.endogenous
    choices = model.space.of(equation, locked=model.space.tied & ~included[0]).window(r, included.shape[1])
    others = jnp.where((positions(r - 1) + 1 < equation)[:, None], included[1:-1, r:], included[2:, r:])
    usable = ~included[0, r:] & ~match(others & ~included[:1, r:])[1]

    def guard(mask: Mask) -> tuple[Array, Mask]:
        held = (mask & usable).sum(dtype=jnp.int32)
        return held > 0, (held - (mask & usable) + (~mask & usable)) == 0

    return Rules(choices, guard)
