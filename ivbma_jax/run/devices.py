"""Where chains run, and the executable that runs them there."""

import functools
import math
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from ..model.model import Model
from .loop import advance_batch

_CHAINS, _EVERYWHERE = PartitionSpec("chains"), PartitionSpec()
_ASSUMED_DEVICE_BYTES = 4 * 2**30

# Library fusions cannot sit inside a single kernel, and LLVM's level 3 compiles longer for no gain.
_CPU_OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": "", "xla_backend_optimization_level": 2}
# `_as_one_kernel` leans on XLA's internals, so it is used only with versions that the tests have passed on.
_FIRST_UNTESTED_JAX = (0, 13)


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
            return jax.sharding.SingleDeviceSharding(self.devices[0])
        return NamedSharding(Mesh(np.array(self.devices), ("chains",)), _CHAINS if split else _EVERYWHERE)

    def put(self, tree: PyTree[np.ndarray], split: bool) -> PyTree[jax.Array]:
        """Copy arrays, which every process holds whole, to the devices."""
        sharding = self.sharding(split)
        if len(self.devices) == 1:
            return jax.device_put(tree, sharding)
        return jax.tree.map(
            lambda leaf: jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__), tree
        )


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


def program(devices: tuple[Any, ...], slots: int, shared: bool, one_kernel: bool) -> Callable:
    """`advance_batch` across the devices, as a function of (models, seeds, states, clock)."""
    run: Callable = functools.partial(advance_batch, slots=slots, shared=shared)
    if one_kernel:
        run = _as_one_kernel(run)
    if len(devices) == 1:
        return run
    specs = (_EVERYWHERE if shared else _CHAINS, _CHAINS, _CHAINS, _EVERYWHERE)
    return jax.shard_map(
        run, mesh=Mesh(np.array(devices), ("chains",)), in_specs=specs, out_specs=_CHAINS, check_vma=False
    )


@functools.lru_cache(maxsize=32)
def executable(
    devices: tuple[Any, ...], width: int, slots: int, shared: bool, structure: Any, leaves: tuple
) -> Any:
    """The compiled `program` for arguments of this structure and these shapes. It takes their leaves."""

    def compiled(one_kernel: bool) -> Any:
        def flat(*leaves: jax.Array) -> tuple[list[jax.Array], dict[str, jax.Array]]:
            states, records = program(devices, slots, shared, one_kernel)(
                *jax.tree.unflatten(structure, leaves)
            )
            return jax.tree.leaves(states), records

        gathered = Placement(devices, width, 1).sharding(split=jax.process_count() == 1)
        return (
            jax.jit(flat, out_shardings=gathered).lower(*leaves).compile(_CPU_OPTIONS if one_kernel else None)
        )

    if devices[0].platform == "cpu" and width == 1 and jax.__version_info__ < _FIRST_UNTESTED_JAX:
        try:
            return compiled(one_kernel=True)
        except jax.errors.JaxRuntimeError as error:
            reason = str(error).splitlines()[0]
            warnings.warn(
                f"This JAX cannot compile the loop as one kernel, so it will run slower: {reason}",
                stacklevel=2,
            )
    return compiled(one_kernel=False)


def _as_one_kernel(function: Callable) -> Callable:
    """Have XLA's CPU backend emit a function as one piece of machine code, as it does for tiny loops.

    Otherwise it dispatches each of a step's many small operations separately, which costs more than their
    arithmetic. The function may hold no scatter, sort or LAPACK call.
    """

    def marked(*args: Any) -> tuple[Any, dict[str, jax.Array]]:
        given, empty = eqx.partition(args, lambda leaf: leaf.size > 0)

        @jax.jit
        def kernel(given: Any) -> tuple[Any, dict[str, jax.Array]]:
            states, records = function(*eqx.combine(given, jax.tree.map(jnp.zeros_like, empty)))
            # XLA aborts the process if such a kernel has an argument that it never reads, so read them all.
            # The clock's `stop` is never zero, which makes this true in a way that XLA cannot foresee.
            true = jnp.stack([leaf.ravel()[0].astype(bool) for leaf in jax.tree.leaves(given)]).any()
            return states, records | {"finite": records["finite"] & true}

        return set_xla_metadata(kernel(given), xla_cpu_small_call="true", inlineable="false")

    return marked
