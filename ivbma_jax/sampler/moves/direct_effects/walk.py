"""A random walk on the effects β and the direct effects' mean μ, scale s and share π, which the direct effects follow.

Given the direct effects α these barely move, and given which instruments are invalid they stay in one mode. If the
instruments' estimates are independent, both sum out: each estimate is a mixture of two normals. So each instrument is
given a threshold, which its log odds of being invalid must pass, and a standardised value of its α. Under independence
those say nothing of (β, μ, s, π). The walk holds them fixed, and the instruments change sides as it goes.

Target: the posterior of (β, μ, log s, logit π) given the thresholds and the standardised values. That is their prior,
    times the mixtures' likelihood, times the exact likelihood of (β, α) over that of independent estimates.
Proposal: normal steps of random sizes. Some also put μ at zero, or draw it from its prior if it is zero. β takes up a
    random part of the change in the bias that π μ gives it, which follows the ridge between the two.
Acceptance: the ratio of the targets, without μ's prior where μ is drawn from it or put at zero. The whole walk is
    reversible, and is refused if it ends at a model that is not identified.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ivbma_jax.equations.parameters import DirectEffects, Parameters
from ivbma_jax.model.state import Acceptance
from ivbma_jax.numerics.linalg import inverse_cholesky, on_columns
from ivbma_jax.numerics.variates import GammaNoise, Normal, Uniform, gamma, quick_log
from ivbma_jax.numerics.xla.indexing import put, take
from ivbma_jax.numerics.xla.products import dot
from ivbma_jax.prior.direct_effects import log_mean_density, mean_sd
from ivbma_jax.sampler.acceptance import Acceptances
from ivbma_jax.sampler.moves.rules import Rules
from ivbma_jax.sampler.problem import Problem
from ivbma_jax.sampler.table.view import Mask

Vector = Float[Array, " columns"]
Effects = Float[Array, " endogenous"]

_STEPS = 24
_SWITCH = 0.25  # the share of the steps that put the mean at zero, or take it from there
_LONGEST, _RANGE = 2.0, 10.0  # a step's sd is log-uniform, up to `_LONGEST` and over this ratio
_MOVING = 0.6  # the chance that a step changes each of β, μ, s and π


class Dependence(NamedTuple):
    """What the exact log likelihood adds to that of independent estimates: αᵀ (linear - borderᵀ Δβ - matrix α / 2)."""

    matrix: Float[Array, "columns columns"]
    border: Float[Array, "endogenous columns"]
    linear: Vector


class Estimates(NamedTuple):
    """The log likelihood of a change Δβ in the effects and of the direct effects α, with the prior of β.

    It is Δβᵀ (score - head Δβ / 2) + Σ α (linear - borderᵀ Δβ - precision α / 2), plus any `dependence`.
    """

    head: Float[Array, "endogenous endogenous"]
    score: Effects
    border: Float[Array, "endogenous columns"]
    precision: Vector
    linear: Vector
    dependence: Dependence | None = None


class WalkNoise(NamedTuple):
    """The random numbers for π, for each instrument's threshold and standardised value, and for the steps."""

    share: GammaNoise
    thresholds: Any
    values: Any
    steps: Any
    choices: Any

    @classmethod
    def request(cls, problem: Problem, *outcomes: int) -> "WalkNoise | None":
        """Request them for one outcome or for several, or return None if the direct effects' prior is not learnt."""
        if problem.model.slab.direct_effects is None:
            return None
        columns, r = len(problem.model.layout.columns), problem.model.layout.endogenous
        by_column = Uniform(*outcomes, columns), Normal(*outcomes, columns)
        by_step = Normal(*outcomes, _STEPS, 2 * r + 2), Uniform(*outcomes, _STEPS, 7)
        return cls(GammaNoise.request(*outcomes, 2), *by_column, *by_step)


class _Point(NamedTuple):
    """Where the walk is: the change in β, and μ, s and logit π."""

    change: Effects
    mean: Effects
    scale: Float[Array, ""]
    log_odds: Float[Array, ""]


class _Mixtures(NamedTuple):
    """Each instrument's log odds of being invalid, and then its direct effect's mean and precision, at a point."""

    log_odds: Vector
    mean: Vector
    precision: Vector


def walk(
    noise: WalkNoise,
    estimates: Estimates,
    outcome: Int[Array, ""] | int,
    parameters: Parameters,
    rules: Rules,
    problem: Problem,
) -> tuple[Parameters, Acceptances]:
    """Make the move for one outcome. It updates β, μ, s and the mask, and leaves α and the rest to be drawn afresh."""
    prior, learnt = problem.model.slab.direct_effects, parameters.direct_effects
    assert prior is not None and learnt is not None
    coef, included, r = take(parameters.coef, outcome), take(parameters.included, outcome), len(estimates.head)
    columns, most = prior.columns, take(prior.most, outcome)
    inverse_errors = jnp.where(columns, take(prior.inverse_errors, outcome), 1)

    # π is integrated out of the prior over models, where it leaves the log odds -log b. It is drawn for this move.
    count, invalid = columns.sum().astype(coef.dtype), (included & columns).sum().astype(coef.dtype)
    b = jnp.exp(-jnp.where(columns, take(problem.model.space.choices.log_odds, outcome), 0).sum() / count)
    gammas = gamma(noise.share, jnp.stack([1 + invalid, b + count - invalid]))
    scale = take(learnt.scale, outcome).clip(prior.least, most)  # the state may come from another prior
    start = _Point(0 * coef[:r], take(learnt.mean, outcome), scale, -jnp.diff(jnp.log(gammas))[0])

    mixtures_at = functools.partial(_mixtures, estimates, prior.signs, inverse_errors)
    thresholds, values = _standardised(noise, mixtures_at(start), included, coef)

    def log_target(point: _Point) -> Float[Array, ""]:
        mixtures = mixtures_at(point)
        total = point.log_odds - (1 + b + count) * _softplus(point.log_odds)
        total += jnp.where(columns, _softplus(mixtures.log_odds), 0).sum()
        total += (point.change * (estimates.score - dot(estimates.head, point.change) / 2)).sum()
        if (rest := estimates.dependence) is not None:
            direct = mixtures.mean + values * lax.rsqrt(mixtures.precision)
            direct = jnp.where(columns & (mixtures.log_odds > thresholds), direct, 0)
            total += direct @ (rest.linear - dot(point.change, rest.border) - rest.matrix @ direct / 2)
        return jnp.where((prior.least <= point.scale) & (point.scale <= most), total, -jnp.inf)

    # The effects' covariance is rootᵀ root if every instrument is valid, and `bias` is what each unit of π μ adds.
    root = inverse_cholesky(on_columns(estimates.head, included[:r])) * included[None, :r]
    border = estimates.border if estimates.dependence is None else estimates.border + estimates.dependence.border
    bias = dot(root.T, root, border @ (prior.signs / inverse_errors[None]).T)

    def step(so_far: tuple[_Point, Array], inputs: tuple[Array, Array]) -> tuple[tuple[_Point, Array], Array]:
        (point, here), (normal, uniform) = so_far, inputs
        proposed, log_prior_ratio = _propose(normal, uniform[1:], point, root, bias)
        there = log_target(proposed)
        accepted = quick_log(uniform[0]) < there - here + log_prior_ratio
        return jax.tree.map(functools.partial(jnp.where, accepted), (proposed, there), so_far), accepted

    (end, _), accepted = lax.scan(step, (start, log_target(start)), (noise.steps, noise.choices))
    mask = jnp.where(columns, mixtures_at(end).log_odds > thresholds, included)
    is_kept = jnp.array(True)
    if rules.identification is not None:
        is_kept = rules.identification.holds(jnp.pad(mask, (0, len(rules.choices.free) - len(mask))))
    end, mask = jax.tree.map(functools.partial(jnp.where, is_kept), (end, mask), (start, included))
    updated = parameters.replace(
        coef=put(parameters.coef, outcome, coef + jnp.pad(end.change, (0, len(coef) - r))),
        included=put(parameters.included, outcome, mask),
        direct_effects=DirectEffects(put(learnt.mean, outcome, end.mean), put(learnt.scale, outcome, end.scale)),
    )
    return updated, {"direct_effects": Acceptance.of(accepted & is_kept)}


def _mixtures(
    estimates: Estimates, signs: Float[Array, "endogenous columns"], inverse_errors: Vector, point: _Point
) -> _Mixtures:
    """Combine each instrument's estimate with the prior of its direct effect, as if the estimates were independent."""
    ratios, standardised_mean = inverse_errors / point.scale, dot(point.mean, signs) / point.scale
    precision = estimates.precision + ratios**2
    linear = estimates.linear - dot(point.change, estimates.border) + ratios * standardised_mean
    twice = linear**2 / precision - standardised_mean**2 + quick_log(ratios**2 / precision)
    return _Mixtures(point.log_odds + twice / 2, linear / precision, precision)


def _standardised(noise: WalkNoise, mixtures: _Mixtures, included: Mask, coef: Vector) -> tuple[Vector, Vector]:
    """Draw logistic thresholds that agree with the mask, and standardise α. A valid instrument's value is drawn."""
    side = jnp.where(included, 1, -1).astype(coef.dtype)
    log_quantile = jnp.log(noise.thresholds) + jax.nn.log_sigmoid(side * mixtures.log_odds)
    thresholds = side * (log_quantile - jnp.log(-jnp.expm1(log_quantile)))
    return thresholds, jnp.where(included, (coef - mixtures.mean) * jnp.sqrt(mixtures.precision), noise.values)


def _propose(
    normal: Float[Array, " normals"],
    uniform: Float[Array, " 6"],
    point: _Point,
    root: Float[Array, "endogenous endogenous"],
    bias: Float[Array, "endogenous endogenous"],
) -> tuple[_Point, Float[Array, ""]]:
    """Propose a point, with the log ratio of μ's prior where that counts. Each step is as likely as its reverse."""
    r = len(root)
    sizes = jnp.where(uniform[:4] < _MOVING, _LONGEST * _RANGE ** (-uniform[:4] / _MOVING), 0)
    scale = point.scale * jnp.exp(sizes[0] * normal[0] / 2)
    log_odds = point.log_odds + sizes[1] * normal[1]

    switches: Bool[Array, ""] = uniform[4] < _SWITCH
    is_zero, for_mean = (point.mean == 0).all(), normal[2 : 2 + r]
    moved = point.mean + sizes[2] * mean_sd(jnp.sqrt(scale * point.scale), r) * for_mean
    mean = jnp.where(is_zero == switches, jnp.where(is_zero, mean_sd(scale, r) * for_mean, moved), 0)
    log_prior_ratio = log_mean_density(mean, scale) - log_mean_density(point.mean, point.scale)

    shift = jax.nn.sigmoid(log_odds) * mean - jax.nn.sigmoid(point.log_odds) * point.mean
    change = point.change + 2 * sizes[3] / r**0.5 * dot(normal[2 + r :], root)
    change -= (2 * uniform[5] - 0.4).clip(0, 1) * dot(bias, shift)
    return _Point(change, mean, scale, log_odds), jnp.where(switches, 0, log_prior_ratio)


def _softplus(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Compute log(1 + exp(value)), with its small part in single precision, which vectorises."""
    small = jnp.log(1 + jnp.exp(-jnp.abs(value).astype(jnp.float32)))
    return jnp.maximum(value, 0) + small.astype(value.dtype)
