"""A joint update of an effect β and its endogeneity φ, where the first stage is latent.

The latent errors η pin φ as if they had been seen. But the data show only their expectations h, which a weak
instrument barely tells apart from the outcome's regressors D. So β and φ can move far together, if the latent values
go along.

Target: the joint posterior of the outcome's coefficients, its row of Σ, and both equations' latent values.
Proposal: add a normal step δ to φ, and -δc to the outcome's coefficients, where c is the regression of h on D. ξ
    changes to keep the outcome's variance. Each row's two latent values keep their quantiles: the first stage's in its
    distribution given both observations, and then the outcome's given that.
Acceptance: the ratio of the priors, times for each row the ratio of the joint densities and the Jacobian of those two
    maps. The step's sd is the same at both ends, so the proposal densities cancel.
"""

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ivbma_jax.equations.covariance import Covariance
from ivbma_jax.likelihood.families.family import Family
from ivbma_jax.likelihood.families.sampling import Column, ConditionalNormal, FamilyParameters
from ivbma_jax.model.density import log_prior_given_model
from ivbma_jax.model.model import Model
from ivbma_jax.model.state import Acceptance
from ivbma_jax.model.working import Working
from ivbma_jax.numerics.linalg import diagonal
from ivbma_jax.numerics.variates import Normal, Uniform, draw
from ivbma_jax.numerics.xla.barriers import fusion_barrier
from ivbma_jax.numerics.xla.indexing import positions, take
from ivbma_jax.numerics.xla.rowwise import inner
from ivbma_jax.sampler.acceptance import Acceptances
from ivbma_jax.sampler.table.schedule import Mask, Schedule
from ivbma_jax.sampler.table.table import Regression

_STRIDES = 1.2, 4.0  # the range of a step's sd, in standard errors that a Gaussian outcome would give φ
_LEAST_INFORMATION = 40.0  # about the errors' correlation, so that no step is longer than it can be


class _Equation(NamedTuple):
    """One equation's family, asked in working units."""

    family: Family
    equation: Int[Array, ""]
    observed: Column
    centre: Column
    spread: Float[Array, ""]
    family_parameters: FamilyParameters

    @classmethod
    def among(cls, equations: list[int], uniform: Float[Array, ""], working: Working, model: Model) -> "_Equation":
        """One at random of some equations that have the same family."""
        units, responses, place = model.units, working.observations.responses, (uniform * len(equations)).astype(int)

        def parts(j: int) -> tuple:
            centre = units.response_centre[j] + model.offset(j, responses)
            return jnp.int32(j), model.observed[j], centre, units.response_spread[j], working.family_parameters[j]

        def pick(*leaves: Array) -> Array:
            return take(jnp.stack(jnp.broadcast_arrays(*leaves)), place) if len(leaves) > 1 else leaves[0]

        return cls(model.likelihood.responses[equations[0]], *jax.tree.map(pick, *map(parts, equations)))

    def moments(self, normal: ConditionalNormal) -> tuple[Column, Column]:
        mean, variance = self.family.moments(self.observed, self._seen(normal), self.family_parameters)
        return fusion_barrier((mean - self.centre) / self.spread), fusion_barrier(variance / self.spread**2)

    def transport(self, latent: Column, old: ConditionalNormal, new: ConditionalNormal) -> tuple[Column, Column]:
        seen = self.centre + self.spread * latent
        moved, log_ratio = self.family.transport(
            self.observed, seen, self._seen(old), self._seen(new), self.family_parameters
        )
        return fusion_barrier(latent + (moved - seen) / self.spread), log_ratio

    def _seen(self, normal: ConditionalNormal) -> ConditionalNormal:
        return ConditionalNormal(fusion_barrier(self.centre + self.spread * normal.mean), self.spread * normal.sd)


class _OutcomeGivenStage(NamedTuple):
    """The outcome's latent value given the first stage's. The variance is for a row of weight 1."""

    intercept: Column
    slope: Float[Array, ""]
    variance: Float[Array, ""]

    def given(self, latent: Column, weights: Column) -> ConditionalNormal:
        return ConditionalNormal(self.intercept + self.slope * latent, jnp.sqrt(self.variance / weights))

    def tilt(
        self, stage: ConditionalNormal, expected: Column, unknown: Column, outcome: _Equation, weights: Column
    ) -> ConditionalNormal:
        """The first stage's normal, times a normal stand-in for the outcome's likelihood (expectation propagation)."""
        mean, passed_on = self.intercept + self.slope * expected, self.slope**2 * unknown
        variance = self.variance / weights + passed_on
        seen, left = outcome.moments(ConditionalNormal(mean, jnp.sqrt(variance)))
        learnt = (1 - left / variance).clip(0, 1)
        gain = fusion_barrier(self.slope / (variance - learnt * passed_on))
        precision = stage.sd**-2 + gain * self.slope * learnt
        score = gain * (seen - mean + self.slope * learnt * (expected - stage.mean))
        return ConditionalNormal(fusion_barrier(stage.mean + score / precision), 1 / jnp.sqrt(precision))


def update_effects_with_endogeneity(
    key: PRNGKeyArray, working: Working, model: Model, schedule: Schedule
) -> tuple[Working, Acceptances]:
    """Make the update once for each pair of families, on a random latent first stage and outcome that have them."""
    if working.observations.precisions is not None:  # a mixture has no one φ to move
        return working, {}
    m, latent = model.layout.outcomes, model.likelihood.is_latent.nonzero()[0].tolist()
    pairs = itertools.product(_by_family((j for j in latent if j >= m), model), _by_family(range(m), model))
    counts = []
    for place, (stages, outcomes) in enumerate(pairs):
        picks, normal, uniform = draw(jax.random.fold_in(key, place), (Uniform(2), Normal(), Uniform(2)), model.dtype)
        stage = _Equation.among(stages, picks[0], working, model)
        outcome = _Equation.among(outcomes, picks[1], working, model)
        working, accepted = _update_pair(normal, uniform, stage, outcome, working, model, schedule)
        counts.append(Acceptance.of(accepted))
    return working, {"joint_update": Acceptance.total(counts)}


def _by_family(equations: Iterable[int], model: Model) -> list[list[int]]:
    found: dict[Family, list[int]] = {}
    for equation in equations:
        found.setdefault(model.likelihood.responses[equation], []).append(equation)
    return list(found.values())


def _update_pair(
    normal: Array,
    uniform: Array,
    stage: _Equation,
    outcome: _Equation,
    working: Working,
    model: Model,
    schedule: Schedule,
) -> tuple[Working, Bool[Array, ""]]:
    """The update for one first stage and one outcome, and whether it was accepted."""
    observations, parameters = working.observations, working.parameters
    errors, weights = observations.deviations(parameters.coef), observations.row_weights
    x, y = (take(observations.responses, side.equation) for side in (stage, outcome))
    variance, prior_mean, line = _given_the_rest(stage.equation, outcome.equation, x, y, errors, parameters.covariance)
    prior = ConditionalNormal(prior_mean, jnp.sqrt(variance / weights))
    expected, unknown = stage.moments(prior)

    fit = x - take(errors, stage.equation)
    # The utilities of a choice must keep the shape of their covariance.
    is_free = not (outcome.family.is_choice and model.error_prior.outcome_shape.choices)
    is_stage, is_outcome = (positions(len(errors)) == side.equation for side in (stage, outcome))
    usable = ~is_stage & ~is_outcome & (is_free | (positions(len(errors)) >= model.layout.outcomes))
    coef, slopes, explained = _explain(expected - fit, errors, usable, outcome.equation, working, model, schedule)
    hidden_variance = (weights * unknown).mean() * is_free
    information = (weights * (expected - fit - explained) ** 2).sum() + _LEAST_INFORMATION * variance
    stride = _STRIDES[0] * (_STRIDES[1] / _STRIDES[0]) ** uniform[0]
    step = normal * stride * jnp.sqrt((line.variance + line.slope**2 * hidden_variance) / information)
    variance_change = -hidden_variance * step * (2 * line.slope + step)
    allowed = (line.variance + variance_change > 0) & ~model.error_prior.holds_at_zero(parameters.covariance)
    step, variance_change = jnp.where(allowed, step, 0), jnp.where(allowed, variance_change, 0)
    new_line = _OutcomeGivenStage(
        fusion_barrier(line.intercept - step * (fit + explained)), line.slope + step, line.variance + variance_change
    )

    here, there = (each.tilt(prior, expected, unknown, outcome, weights) for each in (line, new_line))
    new_x, stage_gains = stage.transport(x, here, there)
    new_y, outcome_gains = outcome.transport(y, line.given(x, weights), new_line.given(new_x, weights))
    gains = stage_gains + outcome_gains + prior.log_ratio(x, prior, new_x) - here.log_ratio(x, there, new_x)
    moved = parameters.replace(
        coef=parameters.coef - jnp.outer(is_outcome, step * coef),
        covariance=parameters.covariance.sheared(outcome.equation, step * (is_stage - slopes), variance_change),
    )
    log_ratio = gains.sum() + log_prior_given_model(moved, model) - log_prior_given_model(parameters, model)

    accepted = allowed & (jnp.log(uniform[1]) < log_ratio)
    responses = [
        jnp.where(accepted & takes_x, new_x, jnp.where(accepted & takes_y, new_y, old))
        for takes_x, takes_y, old in zip(is_stage, is_outcome, observations.responses, strict=True)
    ]
    updated = working._replace(
        observations=observations.replace(responses=jnp.stack(responses)),
        parameters=jax.tree.map(lambda new, old: jnp.where(accepted, new, old), moved, parameters),
    )
    return updated, accepted


def _given_the_rest(
    stage: Any, outcome: Any, x: Column, y: Column, errors: Float[Array, "equations rows"], covariance: Covariance
) -> tuple[Float[Array, ""], Column, _OutcomeGivenStage]:
    """Given the other equations' errors: the first stage's variance and mean, and the outcome's line."""
    precision = covariance.precision()
    own = take(precision, outcome)
    regression = own / take(own, outcome)
    without = take(precision, stage) - take(own, stage) * regression
    variance, slope = 1 / take(without, stage), -take(regression, stage)
    line = _OutcomeGivenStage(fusion_barrier(y - inner(regression, errors) - slope * x), slope, 1 / take(own, outcome))
    return variance, fusion_barrier(x - inner(without * variance, errors)), line


def _explain(
    expected: Column, errors: Array, usable: Mask, outcome: Any, working: Working, model: Model, schedule: Schedule
) -> tuple[Float[Array, " columns"], Float[Array, " equations"], Column]:
    """Regress h on the outcome's regressors and on the usable errors: the coefficients of each, and the fit."""
    columns, others = len(model.layout.columns), errors if len(errors) > 2 else errors[:0]
    plain = working.observations.replace(gram=model.columns.gram)
    products = plain.products(jnp.vstack([others, expected[None]]), jnp.ones(1, model.dtype))
    used = jnp.append(take(working.parameters.included, outcome), usable[: len(others)])
    ridge = 1 + diagonal(products)[:-1] * float(np.finfo(model.dtype).eps) ** 0.6
    coef = schedule.table(Regression(products[:-1, :-1], products[-1, :-1], ridge), used, 0 * ridge).draw()
    coef, slopes = coef[:columns], jnp.pad(coef[columns:], (0, len(errors) - len(others)))
    return coef, slopes, fusion_barrier(plain.design @ coef + inner(slopes, errors))
