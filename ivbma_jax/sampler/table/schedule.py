"""Two schedules for one kernel. They share every formula, and differ in how they loop.

A lone chain on a CPU should pay only for the flips that happen. A batch would then run as long as its slowest
chain, and a GPU would wait for the host on every trip, so a batch visits every column and masks the rest.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ivbma_jax.numerics.xla.indexing import first, positions, put, take
from ivbma_jax.numerics.xla.rowwise import RowProducts, VectorProducts, WholeProducts
from ivbma_jax.sampler.table.swept import BLOCK, Blocked, Lazy, Matrix, Swept, Vector
from ivbma_jax.sampler.table.table import At, Regression, Table, everywhere
from ivbma_jax.sampler.tuning import LOCK_STEP_EFFORT, SEQUENTIAL_EFFORT, Effort

Mask = Bool[Array, " terms"]
Value = TypeVar("Value")
Sweepable = TypeVar("Sweepable", Table, Swept)


class AcceptReject(NamedTuple):
    """A Metropolis test between two models, each of which needs a sweep table. Candidate 0 is current, and 1 proposed.

    Attributes:
        evaluate: from a candidate's number, its table and its log marginal likelihood.
        finish: from the table that is kept, and whether the proposal was accepted, the move's result.
        threshold: the proposal is accepted if its log marginal likelihood exceeds the current one by this much.
    """

    evaluate: Callable[[Int[Array, ""]], tuple[Table, Float[Array, ""]]]
    finish: Callable[[Table, Bool[Array, ""]], Any]
    threshold: Float[Array, ""]

    def accepts(self, log_likelihoods: Float[Array, " 2"]) -> Bool[Array, ""]:
        """Tell whether the proposal is accepted, from the two candidates' log marginal likelihoods."""
        return (log_likelihoods[1] - log_likelihoods[0] > self.threshold) & jnp.isfinite(log_likelihoods).all()


class Schedule(ABC):
    """How the sampler loops and branches. Moves do both only through these methods.

    Attributes:
        fixed_trips: whether every loop must make a number of trips that is known in advance.
        effort: how many optional moves an iteration makes.
        row_products: how sums over the rows are computed.
    """

    fixed_trips: ClassVar[bool]
    effort: ClassVar[Effort]
    row_products: ClassVar[RowProducts]

    def table(
        self, regression: Regression, included: Mask, normal: Vector, spare: int = 0, accumulates: bool = False
    ) -> Table:
        """Build the table of a model, with room for `spare` further flips.

        If it `accumulates`, its `log_bayes_factor` is against the empty model.
        """
        empty = Table.empty(regression, normal, functools.partial(self.store, spare=spare))
        return self.visit(empty.accumulating(accumulates), lambda _, at: at(included))

    def eliminate(self, swept: Swept, columns: Mask) -> Swept:
        """Sweep some leading columns, where only the `corner` will be read."""
        return self.visit(swept, lambda _, at: at(columns))

    def width(self, terms: int) -> int:
        """Return the size of table that suits this many terms."""
        return terms

    @abstractmethod
    def store(self, matrix: Matrix, squares: Vector, spare: int = 0) -> Swept:
        """Store for sweeping a matrix whose diagonal is `squares`."""

    @abstractmethod
    def visit(self, table: Sweepable, wanted: Callable[[Sweepable, At], Mask]) -> Sweepable:
        """Go through the leading columns in order, and flip each one that is `wanted` when its turn comes."""

    @abstractmethod
    def flip_some(self, table: Table, columns: Int[Array, " few"], wanted: Bool[Array, " few"]) -> Table:
        """Flip those of a few columns that are wanted."""

    @abstractmethod
    def repeat(self, body: Callable[[Value, Any], Value], value: Value, inputs: Any) -> Value:
        """Apply `body` for each of a few inputs."""

    @abstractmethod
    def each(self, function: Callable[[Any], Any], inputs: Any) -> Any:
        """Map a function along a short first axis."""

    @abstractmethod
    def when(self, needed: Bool[Array, ""], change: Callable[[], Value], unchanged: Value) -> Value:
        """Return what `change` gives if it is needed, and else `unchanged`."""

    @abstractmethod
    def accept_reject(self, test: AcceptReject, needed: Bool[Array, ""], unchanged: Value) -> Value:
        """Make the test and return what its `finish` gives, or `unchanged` if the test is not needed."""

    def chance(self, uniform: Array, rate: Array | float) -> Bool[Array, ""]:
        """Decide whether to make a jump or a pair flip, which a lone chain does only at this rate."""
        return jnp.array(True) if self.effort.always_jumps else uniform < rate


class Sequential(Schedule):
    """For one chain at a time: loops go straight to the next flip, and branches that are not taken cost nothing."""

    fixed_trips = False
    effort = SEQUENTIAL_EFFORT
    row_products = VectorProducts()

    def store(self, matrix: Matrix, squares: Vector, spare: int = 0) -> Swept:
        return Lazy.start(matrix, squares, len(squares) + spare)

    def visit(self, table: Sweepable, wanted: Callable[[Sweepable, At], Mask]) -> Sweepable:
        def find_next(table: Sweepable, after: Array) -> tuple[Sweepable, Array, Array]:
            mask = wanted(table, everywhere)
            column = first(mask & (positions(len(mask)) > after))
            is_found = column < len(mask)
            return table, column, is_found

        def flip(so_far: tuple[Sweepable, Array, Array]) -> tuple[Sweepable, Array, Array]:
            table, column, _ = so_far
            return find_next(table.flip(column), column)

        return lax.while_loop(lambda so_far: so_far[2], flip, find_next(table, jnp.int32(-1)))[0]

    def flip_some(self, table: Table, columns: Int[Array, " few"], wanted: Bool[Array, " few"]) -> Table:
        def flip(so_far: tuple[Table, Array]) -> tuple[Table, Array]:
            table, place = so_far
            next_place = first(wanted & (positions(len(wanted)) > place))
            return table.flip(take(columns, place)), next_place

        return lax.while_loop(lambda so_far: so_far[1] < len(wanted), flip, (table, first(wanted)))[0]

    def repeat(self, body: Callable[[Value, Any], Value], value: Value, inputs: Any) -> Value:
        return lax.scan(lambda value, one: (body(value, one), None), value, inputs)[0]

    def each(self, function: Callable[[Any], Any], inputs: Any) -> Any:
        return lax.map(function, inputs)

    def when(self, needed: Bool[Array, ""], change: Callable[[], Value], unchanged: Value) -> Value:
        return lax.cond(needed, change, lambda: unchanged)

    def accept_reject(self, test: AcceptReject, needed: Bool[Array, ""], unchanged: Value) -> Value:
        """Hold one table at a time: the proposal's, the current model's, and the proposal's again if it is accepted."""
        proposal, current, proposal_again, done = range(4)

        def evaluate(so_far: tuple[Array, Array, Value]) -> tuple[Array, Array, Value]:
            turn, log_likelihoods, result = so_far
            candidate = 1 - turn % 2
            table, log_likelihood = test.evaluate(candidate)
            log_likelihoods = put(log_likelihoods, candidate, log_likelihood)
            is_last = (turn == proposal_again) | ((turn == current) & ~test.accepts(log_likelihoods))
            result = self.when(is_last, lambda: test.finish(table, turn == proposal_again), result)
            return jnp.where(is_last, done, turn + 1), log_likelihoods, result

        first_turn = jnp.where(test.threshold == jnp.inf, jnp.int32(current), jnp.int32(proposal))
        start = (jnp.where(needed, first_turn, done), jnp.zeros(2, test.threshold.dtype), unchanged)
        return lax.while_loop(lambda so_far: so_far[0] < done, evaluate, start)[2]


class LockStep(Schedule):
    """For a batch: every chain visits every column and computes both sides of every branch."""

    fixed_trips = True
    effort = LOCK_STEP_EFFORT
    row_products = WholeProducts()

    def eliminate(self, swept: Swept, columns: Mask) -> Swept:
        """Sweep as `Schedule.eliminate` does, but drop the columns that are done with half way."""
        half = len(columns) // 2 // BLOCK * BLOCK + BLOCK
        if half >= len(columns):
            return super().eliminate(swept, columns)
        done = super().eliminate(swept, columns[:half])
        assert isinstance(done, Blocked)
        return super().eliminate(done.after(half), columns[half:])

    def width(self, terms: int) -> int:
        return -(-terms // BLOCK) * BLOCK  # whole vectors on a CPU

    def store(self, matrix: Matrix, squares: Vector, spare: int = 0) -> Swept:
        return Blocked.start(matrix, squares)

    def visit(self, table: Sweepable, wanted: Callable[[Sweepable, At], Mask]) -> Sweepable:
        size = len(jax.eval_shape(lambda table: wanted(table, everywhere), table))

        def block(index: Any, table: Sweepable) -> Sweepable:
            table = _each_matrix(Blocked.settled, table)
            for offset in range(BLOCK):
                place = BLOCK * index + offset  # the last block may reach past the end
                column = jnp.minimum(place, size - 1)
                is_wanted = wanted(table, functools.partial(take, index=column))
                table = table.flip(column, is_wanted & (place < size))
            return table

        # A new table's first block stands outside the loop, which then needs no empty updates to start from.
        is_new = not jax.tree.leaves(table, is_leaf=_is_blocked)[0].pending
        table = block(np.int32(0), table) if is_new else _each_matrix(Blocked.rested, table)
        return lax.fori_loop(np.int32(is_new), np.int32(-(-size // BLOCK)), block, table)

    def flip_some(self, table: Table, columns: Int[Array, " few"], wanted: Bool[Array, " few"]) -> Table:
        return self.repeat(lambda table, one: table.flip(*one), table, (columns, wanted))

    def repeat(self, body: Callable[[Value, Any], Value], value: Value, inputs: Any) -> Value:
        for index in range(len(jax.tree.leaves(inputs)[0])):
            value = body(value, jax.tree.map(lambda stacked, index=index: stacked[index], inputs))
        return value

    def each(self, function: Callable[[Any], Any], inputs: Any) -> Any:
        return jax.vmap(function)(inputs)

    def when(self, needed: Bool[Array, ""], change: Callable[[], Value], unchanged: Value) -> Value:
        return jax.tree.map(lambda new, old: jnp.where(needed, new, old), change(), unchanged)

    def accept_reject(self, test: AcceptReject, needed: Bool[Array, ""], unchanged: Value) -> Value:
        tables, log_likelihoods = jax.vmap(test.evaluate)(positions(2))
        accepted = test.accepts(log_likelihoods)
        winner = jax.tree.map(lambda both: jnp.where(accepted, both[1], both[0]), tables)
        return self.when(needed, lambda: test.finish(winner, accepted), unchanged)


def _each_matrix(change: Callable[[Blocked], Blocked], table: Sweepable) -> Sweepable:
    return jax.tree.map(lambda part: change(part) if _is_blocked(part) else part, table, is_leaf=_is_blocked)


def _is_blocked(part: Any) -> bool:
    return isinstance(part, Blocked)


SEQUENTIAL, LOCK_STEP = Sequential(), LockStep()
SCHEDULES = {"sequential": SEQUENTIAL, "lock-step": LOCK_STEP}
