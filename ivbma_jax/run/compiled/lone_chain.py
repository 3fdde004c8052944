"""The loop of a lone chain on a CPU, as a few kernels that compile side by side.

LLVM compiles a kernel on one core, and in more than linear time. The jump is two fifths of the sampler's code, and is
a kernel of its own. The main kernel iterates until a jump is needed, the jump's kernel makes it, and the main kernel
goes on. Passing between them costs a few microseconds, so iterations without a jump stay within the one. The draws are
those of `Loop.run`.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ivbma_jax.model.model import Model
from ivbma_jax.model.state import State
from ivbma_jax.numerics.xla.pausing import Pausable, Pause
from ivbma_jax.run.compiled.loop import Chunk, Clock, Loop, Record, Seeds
from ivbma_jax.run.compiled.one_kernel import Probe, as_kernel
from ivbma_jax.sampler.acceptance import metropolis_moves


class _Progress(NamedTuple):
    """A chunk in the making. `iteration` is the next one to be finished, and `state` is that before it."""

    iteration: Int[Array, ""]
    state: State
    records: Record
    finite: Bool[Array, ""]
    pause: Pause


def run_in_kernels(loop: Loop, model: Model, seeds: Seeds, state: State, clock: Clock) -> tuple[Chunk, list[Probe]]:
    """Do what `loop.run` does for one chain, and return the kernels' probes too."""
    if "jump" not in metropolis_moves(model):
        state, of_start = as_kernel(loop.start, model, seeds, state, clock)
        chunk, of_loop = as_kernel(loop.advance, model, seeds, state, clock)
        return chunk, [of_start, of_loop]

    draw = Pausable(loop.draw, clock.start, model, seeds, state)

    def start(model: Model, seeds: Seeds, state: State, clock: Clock) -> _Progress:
        chunk = loop.blank_chunk(model, seeds, loop.start(model, seeds, state, clock))
        return _Progress(clock.start, *chunk, draw.unpaused())

    def iterate_and_jump(so_far: tuple[_Progress, list[Probe]]) -> tuple[_Progress, list[Probe]]:
        now, of_main = as_kernel(functools.partial(_iterate, draw), model, seeds, clock, updated=so_far[:1])
        # At the chunk's end this jump is not needed, and nothing reads it.
        jumped, of_jump = as_kernel(draw.take_branch, now.pause.earlier, now.iteration, model, seeds, now.state)
        return now._replace(pause=now.pause._replace(branch=jumped)), [of_main, of_jump]

    now, of_start = as_kernel(start, model, seeds, state, clock)
    probes = [of_start, of_start]
    now, probes = lax.while_loop(lambda so_far: so_far[0].iteration < clock.stop, iterate_and_jump, (now, probes))
    return (now.state, now.records, now.finite), probes


def _iterate(draw: Pausable, model: Model, seeds: Seeds, clock: Clock, now: _Progress) -> _Progress:
    """Iterate until the chunk ends or an iteration pauses for its jump. One that was paused is finished first."""

    def iterate(so_far: tuple[_Progress, Bool[Array, ""]]) -> tuple[_Progress, Bool[Array, ""]]:
        now = so_far[0]
        pause, (state, record, finite) = draw.run(now.pause, now.iteration, model, seeds, now.state)
        state, finite = jax.tree.map(functools.partial(jnp.where, pause.is_paused), (now.state, True), (state, finite))
        records = clock.write(now.iteration, record, now.records)  # a pause writes filler, which is later replaced
        now = _Progress(now.iteration + ~pause.is_paused, state, records, now.finite & finite, pause)
        return now, ~pause.is_paused & (now.iteration < clock.stop)

    return lax.while_loop(lambda so_far: so_far[1], iterate, (now, now.iteration < clock.stop))[0]
