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
from jax import lax
from jax.stages import Compiled, Lowered
from jaxtyping import Array, Bool

from ivbma_jax.errors import InputError
from ivbma_jax.run.compiled.cache import cached_program, serialised

VARIABLE = "IVBMA_ONE_KERNEL"
_MARK = {"xla_cpu_small_call": "true", "inlineable": "false"}
_LEVEL, _SKIPPED = "xla_backend_optimization_level", "xla_disable_hlo_passes"
_OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "",  # library fusions cannot sit inside a single kernel
    "xla_cpu_multi_thread_eigen": False,  # nor, in JAX 0.12, can calls to Eigen; small products are then inlined
    _LEVEL: 2,  # level 3 compiles longer and runs no faster
    "xla_cpu_prefer_vector_width": 512,
    # With the first pass, JAX 0.12 would merge the kernels that a loop calls. The second takes an eighth of the
    # compilation, and would make the loop only about 1% faster.
    _SKIPPED: "small-while-loop-hoisting,while-loop-invariant-code-motion",
    # Leave xla_cpu_copy_insertion_use_region_analysis off: it saves copies, but gives wrong draws in JAX 0.12.
}

Probe = Bool[Array, "1"]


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
        function: calls each part by `as_kernel`, and returns (result, probes). The parts compile side by side.
        example: arguments of the right shapes.
        around: jits the function, and may shard it.
        devices: those to compile for.
        description: names the program in the cache. Without one it is always compiled.
    """

    def build() -> Compiled:
        return _compile(around(function).lower(*example))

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
    marked = functools.partial(as_kernel, function)
    return (switch() != "off" and compile_whole(marked, example, jax.jit, jax.devices()[:1])) or jax.jit(function)


def as_kernel(function: Callable, *arguments: Any, updated: tuple = ()) -> tuple[Any, Probe]:
    """Call a function as one kernel.

    XLA aborts the process if such a kernel has an argument that it never reads. So the kernel also computes a probe
    from all of them, which the program must return.

    Args:
        function: takes the arguments, and then the `updated` ones.
        arguments: PyTrees of arrays.
        updated: further arguments, which a loop in the function carries and which it returns. The probe reads them
            afterwards, since XLA could otherwise not update them in place.

    Returns:
        The function's result, and the probe.
    """
    from jax.experimental.xla_metadata import set_xla_metadata

    given, empty = eqx.partition((arguments, updated), lambda leaf: leaf.size > 0)

    @jax.jit
    def whole_loop(given: Any) -> tuple[Any, Probe]:
        arguments, updated = eqx.combine(given, jax.tree.map(jnp.zeros_like, empty))
        result = function(*arguments, *updated)
        read = jax.tree.leaves((arguments, result if updated else ()))
        return result, functools.reduce(lax.bitwise_xor, (_probe(leaf) for leaf in read if leaf.size))

    return set_xla_metadata(whole_loop(given), **_MARK)


def _probe(array: Array) -> Probe:
    """Tell whether an array's first entry is other than zero."""
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    first = lax.slice(array, (0,) * array.ndim, (1,) * array.ndim)
    return lax.convert_element_type(lax.reshape(first, (1,)), bool)


def _compile(lowered: Lowered) -> Compiled:
    """Compile a marked program, and check that the mark still works.

    A program that calls a library, as JAX 0.12 does for a large matrix product, comes out in several kernels. That is
    no fault of the mark's, so the program is kept if a plain loop shows that the mark works.
    """
    compiled = lowered.compile(_options())
    if switch() == "auto" and not _is_whole(compiled):

        def plain_loop(x: jax.Array, trips: jax.Array) -> jax.Array:
            return lax.fori_loop(0, trips, lambda _, x: jnp.sin(x) + x.sum(), x)

        probe = jax.jit(functools.partial(as_kernel, plain_loop)).lower(np.ones(4096, np.float32), np.int32(2))
        if not _is_whole(probe.compile(_options())):
            raise NotImplementedError("XLA ignored the request.")
        logging.getLogger(__name__).info("This model's loop calls a library, so it runs as several kernels.")
    return compiled


def _options() -> dict[str, Any]:
    """Return XLA's options for a kernel. A level of optimisation, or passes to skip, set in XLA_FLAGS still hold."""
    flags = dict(re.findall(r"--(\w+)=(\S+)", os.environ.get("XLA_FLAGS", "")))
    options = dict(_OPTIONS)
    if _LEVEL in flags:
        del options[_LEVEL]
    if _SKIPPED in flags:
        options[_SKIPPED] = f"{options[_SKIPPED]},{flags[_SKIPPED]}"
    return options


def _is_whole(compiled: Compiled) -> bool:
    """Tell whether the machine code holds the one kernel."""
    return bool(re.search(rb"whole_loop[\w.]*_kernel", serialised(compiled)[0]))
