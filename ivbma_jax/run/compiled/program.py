"""The loop across the devices, compiled for arguments of known shapes."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
from jax.stages import Lowered

from ivbma_jax.run.compiled.cache import cached
from ivbma_jax.run.compiled.devices import Placement, partition
from ivbma_jax.run.compiled.loop import Loop
from ivbma_jax.run.compiled.one_kernel import compile_whole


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

    def lower(self) -> Lowered:
        """Lower the loop for arguments of the known shapes."""
        return self.jit(self.run).lower(*self.leaves)

    def run(self, *arguments: Any) -> tuple:
        """Run the loop, and flatten the states that it returns."""
        states, records, finite = self.loop(*arguments)
        return jax.tree.leaves(states), records, finite

    def jit(self, function: Callable) -> Any:
        """Shard a function of the loop's arguments by chain, and jit it as a function of their leaves."""
        if len(self.placement.devices) > 1:
            specs = tuple(map(partition, (not self.loop.shared, True, True, False)))
            mesh = self.placement.mesh
            function = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=partition(True), check_vma=False)

        def chunk(*leaves: jax.Array) -> Any:
            return function(*jax.tree.unflatten(self.structure, leaves))

        return jax.jit(chunk, out_shardings=self.placement.sharding(split=jax.process_count() == 1), keep_unused=True)


@functools.lru_cache(maxsize=32)
def executable(program: Program, one_kernel: bool) -> Callable | None:
    """Compile the program, or return None if it was to be one kernel and cannot be."""
    devices = program.placement.devices
    with jax.enable_x64(True):
        if one_kernel:
            return compile_whole(program.run, program.leaves, program.jit, devices)
        lowered = program.lower()
        return cached(lowered, {}, devices, lowered.compile)
