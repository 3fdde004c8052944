"""A conditional that, under `vmap`, computes its branch only for those in the batch that need it.

`lax.cond` would compute it for all. Here they are gathered a few at a time, by a loop whose length depends on their
number. That suits a CPU, but an accelerator would wait for the host on every trip.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend import core
from jaxtyping import Array, Bool, Int

Value = TypeVar("Value")
Arrays = list[Array]


def cond_on_cpu(needed: Bool[Array, ""], change: Callable[[], Value], unchanged: Value) -> Value:
    """Return what `change` gives, but on a CPU only if it is needed, and else `unchanged`."""
    traced = jax.make_jaxpr(change)()  # what it reads become arguments, which can then be gathered
    program = traced.jaxpr
    unnamed = program.debug_info.with_unknown_names()
    explicit = core.Jaxpr([], program.constvars, program.outvars, program.eqns, debug_info=unnamed)
    function = jax.jit(core.jaxpr_as_fun(core.ClosedJaxpr(explicit, [])))  # so that each `vmap` reuses its work
    leaves, structure = jax.tree.flatten(unchanged)
    arguments = list(map(jnp.asarray, traced.consts))
    results = lax.platform_dependent(
        cpu=lambda: _conditional(function)(needed, arguments, leaves), default=lambda: function(*arguments)
    )
    return jax.tree.unflatten(structure, results)


def _conditional(function: Callable[..., Arrays]) -> Callable[..., Arrays]:
    """Make the conditional. Each `vmap` gives every array one more leading axis, of length 1 where it is shared."""

    @custom_vmap
    def conditional(needed: Bool[Array, "*batch"], arguments: Arrays, unchanged: Arrays) -> Arrays:
        if needed.ndim:
            return _change_those_needed(function, needed, arguments, unchanged)
        return lax.cond(needed, lambda: function(*arguments), lambda: unchanged)

    @conditional.def_vmap
    def with_axis(size: int, are_batched: list[Any], *given: Any) -> tuple[Arrays, list[bool]]:
        stacked = jax.tree.map(lambda array, has_axis: array if has_axis else array[None], list(given), are_batched)
        needed, arguments, unchanged = stacked
        needed, unchanged = jax.tree.map(lambda a: jnp.broadcast_to(a, (size, *a.shape[1:])), (needed, unchanged))
        return conditional(needed, arguments, unchanged), [True] * len(unchanged)

    return conditional


def _change_those_needed(
    function: Callable[..., Arrays], needed: Bool[Array, "*batch"], arguments: Arrays, unchanged: Arrays
) -> Arrays:
    """Call the function on groups of those that need it. A smaller group wastes less, and a larger one fewer calls."""
    size = math.ceil(math.sqrt(needed.size))
    places = jnp.flatnonzero(
        needed, size=needed.size + size, fill_value=jnp.argmax(needed)
    )  # repeats fill a last group
    shapes = [argument.shape[: needed.ndim] for argument in arguments]
    axes = [0 if math.prod(shape) > 1 else None for shape in shapes]

    def change_group(group: Int[Array, ""], results: Arrays) -> Arrays:
        index = jnp.unravel_index(lax.dynamic_slice_in_dim(places, group * size, size), needed.shape)
        gathered = map(functools.partial(_gather, index), arguments, shapes)
        changed = jax.vmap(function, tuple(axes), axis_size=size)(*gathered)
        return [result.at[index].set(new) for result, new in zip(results, changed, strict=True)]

    return lax.fori_loop(0, (needed.sum() + size - 1) // size, change_group, unchanged)


def _gather(index: tuple[Int[Array, " size"], ...], array: Array, batch_shape: tuple[int, ...]) -> Array:
    """Read some members of the batch, or the one value that all share."""
    return array[tuple(along if length > 1 else 0 for along, length in zip(index, batch_shape, strict=True))]
