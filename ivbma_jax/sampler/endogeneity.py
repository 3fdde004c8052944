"""Each outcome equation drawn together with its endogeneity φ.

Given the first stages, y = X β + W γ + η φ + ν is one regression in which the errors η are further
columns. Drawing β and φ at once removes their strong dependence from the chain.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ..model.linalg import diagonal, log_determinant, positions, put, take
from ..model.parameters import Parameters
from ..model.variates import Uniform, logistic
from .equations import Updated
from .moves import MoveNoise, Probabilities, flip_together, select
from .problem import Problem
from .rules import outcome_rules
from .table import Regression


class OutcomeNoise(NamedTuple):
    moves: MoveNoise
    exogeneity: Any

    @classmethod
    def request(cls, problem: Problem) -> "OutcomeNoise":
        layout = problem.model.layout
        m, terms = layout.outcomes, len(layout.outcome_terms) + layout.endogenous
        return cls(MoveNoise.request(problem, m, terms), Uniform(m))


def update_outcomes_and_endogeneity(noise: OutcomeNoise, parameters: Parameters, problem: Problem) -> Updated:
    """Draw L, then ρ and φ, for each outcome in turn, given ξ and the other equations."""
    outcomes = positions(problem.model.layout.outcomes)
    return lax.scan(lambda parameters, own: _update(*own, parameters, problem), parameters, (noise, outcomes))


def _update(
    noise: OutcomeNoise, outcome: Int[Array, ""], parameters: Parameters, problem: Problem
) -> tuple[Parameters, Probabilities]:
    layout, prior, covariance = problem.model.layout, problem.model.error_prior, parameters.covariance
    r, size = layout.endogenous, len(layout.outcome_terms)
    exogenous = prior.holds_at_zero(covariance)
    included = jnp.append(take(parameters.included, outcome)[:size], ~jnp.full(r, exogenous))
    rules = outcome_rules(outcome, parameters.included, problem, len(noise.moves.coef))
    table, probabilities = select(noise.moves, _regression(outcome, parameters, problem), included, rules, problem)
    if prior.exogeneity_log_odds is not None and layout.outcomes == 1:  # several must flip at once, along with Σ
        # The table knows only the diagonal of φ's prior precision as the prior's, so it misses this normaliser.
        correlated = (log_determinant(prior.first_stage_scale) - jnp.log(diagonal(prior.first_stage_scale)).sum()) / 2
        log_ratio = jnp.where(exogenous, 1, -1) * (correlated - prior.exogeneity_log_odds)
        members = jnp.pad(jnp.ones(r, bool), (size, len(table.included) - size - r))
        table, _ = flip_together(logistic(noise.exogeneity), table, members, log_ratio, problem.schedule)

    drawn, margins = table.draw(), (0, len(layout.columns) - size)
    updated = parameters.replace(
        coef=put(parameters.coef, outcome, jnp.pad(drawn[:size], margins)),
        included=put(parameters.included, outcome, jnp.pad(table.included[:size], margins)),
        covariance=covariance.with_endogeneity(put(covariance.endogeneity, outcome, drawn[size : size + r])),
    )
    return updated, probabilities[:size]


def _regression(outcome: Int[Array, ""], parameters: Parameters, problem: Problem) -> Regression:
    evidence, covariance, layout = problem.evidence, parameters.covariance, problem.model.layout
    columns, phi, r, size = evidence.columns, covariance.endogeneity, layout.endogenous, len(layout.outcome_terms)
    errors = put(columns.errors(parameters.coef), outcome, take(columns.responses.T, outcome))
    stages, loading = errors[layout.outcomes :], (positions(len(errors)) == outcome).astype(phi.dtype)[None]
    pull = evidence.weigh(loading, evidence.residuals(errors, put(phi, outcome, jnp.zeros_like(phi[0]))), covariance)
    weighed = jnp.vstack([pull, evidence.weigh_as_outcome(stages, covariance, outcome)])
    cross, inner = (weighed @ columns.design)[:, :size], weighed @ stages.T

    prior, prior_linear = problem.endogeneity_prior(parameters).normal(parameters.endogeneity_factor, phi, outcome)
    gram, own = evidence.gram(loading, [slice(size)], covariance), diagonal(prior)
    slab = problem.coefficient_prior(parameters).of_outcome(outcome, slice(size))
    return Regression(
        precision=jnp.block([[gram, cross[1:].T], [cross[1:], inner[1:] + prior - jnp.diag(own)]]),
        linear=jnp.append(cross[0], inner[0] + prior_linear),
        ridge=jnp.append(take(problem.model.slab.ridge, outcome)[:size], own),
        slab=None if slab is None else jnp.pad(slab, (0, r)),
        least_pivot=problem.model.slab.least_pivot,
    )
