"""Compile a whole loop as one piece of machine code on a CPU.

XLA's CPU backend dispatches each operation separately, which costs more than the arithmetic of a step's many
small ones. It spares tiny loops that, by marking them as single kernels; here the same mark goes on a large
function. Such a function may hold no scatter, no sort and no call to a library, such as LAPACK.

The mark is internal to XLA, and a later one could ignore it in silence. So the machine code is searched for a
kernel with the function's name, which exists only if the mark took effect.
"""

import functools
import logging
import os
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.stages import Compiled, Lowered

from ivbma_jax.errors import InputError
from ivbma_jax.run.compiled.cache import cached_program

VARIABLE = "IVBMA_ONE_KERNEL"
_MARK = {"xla_cpu_small_call": "true", "inlineable": "false"}
_OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "",  # library fusions cannot sit inside a single kernel
    "xla_cpu_multi_thread_eigen": False,  # nor, in JAX 0.12, can calls to Eigen; small products are then inlined
    "xla_backend_optimization_level": 2,  # level 3 compiles longer and runs no faster
    "xla_cpu_prefer_vector_width": 512,
}


def switch() -> str:
    """Read the user's choice: "auto" checks that the mark works, "on" trusts it, and "off" never tries it."""
    choice = os.environ.get(VARIABLE, "").lower() or "auto"
    if choice not in ("auto", "on", "off"):
        raise InputError(f"{VARIABLE} must be auto, on or off, not {choice!r}.")
    return choice


def compile_whole(
    function: Callable, example: Sequence[Any], around: Callable, devices: Sequence[Any], description: Any = None
) -> Callable | None:
    """Compile the parts of a function as one kernel each, or warn and return None if JAX cannot.

    Args:
        function: takes the arguments and `as_kernel`, in which it wraps each part. The parts compile side by side.
        example: arguments of the right shapes.
        around: jits a function that returns (result, probes), and may shard it.
        devices: those to compile for.
        description: names the program in the cache. Without one it is always compiled.
    """

    def build() -> Compiled:
        return _compile(around(_marked(function)).lower(*example))

    try:
        compiled = build() if description is None else cached_program((description, _OPTIONS, switch()), devices, build)
    except Exception as error:  # a fault in `function` itself comes up again without the mark
        reason = str(error).partition("\n")[0]
        message = f"This JAX cannot compile the loop as one kernel, so it will be slower: {reason}"
        warnings.warn(f"{message} {VARIABLE}=off skips the attempt.", RuntimeWarning, stacklevel=2)
        return None
    return lambda *args: compiled(*args)[0]


def compile_for_cpu(function: Callable, *example: Any) -> Callable:
    """Compile `function` for arguments like `example`, as one kernel where that is possible."""
    whole = None if switch() == "off" else compile_whole(_in_one_part(function), example, jax.jit, jax.devices()[:1])
    return whole or jax.jit(function)


def _in_one_part(function: Callable) -> Callable:
    return lambda *args, as_kernel: as_kernel(function)(*args)


def _marked(function: Callable) -> Callable:
    """Give `function` an `as_kernel` that puts the mark on a part. The wrapper returns (result, probes)."""
    from jax.experimental.xla_metadata import set_xla_metadata

    def marked(*args: Any) -> tuple[Any, list[jax.Array]]:
        probes = []

        def call(part: Callable, *args: Any) -> Any:
            given, empty = eqx.partition(args, lambda leaf: leaf.size > 0)

            @jax.jit
            def whole_loop(given: Any) -> tuple[jax.Array, Any]:
                # XLA aborts the process if such a kernel has an argument that it never reads, so read them all.
                probe = jnp.stack([leaf.ravel()[0].astype(bool) for leaf in jax.tree.leaves(given)])
                return probe, part(*eqx.combine(given, jax.tree.map(jnp.zeros_like, empty)))

            probe, result = set_xla_metadata(whole_loop(given), **_MARK)
            probes.append(probe)
            return result

        return function(*args, as_kernel=lambda part: functools.partial(call, part)), probes

    return marked


def _compile(lowered: Lowered) -> Compiled:
    """Compile a marked program, and check that the mark still works.

    A program that calls a library, as JAX 0.12 does for a large matrix product, comes out in several kernels. That is
    no fault of the mark's, so the program is kept if a plain loop shows that the mark works.
    """
    compiled = lowered.compile(_OPTIONS)
    if switch() == "auto" and not _is_whole(compiled):

        def plain_loop(x: jax.Array, trips: jax.Array) -> jax.Array:
            return jax.lax.fori_loop(0, trips, lambda _, x: jnp.sin(x) + x.sum(), x)

        probe = jax.jit(_marked(_in_one_part(plain_loop))).lower(np.ones(4096, np.float32), np.int32(2))
        if not _is_whole(probe.compile(_OPTIONS)):
            raise NotImplementedError("XLA ignored the request.")
        logging.getLogger(__name__).info("This model's loop calls a library, so it runs as several kernels.")
    return compiled


def _is_whole(compiled: Compiled) -> bool:
    """Tell whether the machine code holds the one kernel."""
    from jax.experimental.serialize_executable import serialize

    return bool(re.search(rb"whole_loop[\w.]*_kernel", serialize(compiled)[0]))
