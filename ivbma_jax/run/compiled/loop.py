"""The compiled loop: a chunk of iterations for a batch of chains. It makes no call to the host."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray, UInt32

from ivbma_jax.model.model import Model
from ivbma_jax.model.state import Acceptance, Info, State
from ivbma_jax.sampler.acceptance import metropolis_moves
from ivbma_jax.sampler.step import init, iterate
from ivbma_jax.sampler.table.schedule import LOCK_STEP, SEQUENTIAL

Record = dict[str, Any]
Seeds = UInt32[Array, "*width 2 2"]  # each chain has one for its steps, and one for its start
# The chains' states, their records by (chain, slot, ...), and whether each has stayed finite.
Chunk = tuple[State, Record, Bool[Array, " width"]]


class Clock(NamedTuple):
    """A chunk runs iterations [start, stop), and keeps a draw once `due`, `due + thin`, ... of them are done.

    All are traced, so one executable serves warm-up, sampling, any thinning and any length of run.
    """

    start: Any
    stop: Any
    due: Any
    thin: Any

    def write(self, iteration: Int[Array, ""], new: Record, records: Record, axis: int = 0) -> Record:
        """Put an iteration's record in the slot of the next draw to fall due, which is the last to be written there."""
        slot = jnp.maximum(-((self.due - iteration - 1) // self.thin), 0)
        put = functools.partial(lax.dynamic_update_index_in_dim, index=slot, axis=axis, allow_negative_indices=False)
        return jax.tree.map(put, records, new)


def record(state: State, info: Info, model: Model) -> Record:
    """Return the arrays that are kept of a draw, by name."""
    kept = {
        "outcome_coef": state.outcome_coef,
        "outcome_included": state.outcome_included,
        "first_stage_coef": state.first_stage_coef,
        "first_stage_included": state.first_stage_included,
        "error_cov": state.error_cov,
        "outcome_probability": info.outcome_probability.astype(jnp.float32),
        "first_stage_probability": info.first_stage_probability.astype(jnp.float32),
        "flips": info.flips,
    }
    if moves := metropolis_moves(model):
        kept["proposed"] = jnp.stack([info.acceptance[move].proposed for move in moves])
        kept["accepted"] = jnp.stack([info.acceptance[move].accepted for move in moves])
    if model.slab.learns_g:
        kept["g"] = state.g_factor * model.slab.g
    if model.slab.instruments is not None:
        kept["instrument_scale"] = jnp.sqrt(state.g_factor[model.layout.outcomes :])
    if model.slab.direct_effects is not None and state.direct_effects is not None:
        kept["direct_effect_mean"] = state.direct_effects.mean
        kept["direct_effect_scale"] = state.direct_effects.scale
    return kept | model.likelihood.record(state)


def first_record(model: Model) -> tuple[State, Record]:
    """Make a state and a record, for their shapes. It takes no step, so the step is traced only for the loop."""
    state = init(jax.random.key(0, impl="threefry2x32"), model)
    return state, _blank_record(model, state)


@dataclass(frozen=True)
class Loop:
    """Run a batch of chains for a chunk, starting them if the clock is at zero.

    Each iteration's key is folded from its number, so the draws do not depend on where chunks end.

    Attributes:
        slots: the most draws that a chunk keeps. Slots that never fall due hold filler.
        shared: whether the chains have one model, which then lacks their axis.
        lock_step: which of the sampler's two schedules to follow.
        fixed_trips: always make `slots` iterations, and discard those past the clock's stop. An accelerator
            waits for the host on every trip of a loop whose length it does not know, and at every conditional.
    """

    slots: int
    shared: bool
    lock_step: bool
    fixed_trips: bool

    def run(self, models: Model, seeds: Seeds, states: State, clock: Clock) -> Chunk:
        """Start the chains if that is due, and advance them. A lone chain's arguments need no axis for the chains."""
        return self.advance(models, seeds, self.start(models, seeds, states, clock), clock)

    def start(self, models: Model, seeds: Seeds, states: State, clock: Clock) -> State:
        """Draw the chains' first states if the clock is at zero, and else keep those given."""
        draw = functools.partial(self._each, _start, models, seeds)
        if self.fixed_trips:
            return _select(clock.start == 0, draw(), states)
        return lax.cond(clock.start == 0, draw, lambda: states)

    def advance(self, models: Model, seeds: Seeds, states: State, clock: Clock) -> Chunk:
        """Advance the chains through the clock's chunk."""

        def iterate_all(iteration: Int[Array, ""], chunk: Chunk) -> Chunk:
            states, records, finite = chunk
            states, new, is_finite = self._each(functools.partial(self.draw, iteration), models, seeds, states)
            return states, clock.write(iteration, new, records, axis=finite.ndim), finite & is_finite

        def iterate_if_due(trip: Int[Array, ""], chunk: Chunk) -> Chunk:
            iteration = clock.start + jnp.minimum(trip, clock.stop - clock.start)
            states, records, finite = iterate_all(iteration, chunk)
            return _select(iteration < clock.stop, states, chunk[0]), records, finite

        chunk = self.blank_chunk(models, seeds, states)
        if self.fixed_trips:
            return lax.fori_loop(np.int32(0), np.int32(self.slots), iterate_if_due, chunk)
        return lax.fori_loop(clock.start, clock.stop, iterate_all, chunk)

    def blank_chunk(self, models: Model, seeds: Seeds, states: State) -> Chunk:
        """Return a chunk in which no iteration has been made."""
        width = seeds.shape[:-2]
        first = self._each(lambda model, _, state: _blank_record(model, state), models, seeds, states)
        blank = {
            name: jnp.zeros((*width, self.slots, *value.shape[len(width) :]), value.dtype)
            for name, value in first.items()
        }
        return states, blank, jnp.ones(width, bool)

    def draw(
        self, iteration: Int[Array, ""], model: Model, seeds: UInt32[Array, "2 2"], state: State
    ) -> tuple[State, Record, Bool[Array, ""]]:
        """Make one iteration of one chain: return its state, its record, and whether it is finite."""
        state, info = iterate(_key(seeds[0], iteration), state, model, LOCK_STEP if self.lock_step else SEQUENTIAL)
        return state, record(state, info, model), info.finite

    def _each(self, function: Callable, models: Model, seeds: Seeds, *by_chain: Any) -> Any:
        """Call a function of a model, a chain's seeds and some further arguments, for every chain."""
        axes = (None if self.shared else 0, 0, *[0] * len(by_chain))
        return (jax.vmap(function, axes) if seeds.ndim > 2 else function)(models, seeds, *by_chain)


def _key(seed: UInt32[Array, " 2"], iteration: Int[Array, ""]) -> PRNGKeyArray:
    return jax.random.fold_in(jax.random.wrap_key_data(seed, impl="threefry2x32"), iteration)


def _start(model: Model, seeds: UInt32[Array, "2 2"]) -> State:
    return init(_key(seeds[1], jnp.int32(-1)), model)


def _blank_record(model: Model, state: State) -> Record:
    acceptance = dict.fromkeys(metropolis_moves(model), Acceptance.total([]))
    info = Info(state.outcome_coef, state.first_stage_coef, jnp.int32(0), jnp.bool(True), acceptance)
    return record(state, info, model)


def _select(first: Bool[Array, ""], one: State, other: State) -> State:
    return jax.tree.map(functools.partial(jnp.where, first), one, other)
