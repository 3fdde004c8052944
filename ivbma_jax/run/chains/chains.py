"""A set of chains, advanced chunk by chunk from Python."""

import contextlib
import functools
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ivbma_jax.errors import SamplingError
from ivbma_jax.model.model import Model
from ivbma_jax.model.padding import padded
from ivbma_jax.model.partialled import with_controls_partialled_out
from ivbma_jax.run.compiled import one_kernel
from ivbma_jax.run.compiled.devices import Placement, has_accelerator, is_small, working_bytes
from ivbma_jax.run.compiled.loop import Clock, Loop, Record
from ivbma_jax.run.compiled.program import Program, executable, outline

TRIPS = 32  # iterations in each call to an accelerator
_MOST_SLOTS = 1024
_CHUNK_BYTES = 2**22  # of records, for one chain
_FIRST_CHUNK = 64
_SECONDS_PER_CALL = 0.1
_LEAST_CHUNK, _LONGEST_CALL = 32, 1.0  # a call first goes through any rows, at about the cost of an iteration

# Takes a run of chains, the number of their first new draw, and the new draws. It is called from several threads.
Sink = Callable[[slice, int, Record], None]


@dataclass(frozen=True)
class Schedule:
    """After `warmup` iterations, every `thin`-th one is kept."""

    warmup: int
    thin: int = 1

    def iterations(self, draws: int) -> int:
        """Count the iterations that give this many draws."""
        return self.warmup + draws * self.thin

    def draws(self, iterations: int) -> int:
        """Count the draws that this many iterations give."""
        return max(iterations - self.warmup, 0) // self.thin


class Chains:
    """`per_model` chains for each of some models of one shape. Chain c of model m has number m × per_model + c.

    The compiled loop sees the models without names and padded to a few sizes, so that it serves many formulas.
    States and records leave this class at the true sizes.

    Attributes:
        groups: how many starts each model's chains share, if they do.
        shapes: the shape and dtype of each recorded quantity.
    """

    def __init__(
        self,
        models: Sequence[Model],
        per_model: int,
        seed: int,
        schedule: Schedule,
        width: int | None = None,
        groups: int | None = None,
        dtype: str = "float64",
    ) -> None:
        self.per_model = per_model
        self.schedule = schedule
        self.count = len(models) * per_model
        prepared = with_controls_partialled_out([padded(model) for model in models])
        self._models = [model if model.dtype == dtype else model.astype(dtype) for model in prepared]
        self._seeds = _seeds(seed, len(models), per_model, groups)
        self.groups = groups
        self._terms = _true_sizes(models[0])
        self._state, records = outline(self._models[0])
        self.shapes = {
            name: jax.ShapeDtypeStruct(self._crop(name, np.empty(record.shape)).shape, record.dtype)
            for name, record in records.items()
        }
        self.draw_bytes = sum(shape.size * shape.dtype.itemsize for shape in self.shapes.values())
        padded_bytes = sum(record.size * record.dtype.itemsize for record in records.values())
        self._slots = TRIPS if has_accelerator() else int(np.clip(_CHUNK_BYTES // padded_bytes, 1, _MOST_SLOTS))
        self._bytes_per_chain = working_bytes(self._models[0]) + 2 * self._slots * padded_bytes
        self._width = width
        self.placement = Placement.choose(self.count, self._bytes_per_chain, width)
        self._leaves = self._state.named_leaves()
        self._position = (0, self._blank_states())
        self._chunk = self._slots if has_accelerator() else _FIRST_CHUNK

    @property
    def position(self) -> tuple[int, Record]:
        """How many iterations are done, and the named leaves of the stacked states there."""
        iteration, states = self._position
        return iteration, {name: self._crop(name, leaf) for name, leaf in states.items()}

    @position.setter
    def position(self, position: tuple[int, Record]) -> None:
        iteration, given = position
        states = self._blank_states()
        for name, leaf in states.items():
            self._crop(name, leaf)[...] = given[name]
        self._position = (iteration, states)

    @property
    def iteration(self) -> int:
        """How many iterations each chain has made."""
        return self._position[0]

    @property
    def draws(self) -> int:
        """How many draws each chain has kept."""
        return self.schedule.draws(self.iteration)

    def run(self, draws: int, sink: Sink) -> Iterator[int]:
        """Advance until each chain has this many draws, yielding the iteration count after every chunk.

        The position changes in one assignment, so it is whole wherever an interrupt lands.
        """
        schedule = self.schedule
        end = schedule.iterations(draws)
        if self.iteration >= end:
            return
        call = self._caller(self.compile())
        size = self.placement.batch  # the last batch is filled up with repeats
        batches = [np.minimum(np.arange(first, first + size), self.count - 1) for first in range(0, self.count, size)]
        pool = ThreadPoolExecutor(min(self.placement.threads, len(batches)))
        try:
            while (start := self.iteration) < end:
                stop = min(start + self._chunk, schedule.iterations(self.draws + self._slots), end)
                began = time.perf_counter()
                self._run_chunk(call, pool, batches, stop, sink)
                seconds = (time.perf_counter() - began) / math.ceil(len(batches) / self.placement.threads)
                if self.placement.on_cpu:
                    # Processes must agree on where chunks end, so they cannot go by their clocks.
                    rate = (stop - start) / seconds
                    affordable = int(max(rate * _SECONDS_PER_CALL, min(rate * _LONGEST_CALL, _LEAST_CHUNK)))
                    self._chunk = max(affordable, 1) if jax.process_count() == 1 else _MOST_SLOTS
                yield stop
        finally:
            pool.shutdown(cancel_futures=True)

    def _run_chunk(
        self, call: Callable, pool: ThreadPoolExecutor, batches: list[np.ndarray], stop: int, sink: Sink
    ) -> None:
        """Advance every batch to iteration `stop`, and hand the new draws to the sink."""
        start, states = self._position
        first = self.draws
        kept = self.schedule.draws(stop) - first
        clock = Clock(*np.array([start, stop, self.schedule.iterations(first + 1), self.schedule.thin], np.int32))
        new_states = {name: np.empty_like(leaf) for name, leaf in states.items()}

        def work(batch: np.ndarray) -> None:
            with jax.enable_x64(True):
                leaves, records, finite = jax.tree.map(np.asarray, call(batch, states, clock))
            for whole, part in zip(new_states.values(), leaves, strict=True):
                whole[batch] = part
            if not finite.all():
                raise SamplingError(
                    f"A chain reached NaN or infinity before iteration {stop}. Look for extreme values or nearly "
                    "collinear columns, rescale them, and use dtype='float64'."
                )
            if kept:
                real = int(batch[-1] - batch[0]) + 1
                new = {name: self._crop(name, values[:real, :kept]) for name, values in records.items()}
                sink(slice(int(batch[0]), int(batch[0]) + real), first, new)

        list(pool.map(work, batches))
        self._position = (stop, new_states)

    def compile(self) -> Callable:
        """Compile the loop, as one kernel where that applies and works. Failing that, place the chains again."""
        with _compilation_lock(self._program()):
            return self._compile()

    def _compile(self) -> Callable:
        if not self.placement.lock_step:
            if one_kernel.switch() != "off" and (whole := executable(self._program(), True)):
                return whole
            self.placement = Placement.choose(self.count, self._bytes_per_chain, self._width, is_small(self._models[0]))
        compiled = executable(self._program(), False)
        assert compiled is not None
        return compiled

    @property
    def _shared(self) -> bool:
        """Whether all the chains of a batch have one model."""
        return len(self._models) == 1 or self.placement.batch == 1

    def _program(self) -> Program:
        """Describe the loop and the shapes of its arguments."""
        placement = self.placement

        def abstract(tree: Any, split: bool) -> Any:
            front = (placement.batch,) if split else ()
            sharding = placement.sharding(split)
            return jax.tree.map(lambda a: jax.ShapeDtypeStruct((*front, *a.shape), a.dtype, sharding=sharding), tree)

        with jax.enable_x64(True):
            models = abstract(self._models[0], split=not self._shared)
            seeds, states = abstract((self._seeds[0], self._state), split=True)
            clock = abstract(Clock(*np.zeros(4, np.int32)), split=False)
            leaves, structure = jax.tree.flatten((models, seeds, states, clock))
        loop = Loop(self._slots, self._shared, placement.lock_step, fixed_trips=not placement.on_cpu)
        return Program(loop, placement, structure, tuple(leaves))

    def _caller(self, compiled: Callable) -> Callable:
        """Make a function from (batch, states, clock) to what the loop returns. The models stay on the devices."""
        placement, shared = self.placement, self._shared
        resident: dict[tuple[int, ...], list[jax.Array]] = {}

        def call(batch: np.ndarray, states: Record, clock: Clock) -> tuple:
            which = tuple(batch[: 1 if shared else None] // self.per_model)
            if which not in resident:
                leaves = [jax.tree.leaves(self._models[index]) for index in which]
                stacked = leaves[0] if shared else list(map(np.stack, zip(*leaves, strict=True)))
                resident[which] = placement.put(stacked, split=not shared)
            chains = [self._seeds[batch], *(leaf[batch] for leaf in states.values())]
            times = list(clock)
            if len(placement.devices) > 1:
                chains = placement.put(chains, split=True)
                times = placement.put(list(map(np.asarray, times)), split=False)
            return compiled(*resident[which], *chains, *times)

        return call

    def _blank_states(self) -> Record:
        return {name: np.zeros((self.count, *leaf.shape), leaf.dtype) for name, leaf in self._leaves.items()}

    def _crop(self, name: str, array: np.ndarray) -> np.ndarray:
        """Return a view without the padding."""
        return array[..., : self._terms[name]] if name in self._terms else array


@contextlib.contextmanager
def compiling_ahead(examples: Sequence[Chains]) -> Iterator[None]:
    """Compile some chains' loops on other cores meanwhile, for chains of the same shapes that are yet to be set up.

    Only a CPU's loops can be known so early, since they do not depend on the number of chains.
    """
    with ThreadPoolExecutor(len(examples)) as pool:
        for chains in examples:
            if chains.placement.threads > 1:
                pool.submit(chains.compile)  # any error comes up again when the loop is needed
        yield


@functools.lru_cache(maxsize=32)
def _compilation_lock(_: Program) -> threading.Lock:
    """Return the lock by which a thread waits for a program that another is compiling."""
    return threading.Lock()


def _true_sizes(model: Model) -> dict[str, int]:
    """Return the unpadded length of the last axis of each quantity that padding lengthens."""
    terms = {"outcome": model.layout.outcome_terms, "first_stage": model.layout.first_stage_terms}
    sizes = {f"{side}_{kind}": len(terms[side]) for side in terms for kind in ("coef", "included", "probability")}
    return sizes | {"instrument_correlation_common": len(terms["first_stage"])}


def _seeds(seed: int, models: int, per_model: int, groups: int | None) -> np.ndarray:
    """Give each chain a seed for its steps, and the seed of the chain whose start it shares."""
    seeds = np.random.SeedSequence(seed).generate_state(2 * models * per_model).reshape(models, per_model, 2)
    start_of_chain = np.arange(per_model) % (groups or per_model)
    return np.stack([seeds, seeds[:, start_of_chain]], axis=2).reshape(-1, 2, 2)
