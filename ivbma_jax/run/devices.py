"""Where chains run, and the executable that runs them there."""

import functools
import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from ..model.model import Model
from .loop import advance_batch
from .one_kernel import compile_for_cpu

_CHAINS, _EVERYWHERE = PartitionSpec("chains"), PartitionSpec()
_ASSUMED_DEVICE_BYTES = 4 * 2**30


@dataclass(frozen=True)
class Placement:
    """A call runs `width` chains on each device, and `threads` calls run at once."""

    devices: tuple[Any, ...]
    width: int
    threads: int

    @classmethod
    def choose(cls, chains: int, bytes_per_chain: int, width: int | None = None) -> "Placement":
        """One chain at a time on each CPU core, or the widest batch that fits on each accelerator.

        A batched loop runs as long as its slowest chain. That is wasted time on a CPU, and free on a GPU.
        """
        devices = tuple(jax.devices())
        on_cpu = devices[0].platform == "cpu"
        if width is None and on_cpu:
            width = 1
        elif width is None:
            memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", _ASSUMED_DEVICE_BYTES)
            width = widest(math.ceil(chains / len(devices)), memory // 2 // bytes_per_chain)
        return cls(devices, width, cores() if on_cpu and len(devices) == 1 else 1)

    @property
    def batch(self) -> int:
        return self.width * len(self.devices)

    def sharding(self, split: bool) -> Any:
        if len(self.devices) == 1:
            return None  # the default device
        return NamedSharding(Mesh(np.array(self.devices), ("chains",)), _CHAINS if split else _EVERYWHERE)

    def put(self, tree: PyTree[np.ndarray], split: bool) -> PyTree[jax.Array]:
        """Copy arrays, which every process holds whole, to the devices."""
        sharding = self.sharding(split)
        if len(self.devices) == 1:
            return jax.device_put(tree, sharding)
        return jax.tree.map(lambda leaf: jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__), tree)


def widest(chains: int, limit: int) -> int:
    """The width, at most `limit`, that covers the chains in the fewest and most even batches."""
    return math.ceil(chains / math.ceil(chains / max(limit, 1)))


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def working_bytes(model: Model) -> int:
    """A generous estimate of what one chain needs on a device, apart from its records."""
    rows, columns = model.columns.design.shape
    tables = 4 * 3 * (2 * columns) ** 2 * (1 if model.slab.gram is None else 2)
    per_row = 3 * columns + 4 * model.likelihood.components * len(model.layout.equations) ** 2
    return model.dtype.itemsize * (tables + rows * (per_row if model.likelihood.needs_rows else 3 * columns))


def program(devices: tuple[Any, ...], slots: int, shared: bool) -> Callable:
    """`advance_batch` across the devices, as a function of (models, seeds, states, clock)."""
    return _sharded(functools.partial(advance_batch, slots=slots, shared=shared), devices, shared)


@functools.lru_cache(maxsize=32)
def executable(
    devices: tuple[Any, ...], width: int, slots: int, shared: bool, structure: Any, leaves: tuple
) -> Callable:
    """The compiled `program` for arguments of this structure and these shapes.

    It takes their leaves, and returns the states' leaves and the records, which is quicker than PyTrees.
    """

    def jit_across_devices(function: Callable) -> Any:
        def flat(*leaves: jax.Array) -> Any:
            return _sharded(function, devices, shared)(*jax.tree.unflatten(structure, leaves))

        gathered = Placement(devices, width, 1).sharding(split=jax.process_count() == 1)
        return jax.jit(flat, out_shardings=gathered)

    def run(*arguments: Any) -> tuple[list[jax.Array], dict[str, jax.Array]]:
        states, records = advance_batch(*arguments, slots=slots, shared=shared)  # type: ignore[misc]
        return jax.tree.leaves(states), records

    if devices[0].platform == "cpu" and width == 1:
        return compile_for_cpu(run, *leaves, around=jit_across_devices)
    return jit_across_devices(run).lower(*leaves).compile()


def _sharded(function: Callable, devices: tuple[Any, ...], shared: bool) -> Callable:
    if len(devices) == 1:
        return function
    specs = (_EVERYWHERE if shared else _CHAINS, _CHAINS, _CHAINS, _EVERYWHERE)
    mesh = Mesh(np.array(devices), ("chains",))
    return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=_CHAINS, check_vma=False)
