"""The sampler of `fit_sites`, in which the sites' effects come from one normal distribution.

It uses only what users can: `step`, `log_density`, `shift_effects` and `Model.with_coefficient_priors`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ivbma_jax.model.density import log_density
from ivbma_jax.model.model import Model
from ivbma_jax.model.shift import shift_effects
from ivbma_jax.model.state import Info, State
from ivbma_jax.sampler.step import step

BySite = Float[Array, " sites"]


class Population(NamedTuple):
    """The mean and sd of the sites' effects, with an entry for each endogenous variable."""

    mean: Array
    sd: Array


class Hyperprior(NamedTuple):
    """The population's mean is N(centre, width²), and its sd is half-normal with scale `sd_scale`."""

    centre: Array
    width: Array
    sd_scale: Array


def pooled_step(
    key: PRNGKeyArray, states: State, population: Population, models: Model, prior: Hyperprior
) -> tuple[State, Population, Info]:
    """Update each site given the population, and then each variable's population together with its effects.

    `states` and `models` are stacked by site. The models have normal errors, and their prior names every effect.
    """
    names, sites = models.layout.names.endogenous, len(states.error_cov)
    site_key, population_key = jax.random.split(key)

    def update_site(key: PRNGKeyArray, state: State, model: Model) -> tuple[State, Info]:
        normals = dict(zip(names, zip(*population, strict=True), strict=True))
        return step(key, state, model.with_coefficient_priors(normals))

    def update_variable(states: State, inputs: tuple) -> tuple[State, Population]:
        key, direction, sd, prior = inputs
        estimates, variances = jax.vmap(site_likelihood, (0, 0, None))(states, models, direction)
        population, effects = draw_population(key, estimates, variances, sd, prior)
        changes = effects - states.outcome_coef[:, : len(names)] @ direction
        return jax.vmap(shift_effects)(states, models, jnp.outer(changes, direction)), population

    states, info = jax.vmap(update_site)(jax.random.split(site_key, sites), states, models)
    inputs = (jax.random.split(population_key, len(names)), jnp.eye(len(names)), population.sd, prior)
    return *jax.lax.scan(update_variable, states, inputs), info


def site_likelihood(state: State, model: Model, direction: Float[Array, " endogenous"]) -> tuple[Array, Array]:
    """Find the mean and variance of one effect's normal likelihood along `shift_effects`, from three points on it."""
    names = model.layout.names.endogenous
    effects = state.outcome_coef[: len(names)]
    units = jnp.sqrt(state.error_cov[0, 0] / jnp.diag(state.error_cov)[1:])
    flat = model.with_coefficient_priors({name: (effects[j], 1e6 * units[j]) for j, name in enumerate(names)})
    changes = jnp.outer(jnp.array([-1, 0, 1]), direction * units)
    below, here, above = jax.vmap(lambda change: log_density(shift_effects(state, flat, change), flat))(changes)
    curvature = jnp.maximum(2 * here - below - above, 1e-12)
    return direction @ (effects + units * (above - below) / (2 * curvature)), direction @ units**2 / curvature


def draw_population(
    key: PRNGKeyArray, estimates: BySite, variances: BySite, sd: Array, prior: Hyperprior
) -> tuple[Population, BySite]:
    """Draw one variable's population and its effects, given each site's normal likelihood.

    Target: the sd with the mean and the effects integrated out, then the mean given the sd, and then the effects.
    Proposal: for the sd, Gibbs on a logarithmic grid of random spacing, which holds the current sd at a random
        place. The others are exact normal draws.
    Acceptance: 1.
    """
    keys = jax.random.split(key, 5)

    def mean_given(sd: Array) -> tuple[Array, Array, Array]:
        """Return the posterior mean and precision of the population's mean, and the log posterior of log sd."""
        values, weights = jnp.append(estimates, prior.centre), 1 / jnp.append(variances + sd**2, prior.width**2)
        mean = weights @ values / weights.sum()
        twice = jnp.log(weights).sum() - jnp.log(weights.sum()) - weights @ (values - mean) ** 2
        return mean, weights.sum(), (twice - (sd / prior.sd_scale) ** 2) / 2 + jnp.log(sd)

    places = jnp.arange(48) - jax.random.randint(keys[0], (), 0, 48)
    grid = sd * jnp.exp(places * 0.25 * jax.random.uniform(keys[1]))
    means, precisions, log_posteriors = jax.vmap(mean_given)(grid)
    chosen = jax.random.categorical(keys[2], log_posteriors)
    sd, mean = grid[chosen], means[chosen] + jax.random.normal(keys[3]) / jnp.sqrt(precisions[chosen])

    own_share = sd**2 / (sd**2 + variances)
    noise = jnp.sqrt(own_share * variances) * jax.random.normal(keys[4], estimates.shape)
    return Population(mean, sd), mean + own_share * (estimates - mean) + noise
