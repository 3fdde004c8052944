"""`init` and `step`: the whole sampler as two pure functions."""

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..model.model import Model
from ..model.parameters import split, to_parameters, to_state
from ..model.state import Info, State
from . import kernels
from .start import starting_parameters


@jax.jit
def init(key: PRNGKeyArray, model: Model) -> State:
    """A random state that the prior allows, in a model of random size."""
    parameters = starting_parameters(key, model)
    blank = State(None, None, None, None, None, None, None)
    return to_state(parameters, blank, model)


@jax.jit
def step(key: PRNGKeyArray, state: State, model: Model) -> tuple[State, Info]:
    """One iteration."""
    kernel = kernels.scan if model.kernel == "scan" else kernels.mc3
    parameters, outcome, first_stages = kernel(key, to_parameters(state, model), model)
    new = to_state(parameters, state, model)
    flips = (new.outcome_included != state.outcome_included).sum() + (new.first_stage_included != state.first_stage_included).sum()
    return new, Info(outcome, first_stages, flips, jnp.isfinite(new.error_cov.sum() + parameters.coef.sum()))
