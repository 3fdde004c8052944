"""Each replicate's statistics, gathered as the draws stream past so that none need be kept."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ivbma_jax.run.chains.chains import Chains
from ivbma_jax.run.compiled.loop import Record
from ivbma_jax.run.mixing import BlockSums
from ivbma_jax.run.posterior import by_term

_BLOCKS = 128  # per chain


class Scores(NamedTuple):
    """For each replicate and term: the posterior mean and sd, and so on. `ess` and `r_hat` are the coefficient's."""

    mean: Float[np.ndarray, "replicates terms"]
    sd: Float[np.ndarray, "replicates terms"]
    pip: Float[np.ndarray, "replicates terms"]
    covered: Bool[np.ndarray, "replicates terms"]
    ess: Float[np.ndarray, "replicates terms"]
    r_hat: Float[np.ndarray, "replicates terms"]


class Tally:
    """A `Sink` that keeps sums."""

    def __init__(self, chains: Chains, draws: int, truth: Float[np.ndarray, "replicates terms"]) -> None:
        self._per_model, self._draws, self._truth = chains.per_model, draws, truth
        self._coef = BlockSums(chains.count, draws, truth.shape[1], _BLOCKS, chains.groups)
        self._sums = np.zeros((3, chains.count, truth.shape[1]))

    def __call__(self, chains: slice, first: int, records: Record) -> None:
        each = zip(by_term(records, "coef"), by_term(records, "probability"), strict=True)
        for chain, (coef, probability) in enumerate(each, chains.start):
            truth = self._truth[chain // self._per_model]
            self._coef.add(chain, first, coef)
            for sums, values in zip(self._sums, (probability, coef < truth, coef > truth), strict=True):
                sums[chain] += np.ones(len(values)) @ values

    def scores(self) -> Scores:
        size = self._per_model
        pip, below, above = self._sums.reshape(3, len(self._truth), size, -1).mean(2) / self._draws
        each = [self._coef.result(slice(index * size, (index + 1) * size)) for index in range(len(self._truth))]
        mean, sd, ess, r_hat = np.array(each).transpose(1, 0, 2)
        # The 95% interval holds the truth unless over 97.5% of the draws lie on one side of it.
        return Scores(mean, sd, pip, np.maximum(below, above) <= 0.975, ess, r_hat)
