"""`init` and `step`: the whole sampler as two pure functions."""

from types import ModuleType

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..model.model import Model
from ..model.parameters import to_parameters, to_state
from ..model.state import Info, State
from . import latent, mixture, student
from .kernels import gaussian_kernel
from .start import starting_parameters


@jax.jit
def init(key: PRNGKeyArray, model: Model) -> State:
    """A random state that the prior allows, in a model of random size."""
    parameters = starting_parameters(key, model)
    if augmentation := _augmentation(model):
        return augmentation.start(parameters, model)
    return to_state(parameters, model.units, model)


@jax.jit
def step(key: PRNGKeyArray, state: State, model: Model) -> tuple[State, Info]:
    """One iteration, which leaves the model's posterior invariant. `jit`, `scan` and `vmap` it freely."""
    if augmentation := _augmentation(model):
        new, outcome, first_stages = augmentation.update(key, state, model)
    else:
        parameters, outcome, first_stages = gaussian_kernel(key, to_parameters(state, model), model)
        new = to_state(parameters, model.units, model)
    changed = jnp.append(
        new.outcome_included != state.outcome_included, new.first_stage_included != state.first_stage_included
    )
    finite = jnp.isfinite(new.outcome_coef.sum() + new.first_stage_coef.sum() + new.error_cov.sum())
    return new, Info(outcome, first_stages, changed.sum(dtype=jnp.int32), finite)


def _augmentation(model: Model) -> ModuleType | None:
    """The module whose `start` and `update` add the likelihood's latent variables, if it has any."""
    if model.likelihood.has_latent:
        return latent
    return {"normal": None, "t": student, "mixture": mixture}[model.likelihood.errors]
