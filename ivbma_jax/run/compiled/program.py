"""The loop across the devices, compiled for arguments of known shapes."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
from jax.stages import Lowered

from ivbma_jax.model.model import Model
from ivbma_jax.model.state import State
from ivbma_jax.run.compiled.cache import cached, cached_program
from ivbma_jax.run.compiled.devices import Placement, partition
from ivbma_jax.run.compiled.lone_chain import run_in_kernels
from ivbma_jax.run.compiled.loop import Chunk, Clock, Loop, Record, Seeds, first_record
from ivbma_jax.run.compiled.one_kernel import Probe, compile_whole


@dataclass(frozen=True)
class Program:
    """The loop as a function of its arguments' leaves. It returns the states as leaves too, which is quicker.

    Attributes:
        structure: that of (models, seeds, states, clock).
        leaves: their shapes, dtypes and shardings.
    """

    loop: Loop
    placement: Placement
    structure: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]

    @property
    def description(self) -> tuple:
        """All that tells this program from another, apart from its devices."""
        return self.loop, self.structure, self.leaves

    def lower(self) -> Lowered:
        """Lower the loop for arguments of the known shapes."""
        return self.jit(self.run).lower(*self.leaves)

    def run(self, models: Model, seeds: Seeds, states: State, clock: Clock) -> tuple:
        """Run the loop. A lone chain goes without the chains' axis, since under vmap it would take every branch."""
        if len(seeds) > 1:
            return _flattened(self.loop.run(models, seeds, states, clock))
        return _flattened(_as_batch(self.loop.run(*self._only_chain(models, seeds, states), clock)))

    def run_in_kernels(self, models: Model, seeds: Seeds, states: State, clock: Clock) -> tuple[tuple, list[Probe]]:
        """Run the loop of a lone chain in a few kernels, and return their probes too."""
        chunk, probes = run_in_kernels(self.loop, *self._only_chain(models, seeds, states), clock)
        return _flattened(_as_batch(chunk)), probes

    def _only_chain(self, models: Model, seeds: Seeds, states: State) -> tuple[Model, Seeds, State]:
        def first(batch: Any) -> Any:
            return jax.tree.map(lambda leaf: leaf[0], batch)

        return models if self.loop.shared else first(models), first(seeds), first(states)

    def jit(self, function: Callable) -> Any:
        """Shard a function of the loop's arguments by chain, and jit it as a function of their leaves."""
        if len(self.placement.devices) > 1:
            specs = tuple(map(partition, (not self.loop.shared, True, True, False)))
            mesh = self.placement.mesh
            function = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=partition(True), check_vma=False)

        def chunk(*leaves: jax.Array) -> Any:
            return function(*jax.tree.unflatten(self.structure, leaves))

        return jax.jit(chunk, out_shardings=self.placement.sharding(split=jax.process_count() == 1), keep_unused=True)


def _as_batch(chunk: Chunk) -> Chunk:
    return jax.tree.map(lambda leaf: leaf[None], chunk)


def _flattened(chunk: Chunk) -> tuple:
    states, records, finite = chunk
    return jax.tree.leaves(states), records, finite


def outline(model: Model) -> tuple[State, Record]:
    """Return the shapes of a model's state and of its record. To find them takes a trace, so they are cached too."""
    with jax.enable_x64(True):
        leaves, structure = jax.tree.flatten(model)
        return _outline(structure, tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves))


@functools.lru_cache(maxsize=32)
def _outline(structure: Any, leaves: tuple[jax.ShapeDtypeStruct, ...]) -> tuple[State, Record]:
    model = jax.tree.unflatten(structure, leaves)
    return cached(("outline", structure, leaves), lambda: jax.eval_shape(first_record, model))


@functools.lru_cache(maxsize=32)
def executable(program: Program, one_kernel: bool) -> Callable | None:
    """Compile the program, or return None if it was to be one kernel and cannot be."""
    devices = program.placement.devices
    with jax.enable_x64(True):
        if one_kernel:
            return compile_whole(program.run_in_kernels, program.leaves, program.jit, devices, program.description)
        return cached_program(program.description, devices, lambda: program.lower().compile())
