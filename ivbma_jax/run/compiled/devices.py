"""Where chains run, how many at a time, and on which schedule."""

import math
import os
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from ivbma_jax.model.model import Model

_ASSUMED_DEVICE_BYTES = 4 * 2**30
# Up to about this size, dispatching a step's operations one by one costs more than their arithmetic.
_SMALL_BYTES = 2**21
_WIDEST_ON_CPU = 64


@dataclass(frozen=True)
class Placement:
    """A call runs `width` chains on each device, and `threads` calls run at once."""

    devices: tuple[Any, ...]
    width: int
    threads: int

    @classmethod
    def choose(
        cls, chains: int, bytes_per_chain: int, width: int | None = None, dispatch_bound: bool = False
    ) -> "Placement":
        """Place one chain at a time on each CPU core, or the widest batch that fits on each accelerator.

        One chain pays only for the flips that happen. But if its time would go on dispatching small operations,
        a CPU too gains from sharing them among a batch.
        """
        devices = visible()
        threads = cores() if len(devices) == 1 and not has_accelerator() else 1
        share = math.ceil(chains / len(devices) / threads)
        if width is None and has_accelerator():
            width = widest(share, room() // bytes_per_chain)
        elif width is None:
            width = widest(share, _WIDEST_ON_CPU) if dispatch_bound else 1
        return cls(devices, width, threads)

    @property
    def batch(self) -> int:
        """The number of chains in one call."""
        return self.width * len(self.devices)

    @property
    def on_cpu(self) -> bool:
        """Whether the devices are CPUs."""
        return is_cpu(self.devices[0])

    @property
    def lock_step(self) -> bool:
        """Whether the chains follow the lock-step schedule, and not the sequential one."""
        return self.width > 1 or not self.on_cpu

    @property
    def mesh(self) -> Mesh:
        """The devices, along one axis for the chains."""
        return Mesh(np.array(self.devices), ("chains",))

    def sharding(self, split: bool) -> Any:
        """Return the sharding of an array that is `split` by chain among the devices, or else copied to each."""
        if len(self.devices) == 1:
            single = getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding
            return single(self.devices[0])
        return NamedSharding(self.mesh, partition(split))

    def put(self, tree: PyTree[np.ndarray], split: bool) -> PyTree[jax.Array]:
        """Copy arrays, which every process holds whole, to the devices."""
        sharding = self.sharding(split)
        if len(self.devices) == 1:
            return jax.device_put(tree, sharding)
        return jax.tree.map(lambda leaf: jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__), tree)


def partition(split: bool) -> PartitionSpec:
    """Return the partition of an array that is `split` by chain, or else copied."""
    return PartitionSpec("chains") if split else PartitionSpec()


def visible() -> tuple[Any, ...]:
    """List the devices that JAX can use."""
    return tuple(jax.devices())


def is_cpu(device: Any) -> bool:
    """Tell whether a device is a CPU."""
    return device.platform == "cpu"


def has_accelerator() -> bool:
    """Tell whether JAX runs on a GPU or a TPU."""
    return not is_cpu(visible()[0])


def room() -> int:
    """Return the bytes that chains may take on each accelerator: half its memory."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", _ASSUMED_DEVICE_BYTES) // 2


def widest(chains: int, limit: int) -> int:
    """Find the width, at most `limit`, that covers the chains in the fewest and most even batches."""
    return math.ceil(chains / math.ceil(chains / max(limit, 1)))


def cores() -> int:
    """Count the cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def working_bytes(model: Model) -> int:
    """Estimate generously what one chain needs on a device, apart from its records."""
    rows, columns = model.columns.design.shape
    tables = 4 * 3 * (2 * columns) ** 2 * (1 if model.slab.gram is None else 2)
    per_row = 3 * columns + 4 * model.likelihood.components * len(model.layout.equations) ** 2
    return model.dtype.itemsize * (tables + rows * (per_row if model.likelihood.needs_rows else 3 * columns))


def is_small(model: Model) -> bool:
    """Tell whether dispatching a step's operations one by one would cost more than their arithmetic."""
    return working_bytes(model) <= _SMALL_BYTES
