"""The updates of the equations, for summary statistics of independent variants.

Variant i has the estimates x_ij ~ N(d_i δ_ij, 1 / w_ij) and y_i ~ N(d_i (Σ_j β_j δ_ij + α_i), 1 / w_i0), where d is the
diagonal of the design. Given the effects β the variants are independent, so no move needs a table as wide as they are.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ivbma_jax.equations.parameters import Parameters
from ivbma_jax.likelihood.layers.overlapping_samples import OverlappingSamples
from ivbma_jax.likelihood.layers.separate_samples import SeparateSamples, Variants
from ivbma_jax.numerics.linalg import inverse, log_determinant, on_columns
from ivbma_jax.numerics.variates import Normal, quick_log
from ivbma_jax.numerics.xla.indexing import positions, put, take
from ivbma_jax.numerics.xla.products import dot
from ivbma_jax.sampler.acceptance import Acceptances
from ivbma_jax.sampler.moves.direct_effects.walk import Estimates, WalkNoise, walk
from ivbma_jax.sampler.moves.flips import FlipNoise, FlipReport, update_model
from ivbma_jax.sampler.moves.rules import Rules, first_stage_rules, outcome_rules
from ivbma_jax.sampler.problem import Problem
from ivbma_jax.sampler.table.readings import Margin, Readings
from ivbma_jax.sampler.table.table import Regression
from ivbma_jax.sampler.table.view import Mask, View
from ivbma_jax.sampler.variants.correlated import CompleteAssociations
from ivbma_jax.sampler.variants.prior import Arrowhead, first_stage_precisions, outcome_precision
from ivbma_jax.sampler.variants.scan import ScanNoise, scan_terms

Vector = Float[Array, " variants"]
Square = Float[Array, "exposures exposures"]
# The coefficients, the masks, the outcome's residuals and, if their correlation is learnt, all the associations.
_Current = tuple[Array, Array, Vector, CompleteAssociations | None]


class VariantNoise(NamedTuple):
    """The random numbers of the scans, and normals for the variants' coefficients.

    Attributes:
        effects: serves β's table.
        correlated: normals for the excluded associations and for the common parts, if their correlation is learnt.
    """

    first_stages: tuple[ScanNoise, Any]
    direct_effects: tuple[ScanNoise, Any]
    effects: FlipNoise
    correlated: Any

    @classmethod
    def request(cls, parameters: Parameters, problem: Problem) -> "VariantNoise":
        """Request them for every equation."""
        layout = problem.model.layout
        r, variants, terms = layout.endogenous, len(layout.first_stage_terms), len(layout.outcome_terms)
        first_stages = ScanNoise.request(variants, r), Normal(r, variants)
        direct_effects = ScanNoise.request(terms), Normal(terms - r)
        correlated = None if parameters.instrument_correlation is None else Normal(2, r, variants)
        return cls(first_stages, direct_effects, FlipNoise.request(problem, 1, r), correlated)


def update_associations(noise: VariantNoise, parameters: Parameters, problem: Problem) -> tuple[Parameters, FlipReport]:
    """Update each exposure's mask by `scan_terms`, and then draw its true associations δ from their normals."""
    model, variants = problem.model, _variants(parameters, problem)
    r, design, outcome_weights = model.layout.endogenous, variants.design, variants.precision[0]
    complete = None
    if noise.correlated is not None:
        complete = CompleteAssociations.impute(noise.correlated[0], parameters, model.slab)

    def prior_of(exposure: Int[Array, ""], complete: CompleteAssociations | None) -> tuple[Vector, Vector]:
        if complete is None:
            return take(first_stage_precisions(problem.coefficient_prior(parameters)), exposure)[r:], 0 * design
        precision, linear = complete.prior(exposure)
        return precision + take(model.slab.ridge[1:, r:], exposure), linear  # the ridge is that of the padding

    def update(current: _Current, inputs: tuple) -> tuple[_Current, FlipReport]:
        coef, included, residuals, complete = current
        exposure, effect, response, weights, (scan_noise, normal) = inputs
        equation, (prior_precision, prior_linear) = 1 + exposure, prior_of(exposure, complete)
        residuals += design * effect * take(coef, equation)[r:]  # the outcome's, but for this exposure's part
        if isinstance(problem.statistics, OverlappingSamples):
            precision, linear = problem.statistics.of_associations(equation, coef)
        else:
            precision = design**2 * (weights + effect**2 * outcome_weights)
            linear = design * (weights * response + effect * outcome_weights * residuals)
        precision, linear = precision + prior_precision, linear + prior_linear

        mask, rules = take(included, equation)[r:], first_stage_rules(equation, included, problem, len(design))
        view = functools.partial(_view, precision, linear, prior_precision, prior_linear)
        acceptances = {}
        if model.space.has_moves:
            mask, acceptances["variant_scan"] = scan_terms(scan_noise, view(mask).log_bayes_factors(), mask, rules)
        drawn = _draw(normal, precision, linear, mask)
        coef, included = put(coef, equation, jnp.pad(drawn, (r, 0))), put(included, equation, jnp.pad(mask, (r, 0)))
        report = FlipReport(jax.nn.sigmoid(rules.log_odds(view(mask))), acceptances)
        if complete is not None:  # an excluded variant's normal is still unused
            complete = complete.with_exposure(exposure, drawn, mask, normal)
        return (coef, included, residuals - design * effect * drawn, complete), report

    start = (parameters.coef, parameters.included, variants.residuals(parameters.coef), complete)
    inputs = (positions(r), parameters.coef[0, :r], variants.responses[1:], variants.precision[1:], noise.first_stages)
    (coef, included, _, complete), report = lax.scan(update, start, inputs)
    if complete is not None:
        parameters = parameters.replace(instrument_correlation=complete.with_common_parts(noise.correlated[1]))
    return parameters.replace(coef=coef, included=included), report


def update_effects(noise: VariantNoise, parameters: Parameters, problem: Problem) -> tuple[Parameters, FlipReport]:
    """Update the outcome equation given the true associations.

    First `scan_terms` updates which variants have a direct effect α, given β. Then, with α integrated out, the moves
    of `flips.py` update which exposures have an effect, and β is drawn. Last, α is drawn given β.
    """
    layout, coefficient_prior = problem.model.layout, problem.coefficient_prior(parameters)
    r, size = layout.endogenous, len(layout.outcome_terms)
    prior = outcome_precision(coefficient_prior, r, size)
    posterior, linear = _outcome_regression(prior, parameters, problem)
    prior_linear = jnp.zeros_like(linear)
    if coefficient_prior.direct is not None and coefficient_prior.linear is not None:
        prior_linear = coefficient_prior.linear[0]
        linear += prior_linear

    rules, mask = outcome_rules(jnp.int32(0), parameters.included, problem, size), parameters.included[0, :size]
    report = FlipReport(mask.astype(linear.dtype), {})
    if layout.doubtful and problem.model.space.has_moves:
        linear_given_effects = linear[r:] - parameters.coef[0, :r] @ posterior.border
        linears = linear_given_effects, prior_linear[r:]
        mask, report = _scan_direct_effects(noise, posterior.diagonal, linears, prior, mask, rules)

    invalid = mask[r:]
    reduced_linear = linear[:r] - posterior.border @ jnp.where(invalid, linear[r:] / posterior.diagonal, 0)
    reduced_prior = prior.of_effects(invalid)
    regression = Regression(
        posterior.of_effects(invalid) - reduced_prior, reduced_linear, 0 * linear[:r], reduced_prior
    )
    effect_noise = jax.tree.map(lambda stacked: stacked[0], noise.effects)
    effect_rules = _rules_of_effects(rules, mask, r, len(effect_noise.coef))
    table, of_effects = update_model(effect_noise, regression, mask[:r], effect_rules, problem)
    effects = table.draw()[:r]
    direct = _draw(noise.direct_effects[1], posterior.diagonal, linear[r:] - effects @ posterior.border, invalid)

    margins = (0, len(layout.columns) - size)
    updated = parameters.replace(
        coef=put(parameters.coef, 0, jnp.pad(jnp.append(effects, direct), margins)),
        included=put(parameters.included, 0, jnp.pad(jnp.append(table.included[:r], invalid), margins)),
        covariance=parameters.covariance.with_endogeneity(-effects[None]),
    )
    probabilities = jnp.append(of_effects.probabilities[:r], report.probabilities[r:])
    return updated, report._replace(probabilities=probabilities[None])


def learn_pleiotropy(
    noise: WalkNoise | None, parameters: Parameters, problem: Problem
) -> tuple[Parameters, Acceptances]:
    """Make the walk of `walk.py` given the true associations. `update_effects` must follow, to draw α afresh."""
    learnt = problem.model.slab.direct_effects
    if noise is None or learnt is None or parameters.direct_effects is None:
        return parameters, {}
    r, size = problem.model.layout.endogenous, len(learnt.columns)
    prior = outcome_precision(problem.coefficient_prior(parameters)._replace(direct=None), r, size)
    posterior, linear = _outcome_regression(prior, parameters, problem)

    # Direct effects that have another prior are integrated out.
    others, effects = (parameters.included[0] & ~learnt.columns)[r:], parameters.coef[0, :r]
    direct_linear = linear[r:] - effects @ posterior.border
    score = linear[:r] - effects @ posterior.head
    score -= posterior.border @ jnp.where(others, direct_linear / posterior.diagonal, 0)
    precision, direct_linear = (jnp.pad(each, (r, 0)) for each in (posterior.diagonal, direct_linear))
    border = jnp.pad(posterior.border, ((0, 0), (r, 0)))
    estimates = Estimates(posterior.of_effects(others), score, border, precision, direct_linear)
    rules = outcome_rules(jnp.int32(0), parameters.included, problem, size)
    return walk(noise, estimates, 0, parameters, rules, problem)


def _outcome_regression(
    prior: Arrowhead, parameters: Parameters, problem: Problem
) -> tuple[Arrowhead, Float[Array, " terms"]]:
    """Return the posterior precision of (β, α) given the true associations, and their linear term."""
    layout, variants = problem.model.layout, _variants(parameters, problem)
    r, size = layout.endogenous, len(layout.outcome_terms)
    doubtful = slice(size - r)  # all the variants, or none
    design, weights, response = variants.design, variants.precision[0], variants.responses[0]
    fitted = design[None] * parameters.coef[1:, r:]
    posterior = Arrowhead(
        prior.head + dot(fitted * weights[None], fitted.T),
        prior.border + (fitted * (weights * design)[None])[:, doubtful],
        prior.diagonal + (weights * design**2)[doubtful],
    )
    linear = jnp.append(fitted @ (weights * response), (weights * design * response)[doubtful])
    if (stated := problem.model.slab.stated) is not None:
        linear += (problem.model.slab.ridge * stated.mean)[0, :size]
    return posterior, linear


def _scan_direct_effects(
    noise: VariantNoise, precision: Vector, linears: tuple[Vector, Vector], prior: Arrowhead, mask: Mask, rules: Rules
) -> tuple[Mask, FlipReport]:
    """Update the variants' part of the outcome's mask, given β. `linears` are the posterior's and the prior's.

    The prior's determinant is the product of its diagonal over the included variants, and of the determinant of
    `of_effects`. The second depends on all the variants at once, so it is the scan's remainder.
    """
    r = len(prior.head)
    is_variant = positions(len(mask)) >= r
    rules = rules._replace(choices=dataclasses.replace(rules.choices, free=rules.choices.free & is_variant))
    precision, prior_precision = (jnp.pad(each, (r, 0), constant_values=1) for each in (precision, prior.diagonal))
    linear, prior_linear = (jnp.pad(each, (r, 0)) for each in linears)
    view = functools.partial(_view, precision, linear, prior_precision, prior_linear)

    def of_effects(mask: Mask) -> Square:
        return on_columns(prior.of_effects(mask[r:]), mask[:r])

    log_bayes_factors = view(mask).log_bayes_factors()
    mask, acceptance = scan_terms(
        noise.direct_effects[0], log_bayes_factors, mask, rules, lambda mask: log_determinant(of_effects(mask)) / 2
    )

    # What one flip would do to the remainder, by the matrix determinant lemma.
    border = jnp.where(mask[:r, None], prior.border, 0)
    leverage = (dot(inverse(of_effects(mask)), border) * border).sum(0) / prior.diagonal
    change = jnp.where(mask[r:], -jnp.log1p(leverage), jnp.log1p(-leverage.clip(max=1 - 1e-6))) / 2
    probabilities = jax.nn.sigmoid(rules.log_odds(view(mask)) + jnp.pad(change, (r, 0)))
    return mask, FlipReport(probabilities, {"variant_scan": acceptance})


def _rules_of_effects(rules: Rules, mask: Mask, exposures: int, width: int) -> Rules:
    """Restrict the outcome's prior to the exposures, for a table of this width. They cannot affect identification."""
    choices = rules.choices.window(0, exposures, width - exposures)
    if rules.choices.size_weight is None or rules.choices.sized is None:
        return Rules(choices, None)
    variants_in: Int[Array, ""] = (mask & rules.choices.sized)[exposures:].sum(dtype=jnp.int32)
    weights = jnp.pad(rules.choices.size_weight, (0, exposures + 2), constant_values=-jnp.inf)
    size_weight = lax.dynamic_slice_in_dim(weights, variants_in, exposures + 2)
    return Rules(dataclasses.replace(choices, size_weight=size_weight), None)


def _view(precision: Vector, linear: Vector, prior_precision: Vector, prior_linear: Vector, included: Mask) -> View:
    """Read independent coefficients as a sweep table would, for which each one's model makes no difference."""
    ones = jnp.ones_like(precision)
    margins = Margin(ones, linear * lax.rsqrt(precision)), Margin(ones, prior_linear * lax.rsqrt(prior_precision))
    return View(Readings(margins, quick_log(prior_precision / precision), included, 0 * ones, 0.0), included, None)


def _draw(normal: Vector, precision: Vector, linear: Vector, included: Mask) -> Vector:
    """Draw independent coefficients from their posterior."""
    return jnp.where(included, linear / precision + normal * lax.rsqrt(precision), 0)


def _variants(parameters: Parameters, problem: Problem) -> Variants:
    """Return the estimates, with the outcome's given the exposures' errors and the current overdispersion."""
    statistics = problem.statistics
    assert isinstance(statistics, SeparateSamples)
    variants = statistics.variants_given(parameters.coef)
    return variants._replace(precision=variants.precision * statistics.weights[:, None])
