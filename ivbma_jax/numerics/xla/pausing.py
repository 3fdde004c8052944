"""Cut a function at its largest conditional, so that the branch can be compiled apart from the rest.

The cut is made in the traced program, so the function itself knows nothing of it. The parts compute just what the
whole would have: `run` pauses where the branch is needed, `take_branch` computes it, and a second `run` finishes.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jaxtyping import Array, Bool

Values = dict[Any, Array]  # by variable of the traced program


class Pause(NamedTuple):
    """What is kept while the function is paused.

    Attributes:
        is_paused: if not, the other fields are filler.
        earlier: the values that are computed before the conditional, and read in it or after it.
        branch: the results of the branch, once it has been taken.
    """

    is_paused: Bool[Array, ""]
    earlier: list[Array]
    branch: list[Array]


class Pausable:
    """A function that holds a `lax.cond` outside any loop or `jit`, traced for arguments like some examples."""

    def __init__(self, function: Callable, *examples: Any) -> None:
        traced, self._result = jax.make_jaxpr(function, return_shape=True)(*examples)
        self._program, self._constants = traced.jaxpr, traced.consts
        operations = self._program.eqns
        place = max(range(len(operations)), key=lambda place: _size_of_choice(operations[place]))
        self._before, self._conditional, self._after = operations[:place], operations[place], operations[place + 1 :]
        if not _size_of_choice(self._conditional):
            raise ValueError("The function has no conditional to pause at.")
        read_later = _needed(operations[place:], self._program.outvars)
        self._earlier = [variable for variable in _results(self._before) if variable in read_later]

    def unpaused(self) -> Pause:
        """Return the pause that a first `run` takes."""
        kept = (self._earlier, self._conditional.outvars)
        return Pause(jnp.array(False), *([_zeros(variable.aval) for variable in each] for each in kept))

    def run(self, pause: Pause, *arguments: Any) -> tuple[Pause, Any]:
        """Start the function, or resume it if it is paused. If it pauses now, its result is all zeros."""
        values, conditional = self._values(arguments), self._conditional
        earlier = lax.cond(
            pause.is_paused, lambda: pause.earlier, lambda: self._evaluate(self._before, values, self._earlier)
        )
        values |= zip(self._earlier, earlier, strict=True)
        pauses = (_read(values, conditional.invars)[0] > 0) & ~pause.is_paused
        for variable, taken, skipped in zip(
            conditional.outvars, pause.branch, self._branch(False, values), strict=True
        ):
            values[variable] = jnp.where(pause.is_paused, taken, skipped)

        def finish() -> Any:
            leaves = self._evaluate(self._after, values, self._program.outvars)
            return jax.tree.unflatten(jax.tree.structure(self._result), leaves)

        result = lax.cond(pauses, lambda: jax.tree.map(_zeros, self._result), finish)
        return Pause(pauses, earlier, pause.branch), result

    def take_branch(self, earlier: list[Array], *arguments: Any) -> list[Array]:
        """Compute the `branch` of a pause, from its `earlier` values and the arguments at which it paused."""
        return self._branch(True, self._values(arguments) | dict(zip(self._earlier, earlier, strict=True)))

    def _values(self, arguments: Any) -> Values:
        variables = [*self._program.constvars, *self._program.invars]
        return dict(zip(variables, [*self._constants, *jax.tree.leaves(arguments)], strict=True))

    def _branch(self, which: bool, values: Values) -> list[Array]:
        branch = core.jaxpr_as_fun(self._conditional.params["branches"][which])
        return branch(*_read(values, self._conditional.invars)[1:])

    def _evaluate(self, operations: list[core.JaxprEqn], values: Values, wanted: list[Any]) -> list[Array]:
        """Run some of the operations on the values, and return the wanted variables."""
        unnamed = self._program.debug_info.with_unknown_names()
        part = core.Jaxpr([], list(values), wanted, operations, debug_info=unnamed)
        return core.jaxpr_as_fun(core.ClosedJaxpr(part, []))(*values.values())


def _size_of_choice(operation: core.JaxprEqn) -> int:
    """Count the operations in a `lax.cond`. Anything else counts as none, and so does a choice among platforms."""

    def size(operation: core.JaxprEqn) -> int:
        return 1 + sum(size(inner) for program in core.jaxprs_in_params(operation.params) for inner in program.eqns)

    is_choice = len(operation.params.get("branches", ())) == 2 and not operation.params.get("branches_platforms")
    return size(operation) if is_choice else 0


def _needed(operations: list[core.JaxprEqn], wanted: list[Any]) -> set[core.Var]:
    """Collect the variables that some operations read, with the wanted ones."""
    read = [*wanted, *(variable for operation in operations for variable in operation.invars)]
    return {variable for variable in read if isinstance(variable, core.Var)}


def _results(operations: list[core.JaxprEqn]) -> list[core.Var]:
    return [variable for operation in operations for variable in operation.outvars]


def _read(values: Values, variables: Iterable[Any]) -> list[Array]:
    return [variable.val if isinstance(variable, core.Literal) else values[variable] for variable in variables]


def _zeros(like: Any) -> Array:
    return jnp.zeros(like.shape, like.dtype)
