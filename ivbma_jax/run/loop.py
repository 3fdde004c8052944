"""The compiled loop: a chunk of iterations for a batch of chains. It makes no call to the host."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, UInt32

from ..model.model import Model
from ..model.state import Info, State
from ..sampler.step import init, step

Record = dict[str, Any]


class Clock(NamedTuple):
    """A chunk runs iterations [start, stop), and records once `due`, `due + thin`, ... of them are done.

    All are traced, so one executable serves warm-up, sampling, any thinning and any length of run.
    """

    start: Any
    stop: Any
    due: Any
    thin: Any


def record(state: State, info: Info, model: Model) -> Record:
    """What is kept of a draw."""
    kept = {
        "outcome_coef": state.outcome_coef,
        "outcome_included": state.outcome_included,
        "first_stage_coef": state.first_stage_coef,
        "first_stage_included": state.first_stage_included,
        "error_cov": state.error_cov,
        "outcome_probability": info.outcome_probability.astype(jnp.float32),
        "first_stage_probability": info.first_stage_probability.astype(jnp.float32),
        "flips": info.flips,
        "finite": info.finite,
    }
    if model.slab.learns_g:
        kept["g"] = state.g_factor * model.slab.g
    if state.error_df is not None:
        kept["error_df"] = state.error_df
    if (mixture := state.mixture) is not None:
        kept |= {
            "mixture_weights": jnp.exp(mixture.log_weights),
            "mixture_means": mixture.means,
            "mixture_covs": mixture.covs,
            "concentration": mixture.concentration,
        }
    return kept


def advance(model: Model, seed: UInt32[Array, " 2"], state: State, clock: Clock, slots: int) -> tuple[State, Record]:
    """Run one chain for a chunk, starting it if the clock is at zero. Slots that never fall due hold filler.

    Each iteration's key is folded from its number, so the draws do not depend on where chunks end.
    """
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    state = lax.cond(clock.start == 0, lambda: init(jax.random.fold_in(key, jnp.int32(-1)), model), lambda: state)
    info = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, key, state, model)[1])

    def iterate(iteration: Int[Array, ""], carry: tuple[State, Info]) -> tuple[State, Info]:
        return step(jax.random.fold_in(key, iteration), carry[0], model)

    def fill_slot(carry: tuple[Array, Array, tuple[State, Info]], _: None) -> tuple[Any, Record]:
        done, wait, chain = carry
        until = done + jnp.minimum(wait, clock.stop - done)
        chain = lax.fori_loop(done, until, iterate, chain)
        return (until, clock.thin, chain), record(chain[0], chain[1], model)

    start = (clock.start, clock.due - clock.start, (state, info))
    (_, _, (state, _)), records = lax.scan(fill_slot, start, length=slots)
    return state, records


def advance_batch(
    models: Model, seeds: UInt32[Array, "width 2"], states: State, clock: Clock, slots: int, shared: bool
) -> tuple[State, Record]:
    """`advance` over a leading axis, which the models lack if `shared`."""
    if len(seeds) > 1:
        return jax.vmap(functools.partial(advance, clock=clock, slots=slots), (None if shared else 0, 0, 0))(
            models, seeds, states
        )
    # Under vmap even one chain would pay for both sides of every branch.
    model = models if shared else jax.tree.map(lambda leaf: leaf[0], models)
    result = advance(model, seeds[0], jax.tree.map(lambda leaf: leaf[0], states), clock, slots)
    return jax.tree.map(lambda leaf: leaf[None], result)
