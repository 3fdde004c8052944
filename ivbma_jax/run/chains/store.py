"""Room for the draws that are kept."""

import numpy as np

from ivbma_jax.data.checks.limits import available_memory
from ivbma_jax.errors import InputError
from ivbma_jax.run.chains.chains import Chains
from ivbma_jax.run.compiled.loop import Record


class Store:
    """A `Sink` that keeps every draw, in arrays indexed by (chain, draw, ...)."""

    def __init__(self, chains: Chains, earlier: Record | None = None) -> None:
        self._chains = chains
        self._arrays = earlier or {
            name: np.empty((chains.count, 0, *shape.shape), shape.dtype) for name, shape in chains.shapes.items()
        }

    def most_draws(self) -> int:
        """Count the draws per chain that fit in memory, leaving as much again for summaries and export."""
        return available_memory() // 2 // (self._chains.count * self._chains.draw_bytes)

    def reserve(self, draws: int) -> None:
        """Make room for this many draws per chain in all, or raise an `InputError` if memory has none."""
        chains = self._chains
        if draws <= self._arrays["flips"].shape[1]:
            return
        if draws > (most := self.most_draws()):
            raise InputError(
                f"{chains.count:,} chains of {draws:,} draws need "
                f"{draws * chains.count * chains.draw_bytes / 1e9:,.1f} GB, "
                f"and memory has room for {most:,} draws. Lower draws or chains; "
                "thin= runs longer without keeping more."
            )
        grown = {name: np.empty((chains.count, draws, *old.shape[2:]), old.dtype) for name, old in self._arrays.items()}
        for name, old in self.kept().items():
            grown[name][:, : old.shape[1]] = old
        self._arrays = grown

    def __call__(self, chains: slice, first: int, records: Record) -> None:
        for name, array in self._arrays.items():
            array[chains, first : first + records[name].shape[1]] = records[name]

    def kept(self) -> Record:
        """Return the draws so far."""
        return {name: array[:, : self._chains.draws] for name, array in self._arrays.items()}
