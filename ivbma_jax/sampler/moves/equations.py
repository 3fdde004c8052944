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

from ivbma_jax.equations.parameters import DirectEffects, Parameters
from ivbma_jax.numerics.xla.indexing import positions, put, take
from ivbma_jax.sampler.moves.direct_effects.from_table import learn_direct_effects
from ivbma_jax.sampler.moves.direct_effects.walk import WalkNoise
from ivbma_jax.sampler.moves.flips import FlipNoise, FlipReport, update_model
from ivbma_jax.sampler.moves.rules import Rules, first_stage_rules, outcome_rules
from ivbma_jax.sampler.problem import Problem

_Current = tuple[Array, Array, Array, DirectEffects | None]  # the coefficients, masks, errors and what the walk learns
_Noise = tuple[FlipNoise, WalkNoise | None]


def outcome_noise(problem: Problem) -> _Noise:
    """Request the random numbers that `update_outcomes` needs."""
    layout = problem.model.layout
    flips = FlipNoise.request(problem, layout.outcomes, len(layout.outcome_terms))
    return flips, WalkNoise.request(problem, layout.outcomes)


def first_stage_noise(problem: Problem) -> FlipNoise:
    """Request the random numbers that `update_first_stages` needs."""
    layout = problem.model.layout
    return FlipNoise.request(problem, layout.endogenous, len(layout.first_stage_terms))


def update_outcomes(noise: _Noise, parameters: Parameters, problem: Problem) -> tuple[Parameters, FlipReport]:
    """Draw the paper's L and then ρ, for each outcome in turn."""
    terms = slice(0, len(problem.model.layout.outcome_terms))
    return _update_equations(noise, 0, terms, outcome_rules, parameters, problem)


def update_first_stages(noise: FlipNoise, parameters: Parameters, problem: Problem) -> tuple[Parameters, FlipReport]:
    """Draw the paper's M_j and then λ_j, for each first stage in turn."""
    layout = problem.model.layout
    terms = slice(layout.endogenous, len(layout.columns))
    return _update_equations((noise, None), layout.outcomes, terms, first_stage_rules, parameters, problem)


def _update_equations(
    noise: _Noise,
    first_equation: int,
    terms: slice,
    rules_of: Callable[..., Rules],
    parameters: Parameters,
    problem: Problem,
) -> tuple[Parameters, FlipReport]:
    """Update as many consecutive equations as the noise has rows. They select from the same run of columns."""
    columns, size = problem.statistics.columns, terms.stop - terms.start
    margins = (terms.start, parameters.coef.shape[1] - terms.stop)
    widest = parameters.replace(direct_effects=None)

    def update(current: _Current, inputs: tuple[Int[Array, ""], _Noise]) -> tuple[_Current, FlipReport]:
        coef, included, errors, learnt = current
        equation, (noise, for_walk) = inputs
        response = take(columns.responses.T, equation)
        errors_without_fit = put(errors, equation, response)
        regression = problem.regression(equation, first_equation == 0, terms, errors_without_fit, widest)
        rules = rules_of(equation, included, problem, len(noise.coef))
        latest = parameters.replace(coef=coef, included=included, direct_effects=learnt)
        regression, mask, latest, of_walk = learn_direct_effects(
            for_walk, regression, take(included, equation)[terms], equation, latest, rules, problem
        )
        if not problem.model.space.has_moves:
            regression = regression.for_drawing()
        table, report = update_model(noise, regression, mask, rules, problem)

        drawn = jnp.pad(table.draw()[:size], margins)
        coef = put(coef, equation, drawn)
        included = put(included, equation, jnp.pad(table.included[:size], margins))
        errors = put(errors, equation, response - columns.design @ drawn)
        report = FlipReport(report.probabilities[:size], report.acceptances | of_walk)
        return (coef, included, errors, latest.direct_effects), report

    start = (parameters.coef, parameters.included, columns.errors(parameters.coef), parameters.direct_effects)
    equations = first_equation + positions(len(noise[0].coef))
    (coef, included, _, learnt), report = lax.scan(update, start, (equations, noise))
    return parameters.replace(coef=coef, included=included, direct_effects=learnt), report
