"""A Gibbs update of each outcome equation together with its endogeneity φ.

Given the first stages, y = X β + W γ + η φ + ν is one regression in which the errors η are further columns. Drawing β
and φ at once removes their strong dependence from the chain. If each variable may be exogenous on its own, the further
columns are η Σ₂₂⁻¹ instead. Their coefficients are the covariances ψ = Σ₂₂ φ, and so each can come and go like a term.

Target: the posterior of (L, β, γ, φ) for one outcome, given ξ, Σ₂₂ and the other equations.
Proposal: the moves of `flips.py` on L, with β, γ and φ integrated out, and then an exact normal draw of those.
Acceptance: as those moves state it, and 1 for the draw.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ivbma_jax.equations.parameters import Parameters
from ivbma_jax.numerics.linalg import diagonal, log_determinant
from ivbma_jax.numerics.variates import Uniform, logistic
from ivbma_jax.numerics.xla.assembly import block_diagonal, bordered, enlarged
from ivbma_jax.numerics.xla.indexing import positions, put, take
from ivbma_jax.numerics.xla.products import dot
from ivbma_jax.sampler.moves.direct_effects.from_table import learn_direct_effects
from ivbma_jax.sampler.moves.direct_effects.walk import WalkNoise
from ivbma_jax.sampler.moves.flips import FlipNoise, FlipReport, flip_together, update_model
from ivbma_jax.sampler.moves.rules import outcome_rules
from ivbma_jax.sampler.problem import Problem
from ivbma_jax.sampler.table.table import Regression, Table
from ivbma_jax.sampler.table.view import Mask, View


class OutcomeNoise(NamedTuple):
    """For each outcome, the random numbers of its model's moves, and uniforms for the flips of exogeneity."""

    flips: FlipNoise
    exogeneity: Any
    direct_effects: WalkNoise | None

    @classmethod
    def request(cls, problem: Problem) -> "OutcomeNoise":
        """Request them for every outcome."""
        layout = problem.model.layout
        terms = len(layout.outcome_terms) + layout.endogenous
        variables = () if problem.model.error_prior.variable_log_odds is None else (layout.endogenous,)
        flips, exogeneity = FlipNoise.request(problem, layout.outcomes, terms), Uniform(layout.outcomes, *variables)
        return cls(flips, exogeneity, WalkNoise.request(problem, layout.outcomes))


def update_outcomes_and_endogeneity(
    noise: OutcomeNoise, parameters: Parameters, problem: Problem
) -> tuple[Parameters, FlipReport]:
    """Draw L, and then ρ and φ, for each outcome in turn."""

    def update(parameters: Parameters, inputs: tuple[OutcomeNoise, Array]) -> tuple[Parameters, FlipReport]:
        return _update_outcome(*inputs, parameters, problem)

    return lax.scan(update, parameters, (noise, positions(problem.model.layout.outcomes)))


def _update_outcome(
    noise: OutcomeNoise, outcome: Int[Array, ""], parameters: Parameters, problem: Problem
) -> tuple[Parameters, FlipReport]:
    """Update one outcome's mask, and then draw its coefficients and its φ."""
    layout, prior, covariance = problem.model.layout, problem.model.error_prior, parameters.covariance
    r, size = layout.endogenous, len(layout.outcome_terms)
    included = jnp.append(take(parameters.included, outcome)[:size], ~prior.exogenous(parameters))
    rules = outcome_rules(outcome, parameters.included, problem, len(noise.flips.coef))
    regression = _regression(outcome, parameters.replace(direct_effects=None), problem)
    regression, included, parameters, of_walk = learn_direct_effects(
        noise.direct_effects, regression, included, outcome, parameters, rules, problem
    )
    table, report = update_model(noise.flips, regression, included, rules, problem)
    if prior.exogeneity_log_odds is not None and layout.outcomes == 1:  # several outcomes must all flip at once
        table = _flip_exogeneity(noise.exogeneity, table, prior.holds_at_zero(covariance), problem)
    if prior.variable_log_odds is not None:
        table = _scan_exogeneity(noise.exogeneity, table, prior.variable_log_odds, problem)

    drawn, margins = table.draw(), (0, len(layout.columns) - size)
    endogeneity = drawn[size : size + r]
    if parameters.exogenous is not None:
        endogeneity = dot(endogeneity, covariance.first_stage_precision)
        parameters = parameters.replace(exogenous=~table.included[size : size + r])
    updated = parameters.replace(
        coef=put(parameters.coef, outcome, jnp.pad(drawn[:size], margins)),
        included=put(parameters.included, outcome, jnp.pad(table.included[:size], margins)),
        covariance=covariance.with_endogeneity(put(covariance.endogeneity, outcome, endogeneity)),
    )
    return updated, FlipReport(report.probabilities[:size], of_walk)


def _flip_exogeneity(uniform: Float[Array, ""], table: Table, is_exogenous: Bool[Array, ""], problem: Problem) -> Table:
    """Choose by Gibbs between φ = 0 and φ free: between leaving the columns η out, and taking them all in.

    Target: the posterior of exogeneity given L, with the coefficients and φ integrated out.
    Proposal: the other state.
    Acceptance: ρ / (1 + ρ), where ρ is the Bayes factor times the prior odds.
    """
    layout, prior = problem.model.layout, problem.model.error_prior
    r, size, scale = layout.endogenous, len(layout.outcome_terms), prior.first_stage_scale
    assert prior.exogeneity_log_odds is not None
    # The table takes only the diagonal of φ's prior precision for the prior's, so it misses this part of the constant.
    log_constant = (log_determinant(scale) - jnp.log(diagonal(scale)).sum()) / 2
    log_prior_ratio = jnp.where(is_exogenous, 1, -1) * (log_constant - prior.exogeneity_log_odds)
    members = jnp.pad(jnp.ones(r, bool), (size, len(table.included) - size - r))
    return flip_together(logistic(uniform), table, members, log_prior_ratio, problem.schedule)[0]


def _scan_exogeneity(
    uniform: Float[Array, " endogenous"], table: Table, log_odds: Float[Array, " endogenous"], problem: Problem
) -> Table:
    """Choose by Gibbs, for each variable in turn, between ψ_j = 0 and ψ_j free.

    Target: the posterior of its exogeneity given L and the others', with the coefficients and ψ integrated out.
    Proposal: the other state.
    Acceptance: ρ / (1 + ρ), where ρ is the Bayes factor times the prior odds.
    """
    size = len(problem.model.layout.outcome_terms)
    margins = (size, len(table.included) - size - len(uniform))
    is_covariance = jnp.pad(jnp.ones(len(uniform), bool), margins)
    least_log_bayes_factors = jnp.pad(logistic(uniform) + log_odds, margins)

    def should_flip(view: View) -> Mask:
        is_endogenous = view.log_bayes_factors() >= view.at(least_log_bayes_factors)
        return view.at(is_covariance) & (is_endogenous != view.readings.included)

    return problem.schedule.visit(table, should_flip)


def _regression(outcome: Int[Array, ""], parameters: Parameters, problem: Problem) -> Regression:
    """Set up the regression of one outcome on its terms and then on the first stages' errors η, or on η Σ₂₂⁻¹."""
    statistics, covariance, layout = problem.statistics, parameters.covariance, problem.model.layout
    columns, phi, size = statistics.columns, covariance.endogeneity, len(layout.outcome_terms)

    # The errors with this outcome's coefficients and its φ at zero.
    errors = put(columns.errors(parameters.coef), outcome, take(columns.responses.T, outcome))
    residuals = statistics.residuals(errors, put(phi, outcome, jnp.zeros_like(phi[0])))
    eta, by_variable = errors[layout.outcomes :], parameters.exogenous is not None
    if by_variable:
        eta = dot(covariance.first_stage_precision, eta)
    loading = (positions(len(errors)) == outcome).astype(phi.dtype)[None]

    # The first row is the response's, and the others are those of η. Each is multiplied by the precision of ν.
    weighted = jnp.vstack(
        [statistics.weigh(loading, residuals, covariance), statistics.weigh_as_outcome(eta, covariance, outcome)]
    )
    with_terms, with_eta = (weighted @ columns.design)[:, :size], weighted @ eta.T

    phi_prior = problem.endogeneity_prior(parameters)
    phi_precision, phi_linear = phi_prior.normal(parameters.endogeneity_factor, phi, outcome)
    gram = statistics.gram(loading, [slice(size)], covariance)
    slab = problem.coefficient_prior(parameters).of_outcome(outcome, slice(size))
    if by_variable:  # the Bayes factors then need ψ's prior given any others, which the slab's table supplies
        psi_precision = dot(covariance.first_stage_precision, phi_precision, covariance.first_stage_precision)
        slab = block_diagonal([jnp.zeros_like(gram) if slab is None else slab, psi_precision])
        phi_ridge, corner = jnp.zeros_like(phi_linear), with_eta[1:]
    else:
        slab = None if slab is None else enlarged(slab, layout.endogenous)
        phi_ridge = diagonal(phi_precision)
        corner = with_eta[1:] + phi_precision - jnp.diag(phi_ridge)
    ridge, linear = take(problem.model.slab.ridge, outcome)[:size], with_terms[0]
    if (stated := problem.model.slab.stated) is not None:
        linear += ridge * take(stated.mean, outcome)[:size]
    return Regression(
        precision=bordered(gram, with_terms[1:], corner),
        linear=jnp.append(linear, with_eta[0] + phi_linear),
        ridge=jnp.append(ridge, phi_ridge),
        slab=slab,
        least_pivot=problem.model.slab.least_pivot,
    )
