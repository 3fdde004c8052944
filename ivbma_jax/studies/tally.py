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
    """A `Sink` for a study's chains, which keeps running sums in place of their draws.

    Args:
        chains: the chains of all the replicates, those of each replicate together.
        draws: the number that each chain will make.
        truth: each replicate's true coefficients.
    """

    def __init__(self, chains: Chains, draws: int, truth: Float[np.ndarray, "replicates terms"]) -> None:
        self._per_model, self._draws, self._truth = chains.per_model, draws, truth
        self._coef = BlockSums(chains.count, draws, truth.shape[1], _BLOCKS, chains.groups)
        # By chain and term: the sum of the inclusion probabilities, and the counts of draws below and above the truth.
        self._sums = np.zeros((3, chains.count, truth.shape[1]))

    def __call__(self, chains: slice, first: int, records: Record) -> None:
        """Add a chunk of some chains' draws, which starts at draw number `first`."""
        by_chain = zip(by_term(records, "coef"), by_term(records, "probability"), strict=True)
        for chain, (coef, probability) in enumerate(by_chain, chains.start):
            truth = self._truth[chain // self._per_model]
            self._coef.add(chain, first, coef)
            for sums, values in zip(self._sums, (probability, coef < truth, coef > truth), strict=True):
                sums[chain] += np.ones(len(values)) @ values

    def scores(self) -> Scores:
        """Combine each replicate's chains into its scores."""
        per_replicate = self._per_model
        pip, below, above = self._sums.reshape(3, len(self._truth), per_replicate, -1).mean(2) / self._draws
        by_replicate = [
            self._coef.result(slice(index * per_replicate, (index + 1) * per_replicate))
            for index in range(len(self._truth))
        ]
        mean, sd, ess, r_hat = np.array(by_replicate).transpose(1, 0, 2)
        # The 95% interval holds the truth unless over 97.5% of the draws lie on one side of it.
        return Scores(mean, sd, pip, np.maximum(below, above) <= 0.975, ess, r_hat)
