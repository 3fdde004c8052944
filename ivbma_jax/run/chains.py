"""A set of chains, advanced chunk by chunk from Python."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import jax
import numpy as np

from ..errors import SamplingError
from ..model.model import Model
from ..sampler.step import init, step
from .devices import Placement, executable, working_bytes
from .loop import Clock, Record, record

_MOST_SLOTS = 1024
_CHUNK_BYTES = 2**22  # of records, for one chain
_FIRST_CHUNK = 64
_SECONDS_PER_CALL = 0.1

# Takes a chain's number, the number of its first new draw, and the new draws. It is called from several threads.
Sink = Callable[[int, int, Record], None]


@dataclass(frozen=True)
class Schedule:
    """After `warmup` iterations, every `thin`-th one is kept."""

    warmup: int
    thin: int = 1

    def iterations(self, draws: int) -> int:
        return self.warmup + draws * self.thin

    def draws(self, iterations: int) -> int:
        return max(iterations - self.warmup, 0) // self.thin


class Chains:
    """`per_model` chains for each of some models of one shape. Chain c of model m has number m × per_model + c.

    Attributes:
        shapes: the shape and dtype of each recorded quantity.
        position: how many iterations are done, and the named leaves of the stacked states there.
    """

    def __init__(
        self, models: Sequence[Model], per_model: int, seed: int, schedule: Schedule, width: int | None = None
    ) -> None:
        self.models, self.per_model, self.schedule = list(models), per_model, schedule
        self.count = len(models) * per_model
        self._seeds = np.random.SeedSequence(seed).generate_state(2 * self.count).reshape(self.count, 2)
        self._state, self.shapes = _shapes(self.models[0])
        self.draw_bytes = sum(shape.size * shape.dtype.itemsize for shape in self.shapes.values())
        self._slots = int(np.clip(_CHUNK_BYTES // self.draw_bytes, 1, _MOST_SLOTS))
        needed = working_bytes(self.models[0]) + 2 * self._slots * self.draw_bytes
        self.placement = Placement.choose(self.count, needed, width)
        self._leaves = self._state.named_leaves()
        blank = {name: np.zeros((self.count, *leaf.shape), leaf.dtype) for name, leaf in self._leaves.items()}
        self.position: tuple[int, Record] = (0, blank)
        self._chunk = _FIRST_CHUNK

    @property
    def iteration(self) -> int:
        return self.position[0]

    @property
    def draws(self) -> int:
        return self.schedule.draws(self.iteration)

    def run(self, draws: int, sink: Sink) -> Iterator[int]:
        """Advance until each chain has this many draws, yielding the iteration count after every chunk.

        `position` changes in one assignment, so it is whole wherever an interrupt lands.
        """
        schedule, end = self.schedule, self.schedule.iterations(draws)
        if self.iteration >= end:
            return
        size = self.placement.batch  # the last batch is filled up with repeats
        batches = [np.minimum(np.arange(first, first + size), self.count - 1) for first in range(0, self.count, size)]
        call = self._prepare(batches[0])
        pool = ThreadPoolExecutor(min(self.placement.threads, len(batches)))
        try:
            while (start := self.iteration) < end:
                stop = min(start + self._chunk, schedule.iterations(self.draws + self._slots), end)
                began = time.perf_counter()
                self._run_chunk(call, pool, batches, stop, sink)
                seconds = (time.perf_counter() - began) / math.ceil(len(batches) / self.placement.threads)
                # Processes must agree on where chunks end, so they cannot go by their clocks.
                affordable = (stop - start) * _SECONDS_PER_CALL / seconds if jax.process_count() == 1 else _MOST_SLOTS
                self._chunk = max(int(affordable), 1)
                yield stop
        finally:
            pool.shutdown(cancel_futures=True)

    def _run_chunk(
        self, call: Callable, pool: ThreadPoolExecutor, batches: list[np.ndarray], stop: int, sink: Sink
    ) -> None:
        (start, states), first = self.position, self.draws
        kept = self.schedule.draws(stop) - first
        clock = Clock(*np.array([start, stop, self.schedule.iterations(first + 1), self.schedule.thin], np.int32))
        new_states = {name: np.empty_like(states[name]) for name in self._leaves}

        def work(batch: np.ndarray) -> None:
            with jax.enable_x64(True):
                leaves, records = jax.tree.map(np.asarray, call(batch, states, clock))
            for whole, part in zip(new_states.values(), leaves, strict=True):
                whole[batch] = part
            if not records.pop("finite")[:, : kept + 1].all():
                raise SamplingError(
                    f"A chain reached NaN or infinity before iteration {stop}. Look for extreme values or nearly "
                    "collinear columns, rescale them, and use dtype='float64'."
                )
            for row in range(batch[-1] - batch[0] + 1 if kept else 0):
                sink(int(batch[row]), first, {name: values[row, :kept] for name, values in records.items()})

        list(pool.map(work, batches))
        self.position = (stop, new_states)

    def _prepare(self, example: np.ndarray) -> Callable:
        """Compile, and return a function from (batch, states, clock) to the batch's new states and records."""
        placement = self.placement
        several = len(placement.devices) > 1
        shared = len(self.models) == 1 or placement.batch == 1
        resident: dict[tuple[int, ...], list[jax.Array]] = {}

        def host_models(batch: np.ndarray) -> Model:
            models = [self.models[chain // self.per_model] for chain in batch]
            return models[0] if shared else jax.tree.map(lambda *leaves: np.stack(leaves), *models)

        def arguments(batch: np.ndarray, states: Record, clock: Clock) -> list:
            which = tuple(batch[: 1 if shared else None] // self.per_model)
            if which not in resident:
                resident[which] = placement.put(jax.tree.leaves(host_models(batch)), split=not shared)
            chains = [self._seeds[batch], *(states[name][batch] for name in self._leaves)]
            if not several:
                return [*resident[which], *chains, *clock]
            return [
                *resident[which],
                *placement.put(chains, True),
                *placement.put(list(map(np.asarray, clock)), False),
            ]

        with jax.enable_x64(True):
            clock = Clock(*np.zeros(4, np.int32))
            structure = jax.tree.structure((host_models(example), 0, self._state, clock))
            leaves = tuple(
                jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=leaf.sharding if several else None)
                for leaf in arguments(example, self.position[1], clock)
            )
            compiled = executable(placement.devices, placement.width, self._slots, shared, structure, leaves)
        return lambda *chunk: compiled(*arguments(*chunk))


@jax.jit
def _first_draw(model: Model) -> tuple:
    key = jax.random.key(0, impl="threefry2x32")
    state, info = step(key, init(key, model), model)
    return state, {name: value for name, value in record(state, info, model).items() if name != "finite"}


def _shapes(model: Model) -> tuple:
    with jax.enable_x64(True):
        return _first_draw.eval_shape(model)
