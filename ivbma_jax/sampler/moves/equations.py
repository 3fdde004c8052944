"""One Gibbs update serves every equation: given Σ and the other equations, each is a Gaussian regression.

Target: the posterior of one equation's mask and coefficients, given Σ and the other equations.
Proposal: the moves of `flips.py` on the mask, with the coefficients integrated out, and then an exact normal draw of
    the coefficients.
Acceptance: as those moves state it, and 1 for the draw.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ivbma_jax.equations.parameters import Parameters
from ivbma_jax.numerics.xla.indexing import positions, put, take
from ivbma_jax.sampler.moves.flips import FlipNoise, FlipReport, update_model
from ivbma_jax.sampler.moves.rules import Rules, first_stage_rules, outcome_rules
from ivbma_jax.sampler.problem import Problem

_Current = tuple[Array, Array, Array]  # every equation's coefficients, mask and errors


def outcome_noise(problem: Problem) -> FlipNoise:
    """Request the random numbers that `update_outcomes` needs."""
    layout = problem.model.layout
    return FlipNoise.request(problem, layout.outcomes, len(layout.outcome_terms))


def first_stage_noise(problem: Problem) -> FlipNoise:
    """Request the random numbers that `update_first_stages` needs."""
    layout = problem.model.layout
    return FlipNoise.request(problem, layout.endogenous, len(layout.first_stage_terms))


def update_outcomes(noise: FlipNoise, parameters: Parameters, problem: Problem) -> tuple[Parameters, FlipReport]:
    """Draw the paper's L and then ρ, for each outcome in turn."""
    terms = slice(0, len(problem.model.layout.outcome_terms))
    return _update_equations(noise, 0, terms, outcome_rules, parameters, problem)


def update_first_stages(noise: FlipNoise, parameters: Parameters, problem: Problem) -> tuple[Parameters, FlipReport]:
    """Draw the paper's M_j and then λ_j, for each first stage in turn."""
    layout = problem.model.layout
    terms = slice(layout.endogenous, len(layout.columns))
    return _update_equations(noise, layout.outcomes, terms, first_stage_rules, parameters, problem)


def _update_equations(
    noise: FlipNoise,
    first_equation: int,
    terms: slice,
    rules_of: Callable[..., Rules],
    parameters: Parameters,
    problem: Problem,
) -> tuple[Parameters, FlipReport]:
    """Update as many consecutive equations as the noise has rows. They select from the same run of columns."""
    columns, size = problem.statistics.columns, terms.stop - terms.start
    margins = (terms.start, parameters.coef.shape[1] - terms.stop)

    def update(current: _Current, inputs: tuple[Int[Array, ""], FlipNoise]) -> tuple[_Current, FlipReport]:
        coef, included, errors = current
        equation, noise = inputs
        response = take(columns.responses.T, equation)
        errors_without_fit = put(errors, equation, response)
        regression = problem.regression(equation, first_equation == 0, terms, errors_without_fit, parameters)
        rules = rules_of(equation, included, problem, len(noise.coef))
        table, report = update_model(noise, regression, take(included, equation)[terms], rules, problem)

        drawn = jnp.pad(table.draw()[:size], margins)
        coef = put(coef, equation, drawn)
        included = put(included, equation, jnp.pad(table.included[:size], margins))
        errors = put(errors, equation, response - columns.design @ drawn)
        return (coef, included, errors), report._replace(probabilities=report.probabilities[:size])

    start = (parameters.coef, parameters.included, columns.errors(parameters.coef))
    (coef, included, _), report = lax.scan(update, start, (first_equation + positions(len(noise.coef)), noise))
    return parameters.replace(coef=coef, included=included), report
