"""Compile a whole loop as one piece of machine code on a CPU.

XLA's CPU backend dispatches each operation separately, which costs more than the arithmetic of a step's many
small ones. It spares tiny loops that, by marking them as single kernels; here the same mark goes on a large
function. Such a function may hold no scatter, sort or LAPACK call.
"""

import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata

# The mark is internal to XLA, so it is used only with versions that the tests have passed on.
_FIRST_UNTESTED_JAX = (0, 13)
_OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "",  # library fusions cannot sit inside a single kernel
    "xla_cpu_multi_thread_eigen": False,  # nor, in JAX 0.12, can calls to Eigen; small products are then inlined
    "xla_backend_optimization_level": 2,  # level 3 compiles longer and runs no faster
    "xla_cpu_prefer_vector_width": 512,
}


def compile_for_cpu(function: Callable, *example: Any, around: Callable = jax.jit) -> Callable:
    """`function` compiled for arguments like `example`, as one kernel where that is possible.

    `around` jits a function that returns (result, probe), and may shard it.
    """

    def plain(*args: Any) -> tuple[Any, None]:
        return function(*args), None

    def marked(*args: Any) -> tuple[Any, jax.Array]:
        given, empty = eqx.partition(args, lambda leaf: leaf.size > 0)

        @jax.jit
        def kernel(given: Any) -> tuple[jax.Array, Any]:
            # XLA aborts the process if such a kernel has an argument that it never reads, so read them all.
            probe = jnp.stack([leaf.ravel()[0].astype(bool) for leaf in jax.tree.leaves(given)])
            return probe, function(*eqx.combine(given, jax.tree.map(jnp.zeros_like, empty)))

        return set_xla_metadata(kernel(given), xla_cpu_small_call="true", inlineable="false")[::-1]

    compiled = None
    if jax.__version_info__ < _FIRST_UNTESTED_JAX:
        try:
            compiled = around(marked).lower(*example).compile(_OPTIONS)
        except jax.errors.JaxRuntimeError as error:
            reason = str(error).splitlines()[0]
            warnings.warn(
                f"This JAX cannot compile the loop as one kernel, so it will be slower: {reason}",
                stacklevel=2,
            )
    ready = compiled or around(plain).lower(*example).compile()
    return lambda *args: ready(*args)[0]
