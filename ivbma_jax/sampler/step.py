"""`init` and `step`: the whole sampler as pure functions."""

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .. import families, layers  # noqa: F401  # which make themselves known to `Model`
from ..model.evidence import Evidence, Independent
from ..model.linalg import exact_products
from ..model.model import Model
from ..model.parameters import as_reported
from ..model.state import Info, State
from ..model.working import Working, enter, leave
from .kernels import KERNELS
from .latent import impute, starting_latent
from .problem import Problem
from .rescale import rescale
from .ridge import slide
from .schedule import LOCK_STEP, SEQUENTIAL, Schedule
from .start import starting_parameters


@jax.jit
@exact_products
def init(key: PRNGKeyArray, model: Model) -> State:
    """A random state that the prior allows, in a model of random size that rests on random instruments."""
    working = Working.bare(starting_parameters(key, model), model, model.columns, model.units, lock_step=True)
    working = working.with_latent(model, lambda index: starting_latent(model, index))
    return leave(working.through_layers(model, lambda _, layer, work: layer.start(work, working.context)), model)


@jax.jit
def step(key: PRNGKeyArray, state: State, model: Model) -> tuple[State, Info]:
    """One iteration, which leaves the model's posterior invariant. `jit`, `scan` and `vmap` it freely.

    It holds no conditional and no loop of unknown length, so a batch of chains runs in lock step.
    """
    return _step(key, state, model, LOCK_STEP)


@jax.jit
def sequential_step(key: PRNGKeyArray, state: State, model: Model) -> tuple[State, Info]:
    """`step` for one chain at a time on a CPU, which pays only for the flips that happen."""
    return _step(key, state, model, SEQUENTIAL)


@exact_products
def _step(key: PRNGKeyArray, state: State, model: Model, schedule: Schedule) -> tuple[State, Info]:
    scale_key, layer_key, latent_key, kernel_key = (
        jax.random.split(key, 4) if model.likelihood.needs_rows else [key] * 4
    )
    working = enter(rescale(scale_key, state, model), model, schedule.lock_step)
    working = _update_layers(layer_key, working, model)
    working = impute(latent_key, working, model)
    working = slide(jax.random.fold_in(latent_key, len(model.layout.equations)), working, model, schedule)
    problem = Problem(_reduce(working, model), model, schedule)
    parameters, outcomes, first_stages = KERNELS[model.kernel](kernel_key, working.parameters, problem)
    new = leave(working._replace(parameters=parameters), model)

    changed = jnp.append(
        new.outcome_included != state.outcome_included, new.first_stage_included != state.first_stage_included
    )
    finite = jnp.isfinite(new.outcome_coef.sum() + new.first_stage_coef.sum() + new.error_cov.sum())
    return new, Info(as_reported(outcomes), first_stages, changed.sum(dtype=jnp.int32), finite)


def _update_layers(key: PRNGKeyArray, working: Working, model: Model) -> Working:
    return working.through_layers(
        model, lambda index, layer, work: layer.update(jax.random.fold_in(key, index), work, working.context)
    )


def _reduce(working: Working, model: Model) -> Evidence:
    """The rows as cross-products, from the layer that has its own way to them if there is one."""
    for index, layer in enumerate(model.likelihood.layers):
        if (evidence := layer.reduce(working.work(index), working.context)) is not None:
            return evidence
    return (
        working.observations.reduce(working.parameters.coef)
        if model.likelihood.needs_rows
        else Independent(model.columns)
    )
