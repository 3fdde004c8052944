"""`init` and `step`: the whole sampler as pure functions."""

import functools
from typing import Any, Literal, NoReturn

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ivbma_jax.equations.parameters import as_reported
from ivbma_jax.errors import InputError
from ivbma_jax.likelihood.sufficient_statistics import IndependentRows, SufficientStatistics
from ivbma_jax.model.model import Model
from ivbma_jax.model.state import Acceptance, Info, State
from ivbma_jax.model.working import Working, standardise, unstandardise
from ivbma_jax.numerics.xla.products import exact_products
from ivbma_jax.sampler.acceptance import Acceptances, merge, metropolis_moves
from ivbma_jax.sampler.kernels import Transition, kernel_of
from ivbma_jax.sampler.latent.impute import impute, starting_latent
from ivbma_jax.sampler.latent.joint_update import update_effects_with_endogeneity
from ivbma_jax.sampler.latent.rescale import rescale
from ivbma_jax.sampler.partialled import net_of_controls
from ivbma_jax.sampler.problem import Problem
from ivbma_jax.sampler.start import starting_parameters
from ivbma_jax.sampler.table.schedule import LOCK_STEP, SCHEDULES, Schedule


@jax.jit
@exact_products
def init(key: PRNGKeyArray, model: Model) -> State:
    """Draw a starting state that the prior allows: a model of random size, which rests on random instruments.

    Args:
        key: a JAX random key. Different keys give dispersed starts.
        model: the data and the prior.

    Returns:
        A `State` for `step`. It is no draw from the posterior, so discard the first steps.
    """
    working = Working.bare(starting_parameters(key, model), model, model.columns, model.units, LOCK_STEP.row_products)
    working = working.with_latent(model, lambda equation: starting_latent(model, equation))
    working = working.through_layers(model, lambda _, layer, work: layer.start(work, working.context))
    return unstandardise(working, model)


@functools.partial(jax.jit, static_argnames="schedule")
def step(
    key: PRNGKeyArray, state: State, model: Model, schedule: Literal["lock-step", "sequential"] = "lock-step"
) -> tuple[State, Info]:
    """Make one iteration of the sampler, which leaves the model's posterior invariant.

    It is a pure function: `jit`, `scan` and `vmap` it freely. It has no gradient, since it chooses among models:
    differentiate `log_density` instead.

    Args:
        key: a JAX random key, fresh for each step.
        state: from `init`, or from the previous step.
        model: the data and the prior. Their numbers may change between steps.
        schedule: how the step loops, which does not change the posterior. "lock-step" suits `vmap`, and on a GPU
            holds no conditional and no loop of unknown length. "sequential" pays only for the flips that happen,
            which suits a few chains on a CPU, run one after another by `jax.lax.map`.

    Returns:
        The next `State`, and an `Info` about the step.

    Raises:
        InputError: if the schedule is unknown, or a derivative is taken through the step.

    Example:
        ```python
        def iterate(state, key):
            state, info = ivb.step(key, state, model)
            return state, state.outcome_coef

        draws = jax.lax.scan(iterate, ivb.init(key, model), jax.random.split(key, 1000))[1]
        ```
    """
    if schedule not in SCHEDULES:
        raise InputError(f'schedule must be "lock-step" or "sequential", not {schedule!r}.')
    return iterate(key, *_without_derivative((state, model)), SCHEDULES[schedule])


@jax.custom_jvp
def _without_derivative(inputs: tuple[State, Model]) -> tuple[State, Model]:
    """Pass on the inputs, but refuse to be differentiated. The derivative would otherwise come out wrong in silence."""
    return inputs


@_without_derivative.defjvp
def _refuse_derivative(*_: Any) -> NoReturn:
    raise InputError(
        "step has no derivative, since it draws among discrete models. Differentiate log_density(state, model) at the "
        "drawn state, and give step its state and model through jax.lax.stop_gradient."
    )


@exact_products
def iterate(key: PRNGKeyArray, state: State, model: Model, schedule: Schedule) -> tuple[State, Info]:
    """Run the stages of an iteration. With Gaussian responses and normal errors, only the kernel does any work."""
    keys = jax.random.split(key, 4) if model.likelihood.needs_rows else [key] * 4
    scale_key, layer_key, latent_key, kernel_key = keys
    joint_key = jax.random.fold_in(latent_key, len(model.layout.equations))

    rescaled, of_scales = rescale(scale_key, state, model)
    working = standardise(rescaled, model, schedule.row_products)
    working = _update_layers(layer_key, working, model)
    working, of_latents = impute(latent_key, working, model)
    working, of_joint_updates = update_effects_with_endogeneity(joint_key, working, model, schedule)
    problem = Problem(_sufficient_statistics(working, model), model, schedule)
    kernel = kernel_of(model) if model.partialled is None else net_of_controls
    transition = kernel(kernel_key, working.parameters, problem)
    new = unstandardise(working._replace(parameters=transition.parameters), model)

    acceptances = merge(of_scales, of_latents, of_joint_updates, transition.acceptances)
    return new, _info(state, new, transition, acceptances, model)


def _update_layers(key: PRNGKeyArray, working: Working, model: Model) -> Working:
    """Let each layer draw what it holds, such as row weights or fixed effects."""
    return working.through_layers(
        model, lambda index, layer, work: layer.update(jax.random.fold_in(key, index), work, working.context)
    )


def _sufficient_statistics(working: Working, model: Model) -> SufficientStatistics:
    """Reduce the rows to cross-products, by a layer's `reduce` if one has it."""
    for index, layer in enumerate(model.likelihood.layers):
        if (statistics := layer.reduce(working.work(index), working.context)) is not None:
            return statistics
    if model.likelihood.needs_rows:
        return working.observations.reduce(working.parameters.coef)
    return IndependentRows(model.columns)


def _info(old: State, new: State, transition: Transition, acceptances: Acceptances, model: Model) -> Info:
    flipped = jnp.append(
        new.outcome_included != old.outcome_included, new.first_stage_included != old.first_stage_included
    )
    return Info(
        outcome_probability=as_reported(transition.outcome_probabilities),
        first_stage_probability=transition.first_stage_probabilities,
        flips=flipped.sum(dtype=jnp.int32),
        finite=jnp.isfinite(new.outcome_coef.sum() + new.first_stage_coef.sum() + new.error_cov.sum()),
        acceptance={move: acceptances.get(move, Acceptance.total([])) for move in metropolis_moves(model)},
    )
