"""Student t errors: draw a precision weight for each row, then take a Gaussian step on the weighted rows."""

import dataclasses

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import PRNGKeyArray

from ..model.columns import Columns
from ..model.likelihood import T_DF_GRID, T_DF_LOG_PRIOR
from ..model.linalg import take
from ..model.model import Model
from ..model.parameters import Parameters, to_parameters, to_state
from ..model.state import State
from .kernels import Update, gaussian_kernel
from .noise import GammaNoise, Uniform, categorical, draw, gamma, quick_log


def start(parameters: Parameters, model: Model) -> State:
    return to_state(parameters, model.units, model, error_df=jnp.asarray(T_DF_GRID[-1], model.dtype))


def update(key: PRNGKeyArray, state: State, model: Model) -> Update:
    columns, parameters = model.columns, to_parameters(state, model)
    rows, equations = columns.responses.shape
    weight_key, kernel_key = jax.random.split(key)
    uniform, gamma_noise = draw(weight_key, (Uniform(), GammaNoise.request(rows)), model.dtype)
    errors = columns.errors(parameters.coef)
    distances = (errors * (parameters.covariance.precision() @ errors)).sum(0)

    # The degrees of freedom are drawn with the weights integrated out, which would otherwise pin them.
    grid = jnp.asarray(T_DF_GRID, model.dtype)
    constant = gammaln((grid + equations) / 2) - gammaln(grid / 2) - equations / 2 * jnp.log(grid)
    misfit = (grid + equations) / 2 * quick_log(1 + distances[:, None] / grid[None]).sum(0)
    df = take(grid, categorical(uniform, T_DF_LOG_PRIOR.astype(model.dtype) + rows * constant - misfit))

    root_weights = jnp.sqrt(2 * gamma(gamma_noise, jnp.full(rows, (df + equations) / 2)) / (df + distances))[:, None]
    design = columns.design * root_weights
    weighted = Columns(design, columns.responses * root_weights, design.T @ design, columns.count)
    parameters, *probabilities = gaussian_kernel(kernel_key, parameters, dataclasses.replace(model, columns=weighted))
    return to_state(parameters, model.units, model, error_df=df), probabilities[0], probabilities[1]
