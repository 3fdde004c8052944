"""One update serves every equation: given the others, each is a Gaussian regression."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..model.linalg import positions, put, take
from ..model.parameters import Parameters
from .moves import MoveNoise, select
from .problem import Problem
from .rules import Rules, first_stage_rules, outcome_rules

Updated = tuple[Parameters, Float[Array, "equations terms"]]  # with each term's conditional inclusion probability


def equation_noise(problem: Problem) -> tuple[MoveNoise, MoveNoise]:
    """What `update_outcomes` and `update_first_stages` need."""
    layout = problem.model.layout
    return (
        MoveNoise.request(problem, layout.outcomes, len(layout.outcome_terms)),
        MoveNoise.request(problem, layout.endogenous, len(layout.first_stage_terms)),
    )


def update_outcomes(noise: MoveNoise, parameters: Parameters, problem: Problem) -> Updated:
    """Draw L and then ρ for each outcome in turn, given Σ and the other equations."""
    return _update(noise, 0, slice(0, len(problem.model.layout.outcome_terms)), outcome_rules, parameters, problem)


def update_first_stages(noise: MoveNoise, parameters: Parameters, problem: Problem) -> Updated:
    """Draw M_j and then λ_j, for each first stage in turn."""
    layout = problem.model.layout
    terms = slice(layout.endogenous, len(layout.columns))
    return _update(noise, layout.outcomes, terms, first_stage_rules, parameters, problem)


def _update(
    noise: MoveNoise, first: int, terms: slice, rules_of: Callable[..., Rules], parameters: Parameters, problem: Problem
) -> Updated:
    columns, size = problem.evidence.columns, terms.stop - terms.start
    margins = terms.start, parameters.coef.shape[1] - terms.stop

    def update(carry: tuple[Array, Array, Array], inputs: tuple[Array, MoveNoise]) -> tuple[tuple, Array]:
        (_, included, errors), (equation, noise) = carry, inputs
        response = take(columns.responses.T, equation)
        regression = problem.regression(equation, first == 0, terms, put(errors, equation, response), parameters)
        rules = rules_of(equation, included, problem, len(noise.coef))
        table, probabilities = select(noise, regression, take(included, equation)[terms], rules, problem)
        drawn = jnp.pad(table.draw()[:size], margins)
        rows = drawn, jnp.pad(table.included[:size], margins), response - columns.design @ drawn
        return tuple(put(whole, equation, row) for whole, row in zip(carry, rows, strict=True)), probabilities[:size]

    start = (parameters.coef, parameters.included, columns.errors(parameters.coef))
    (coef, included, _), probabilities = lax.scan(update, start, (first + positions(len(noise.coef)), noise))
    return parameters.replace(coef=coef, included=included), probabilities
