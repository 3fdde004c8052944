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
from ivbma_jax.likelihood.families.base.family import Family
from ivbma_jax.likelihood.families.base.sampling import Column, ConditionalNormal, FamilyParameters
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

_STEP_SIZES = 1.2, 4.0  # the range of a step's sd, in standard errors that a Gaussian outcome would give φ
_LEAST_INFORMATION = 40.0  # about the errors' correlation, so that no step is longer than it can be


class _Equation(NamedTuple):
    """One equation's family and observed values, with the family's methods in standardised units.

    Attributes:
        equation: its position among the equations.
        centre: with `spread`, takes a standardised latent value to the family's units.
    """

    family: Family
    equation: Int[Array, ""]
    observed: Column
    centre: Column
    spread: Float[Array, ""]
    family_parameters: FamilyParameters

    @classmethod
    def among(cls, equations: list[int], uniform: Float[Array, ""], working: Working, model: Model) -> "_Equation":
        """Pick at random one of some equations that have the same family."""
        units, responses = model.units, working.observations.responses
        place = (uniform * len(equations)).astype(int)

        def parts(j: int) -> tuple:
            centre = units.response_centre[j] + model.offset(j, responses)
            return jnp.int32(j), model.observed[j], centre, units.response_spread[j], working.family_parameters[j]

        def pick(*leaves: Array) -> Array:
            return take(jnp.stack(jnp.broadcast_arrays(*leaves)), place) if len(leaves) > 1 else leaves[0]

        return cls(model.likelihood.responses[equations[0]], *jax.tree.map(pick, *map(parts, equations)))

    def moments(self, normal: ConditionalNormal) -> tuple[Column, Column]:
        """Approximate the latent values' mean and variance, given this normal and the observed values."""
        mean, variance = self.family.moments(self.observed, self._in_family_units(normal), self.family_parameters)
        return fusion_barrier((mean - self.centre) / self.spread), fusion_barrier(variance / self.spread**2)

    def transport(self, latent: Column, old: ConditionalNormal, new: ConditionalNormal) -> tuple[Column, Column]:
        """Map the latent values from one normal to another, and return them with each row's log ratio."""
        values = self.centre + self.spread * latent
        old, new = self._in_family_units(old), self._in_family_units(new)
        moved, log_ratio = self.family.transport(self.observed, values, old, new, self.family_parameters)
        return fusion_barrier(latent + (moved - values) / self.spread), log_ratio

    def _in_family_units(self, normal: ConditionalNormal) -> ConditionalNormal:
        return ConditionalNormal(fusion_barrier(self.centre + self.spread * normal.mean), self.spread * normal.sd)


class _OutcomeGivenStage(NamedTuple):
    """The regression of the outcome's latent value on the first stage's. The variance is for a row of weight 1."""

    intercept: Column
    slope: Float[Array, ""]
    variance: Float[Array, ""]

    def given(self, latent: Column, weights: Column) -> ConditionalNormal:
        """Return the normal of the outcome's latent values, given the first stage's."""
        return ConditionalNormal(self.intercept + self.slope * latent, jnp.sqrt(self.variance / weights))

    def tilt(
        self, stage: ConditionalNormal, x_mean: Column, x_variance: Column, outcome: _Equation, weights: Column
    ) -> ConditionalNormal:
        """Multiply the first stage's normal by a normal approximation to the observed outcome's likelihood.

        This is one step of expectation propagation. `x_mean` and `x_variance` are the moments of the first stage's
        latent values, given its own observed ones.
        """
        # The moments of the outcome's latent value, before and after its observed value is seen.
        mean = self.intercept + self.slope * x_mean
        from_stage = self.slope**2 * x_variance
        variance = self.variance / weights + from_stage
        mean_after, variance_after = outcome.moments(ConditionalNormal(mean, jnp.sqrt(variance)))
        explained = (1 - variance_after / variance).clip(0, 1)

        gain = fusion_barrier(self.slope / (variance - explained * from_stage))
        precision = stage.sd**-2 + gain * self.slope * explained
        score = gain * (mean_after - mean + self.slope * explained * (x_mean - stage.mean))
        return ConditionalNormal(fusion_barrier(stage.mean + score / precision), 1 / jnp.sqrt(precision))


def update_effects_with_endogeneity(
    key: PRNGKeyArray, working: Working, model: Model, schedule: Schedule
) -> tuple[Working, Acceptances]:
    """Make the update once for each pair of families, on a random latent first stage and outcome that have them."""
    if working.observations.precisions is not None:  # a mixture has no one φ to move
        return working, {}
    m = model.layout.outcomes
    latent_stages = [j for j in model.likelihood.is_latent.nonzero()[0].tolist() if j >= m]
    pairs = itertools.product(_by_family(latent_stages, model), _by_family(range(m), model))
    counts = []
    for place, (stages, outcomes) in enumerate(pairs):
        picks, normal, uniform = draw(jax.random.fold_in(key, place), (Uniform(2), Normal(), Uniform(2)), model.dtype)
        stage = _Equation.among(stages, picks[0], working, model)
        outcome = _Equation.among(outcomes, picks[1], working, model)
        working, accepted = _update_pair(normal, uniform, stage, outcome, working, model, schedule)
        counts.append(Acceptance.of(accepted))
    return working, {"joint_update": Acceptance.total(counts)}


def _by_family(equations: Iterable[int], model: Model) -> list[list[int]]:
    """Group some equations by their family."""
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
    """Update one outcome's coefficients, its row of Σ and two latent responses, and tell if that was accepted.

    Target: their joint posterior, given the other equations' errors. x is the first stage's latent response, and y the
        outcome's.
    Proposal: a normal step δ in φ, with -δc in the coefficients, and with x and y at the same quantiles.
    Acceptance: the ratio of the priors, times each row's ratio of joint densities with the Jacobians.
    """
    observations, parameters = working.observations, working.parameters
    errors, weights = observations.deviations(parameters.coef), observations.positive_weights
    x, y = (take(observations.responses, side.equation) for side in (stage, outcome))
    variance, mean, line = _given_the_rest(stage.equation, outcome.equation, x, y, errors, parameters.covariance)
    x_prior = ConditionalNormal(mean, jnp.sqrt(variance / weights))
    x_mean, x_variance = stage.moments(x_prior)

    # The direction: c is the regression of h on the outcome's regressors (`coef`) and on other errors (`slopes`).
    x_fit = x - take(errors, stage.equation)
    h = x_mean - x_fit
    # The utilities of a multinomial must keep the shape of their covariance.
    xi_can_change = not (outcome.family.is_choice and model.error_prior.outcome_shape.choices)
    equations = positions(len(errors))
    is_stage, is_outcome = equations == stage.equation, equations == outcome.equation
    usable = ~is_stage & ~is_outcome & (xi_can_change | (equations >= model.layout.outcomes))
    coef, slopes, h_fit = _regress(h, errors, usable, outcome.equation, working, model, schedule)

    # The step δ, and the change in ξ that keeps the outcome's variance given the observed first stage.
    hidden_by_row = jnp.broadcast_to(observations.row_weights * x_variance, x.shape)
    hidden_variance = hidden_by_row.sum() / observations.count * xi_can_change
    information = (observations.row_weights * (h - h_fit) ** 2).sum() + _LEAST_INFORMATION * variance
    step_size = _STEP_SIZES[0] * (_STEP_SIZES[1] / _STEP_SIZES[0]) ** uniform[0]
    step = normal * step_size * jnp.sqrt((line.variance + line.slope**2 * hidden_variance) / information)
    variance_change = -hidden_variance * step * (2 * line.slope + step)
    allowed = (line.variance + variance_change > 0) & ~model.error_prior.exogenous(parameters).any()
    step, variance_change = jnp.where(allowed, step, 0), jnp.where(allowed, variance_change, 0)
    new_intercept = fusion_barrier(line.intercept - step * (x_fit + h_fit))
    new_line = _OutcomeGivenStage(new_intercept, line.slope + step, line.variance + variance_change)
    covariance = parameters.covariance.with_shifted_regression(
        outcome.equation, step * (is_stage - slopes), variance_change
    )
    proposed = parameters.replace(coef=parameters.coef - jnp.outer(is_outcome, step * coef), covariance=covariance)

    # The latent values keep their quantiles. x's ratio is under the tilted normals, so it is corrected to x's prior.
    here, there = (each.tilt(x_prior, x_mean, x_variance, outcome, weights) for each in (line, new_line))
    new_x, of_stage = stage.transport(x, here, there)
    new_y, of_outcome = outcome.transport(y, line.given(x, weights), new_line.given(new_x, weights))
    by_row = of_stage + of_outcome + x_prior.log_ratio(x, x_prior, new_x) - here.log_ratio(x, there, new_x)
    by_row = observations.where_present(by_row)
    log_ratio = by_row.sum() + log_prior_given_model(proposed, model) - log_prior_given_model(parameters, model)

    accepted = allowed & (jnp.log(uniform[1]) < log_ratio)
    responses = [
        jnp.where(accepted & takes_x, new_x, jnp.where(accepted & takes_y, new_y, old))
        for takes_x, takes_y, old in zip(is_stage, is_outcome, observations.responses, strict=True)
    ]
    updated = working._replace(
        observations=observations.replace(responses=jnp.stack(responses)),
        parameters=jax.tree.map(lambda new, old: jnp.where(accepted, new, old), proposed, parameters),
    )
    return updated, accepted


def _given_the_rest(
    stage: Any, outcome: Any, x: Column, y: Column, errors: Float[Array, "equations rows"], covariance: Covariance
) -> tuple[Float[Array, ""], Column, _OutcomeGivenStage]:
    """Condition on the other equations' errors: return x's variance and mean, and y's regression on x."""
    precision = covariance.precision()
    outcome_row = take(precision, outcome)
    regression = outcome_row / take(outcome_row, outcome)
    stage_row = take(precision, stage) - take(outcome_row, stage) * regression  # with the outcome integrated out
    variance = 1 / take(stage_row, stage)
    mean = fusion_barrier(x - inner(stage_row * variance, errors))

    slope = -take(regression, stage)
    intercept = fusion_barrier(y - inner(regression, errors) - slope * x)
    return variance, mean, _OutcomeGivenStage(intercept, slope, 1 / take(outcome_row, outcome))


def _regress(
    h: Column, errors: Array, usable: Mask, outcome: Any, working: Working, model: Model, schedule: Schedule
) -> tuple[Float[Array, " columns"], Float[Array, " equations"], Column]:
    """Regress h on the outcome's regressors and on the usable errors: return the coefficients of each, and the fit."""
    columns = len(model.layout.columns)
    others = errors if len(errors) > 2 else errors[:0]  # of two equations' errors, none is usable
    unweighted = working.observations.replace(gram=model.columns.gram if working.observations.present is None else None)
    products = unweighted.products(jnp.vstack([others, h[None]]), unweighted.where_present(jnp.ones(1, model.dtype)))
    used = jnp.append(take(working.parameters.included, outcome), usable[: len(others)])
    ridge = 1 + diagonal(products)[:-1] * float(np.finfo(model.dtype).eps) ** 0.6
    regression = Regression(products[:-1, :-1], products[-1, :-1], ridge)
    estimates = schedule.table(regression, used, 0 * ridge).draw()  # with no noise, the draw is the mean
    coef = estimates[:columns]
    slopes = jnp.pad(estimates[columns:], (0, len(errors) - len(others)))
    return coef, slopes, fusion_barrier(unweighted.design @ coef + inner(slopes, errors))
