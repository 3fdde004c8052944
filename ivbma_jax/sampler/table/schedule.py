"""Two schedules for one kernel. They share every formula, and differ in how they loop.

A lone chain on a CPU should pay only for the flips that happen. A batch would then run as long as its slowest
chain, and a GPU would wait for the host on every trip, so a batch visits every column and masks the rest.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ivbma_jax.numerics.xla.batching import cond_on_cpu
from ivbma_jax.numerics.xla.indexing import first, positions, put, take
from ivbma_jax.numerics.xla.rowwise import RowProducts, VectorProducts, WholeProducts
from ivbma_jax.sampler.table.blocks import flip_block, settled
from ivbma_jax.sampler.table.swept import Dense, Lazy, Matrix, Swept, Vector
from ivbma_jax.sampler.table.table import Regression, Table
from ivbma_jax.sampler.table.view import Mask, Wanted
from ivbma_jax.sampler.tuning import LOCK_STEP_EFFORT, SEQUENTIAL_EFFORT, Effort

Value = TypeVar("Value")
Due = Bool[Array, ""] | bool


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
        empty = Table.empty(regression, normal, functools.partial(self._stored, spare=spare))
        return self.visit(empty.accumulating(accumulates), lambda view: view.at(included))

    def store(self, matrix: Matrix, squares: Vector) -> Table:
        """Store for sweeping a matrix whose diagonal is `squares`."""
        return Table.of_matrix(self._stored(matrix, squares))

    def eliminate(self, table: Table, columns: Mask) -> Table:
        """Sweep some leading columns, where only the `corner` will be read."""
        return self.visit(table, lambda view: view.at(columns))

    def width(self, terms: int) -> int:
        """Return the size of table that suits this many terms."""
        return terms

    @abstractmethod
    def _stored(self, matrix: Matrix, squares: Vector, spare: int = 0) -> Swept:
        """Store a matrix whose diagonal is `squares`, with room to sweep each column and make `spare` flips more."""

    @abstractmethod
    def visit(self, table: Table, wanted: Wanted) -> Table:
        """Go through the leading columns in order, and flip each one that is `wanted` when its turn comes."""

    @abstractmethod
    def flip_some(self, table: Table, columns: Int[Array, " few"], wanted: Bool[Array, " few"]) -> Table:
        """Flip those of a few columns that are wanted."""

    @abstractmethod
    def repeat(self, body: Callable[[Value, Any], Value], value: Value, inputs: Any, is_due: Due = True) -> Value:
        """Apply `body` for each of a few inputs, if `chance` has found that due."""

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
        """Decide whether to make a cheap optional move, which a lone chain does only at this rate."""
        return jnp.array(True) if self.effort.makes_all else uniform < rate

    def chance_of_costly(self, uniform: Array, rate: Array | float) -> Bool[Array, ""]:
        """Decide whether to make a costly move, which only an accelerator makes in every iteration."""
        return uniform < rate

    def when_costly(self, needed: Bool[Array, ""], change: Callable[[], Value], unchanged: Value) -> Value:
        """Do what `when` does, for a move that `chance_of_costly` has decided on."""
        return self.when(needed, change, unchanged)


class Sequential(Schedule):
    """For one chain at a time: loops go straight to the next flip, and branches that are not taken cost nothing."""

    fixed_trips = False
    effort = SEQUENTIAL_EFFORT
    row_products = VectorProducts()

    def _stored(self, matrix: Matrix, squares: Vector, spare: int = 0) -> Swept:
        return Lazy.start(matrix, squares, len(squares) + spare)

    def visit(self, table: Table, wanted: Wanted) -> Table:
        def find_next(table: Table, after: Array) -> tuple[Table, Array, Array]:
            mask = wanted(table.view)
            column = first(mask & (positions(len(mask)) > after))
            is_found = column < len(mask)
            return table, column, is_found

        def flip(so_far: tuple[Table, Array, Array]) -> tuple[Table, Array, Array]:
            table, column, _ = so_far
            return find_next(table.flip(column), column)

        return lax.while_loop(lambda so_far: so_far[2], flip, find_next(table, jnp.int32(-1)))[0]

    def flip_some(self, table: Table, columns: Int[Array, " few"], wanted: Bool[Array, " few"]) -> Table:
        def flip(so_far: tuple[Table, Array]) -> tuple[Table, Array]:
            table, place = so_far
            next_place = first(wanted & (positions(len(wanted)) > place))
            return table.flip(take(columns, place)), next_place

        return lax.while_loop(lambda so_far: so_far[1] < len(wanted), flip, (table, first(wanted)))[0]

    def repeat(self, body: Callable[[Value, Any], Value], value: Value, inputs: Any, is_due: Due = True) -> Value:
        def apply(index: Int[Array, ""], value: Value) -> Value:
            return body(value, jax.tree.map(functools.partial(take, index=index), inputs))

        return lax.fori_loop(jnp.int32(0), jnp.int32(len(jax.tree.leaves(inputs)[0])) * is_due, apply, value)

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


@dataclass(frozen=True)
class LockStep(Schedule):
    """For a batch: every chain visits every column and computes both sides of every branch.

    Only costly moves differ between platforms. An accelerator makes them in every chain, so that it never branches.
    A CPU makes them at their rates, and gathers the chains in which they are due.

    Attributes:
        cpu_block: how many columns are flipped in one pass on a CPU, which compiles and runs larger blocks more slowly.
        accelerator_block: the same elsewhere, where each pass costs several launches.
        narrow: a CPU goes column by column through a table no wider than this, which runs as fast and compiles sooner.
    """

    fixed_trips = True
    effort = LOCK_STEP_EFFORT
    row_products = WholeProducts()

    cpu_block: int = 4
    accelerator_block: int = 6
    narrow: int = 8

    def eliminate(self, table: Table, columns: Mask) -> Table:
        """Sweep as `Schedule.eliminate` does, but drop the columns that are done with half way."""
        both_blocks = math.lcm(self.cpu_block, self.accelerator_block)
        half = round(len(columns) / 2 / both_blocks) * both_blocks
        if len(columns) < 1.5 * both_blocks:
            return super().eliminate(table, columns)
        return super().eliminate(settled(super().eliminate(table, columns[:half]), half), columns[half:])

    def width(self, terms: int) -> int:
        return -(-terms // self.cpu_block) * self.cpu_block  # whole vectors on a CPU

    def _stored(self, matrix: Matrix, squares: Vector, spare: int = 0) -> Swept:
        return Dense.start(matrix, squares)

    def visit(self, table: Table, wanted: Wanted) -> Table:
        size = len(jax.eval_shape(wanted, table.view))

        def by_blocks(block: int, table: Table) -> Table:
            flip_from = jax.jit(lambda start, table: flip_block(table, start, block, size, wanted))  # batched once

            def visit_block(so_far: tuple[Int[Array, ""], Table]) -> tuple[Int[Array, ""], Table]:
                start, table = so_far
                return start + block, flip_from(start, table)

            return lax.while_loop(lambda so_far: so_far[0] < size, visit_block, (jnp.int32(0), table))[1]

        cpu_block = self.cpu_block if len(table.included) > self.narrow else 1
        on_cpu, elsewhere = (functools.partial(by_blocks, block) for block in (cpu_block, self.accelerator_block))
        return lax.platform_dependent(settled(table), cpu=on_cpu, default=elsewhere)

    def flip_some(self, table: Table, columns: Int[Array, " few"], wanted: Bool[Array, " few"]) -> Table:
        return self.repeat(lambda table, one: table.flip(*one), table, (columns, wanted))

    def repeat(self, body: Callable[[Value, Any], Value], value: Value, inputs: Any, is_due: Due = True) -> Value:
        for index in range(len(jax.tree.leaves(inputs)[0])):
            value = body(value, jax.tree.map(lambda stacked, index=index: stacked[index], inputs))
        return value

    def each(self, function: Callable[[Any], Any], inputs: Any) -> Any:
        return jax.vmap(function)(inputs)

    def when(self, needed: Bool[Array, ""], change: Callable[[], Value], unchanged: Value) -> Value:
        return jax.tree.map(lambda new, old: jnp.where(needed, new, old), change(), unchanged)

    def chance_of_costly(self, uniform: Array, rate: Array | float) -> Bool[Array, ""]:
        return lax.platform_dependent(uniform < rate, cpu=lambda is_due: is_due, default=jnp.ones_like)

    def when_costly(self, needed: Bool[Array, ""], change: Callable[[], Value], unchanged: Value) -> Value:
        return cond_on_cpu(needed, change, unchanged)

    def accept_reject(self, test: AcceptReject, needed: Bool[Array, ""], unchanged: Value) -> Value:
        tables, log_likelihoods = jax.vmap(test.evaluate)(positions(2))
        accepted = test.accepts(log_likelihoods)
        winner = jax.tree.map(lambda both: jnp.where(accepted, both[1], both[0]), tables)
        return self.when(needed, lambda: test.finish(winner, accepted), unchanged)


SEQUENTIAL, LOCK_STEP = Sequential(), LockStep()
SCHEDULES = {"sequential": SEQUENTIAL, "lock-step": LOCK_STEP}
