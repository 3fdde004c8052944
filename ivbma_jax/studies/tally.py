"""Each replicate's statistics, gathered as the draws stream past so that only their tails need be kept."""

import math
import threading
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ivbma_jax.run.chains.chains import Chains
from ivbma_jax.run.compiled.loop import Record
from ivbma_jax.run.mixing import BlockSums
from ivbma_jax.run.posterior import by_term

_BLOCKS = 128  # per chain
_TAIL = 0.025  # the probability on each side of an interval


class Scores(NamedTuple):
    """For each replicate and term: the posterior mean and sd, and so on. `ess` and `r_hat` are the coefficient's."""

    mean: Float[np.ndarray, "replicates terms"]
    sd: Float[np.ndarray, "replicates terms"]
    pip: Float[np.ndarray, "replicates terms"]
    ess: Float[np.ndarray, "replicates terms"]
    r_hat: Float[np.ndarray, "replicates terms"]
    lower: Float[np.ndarray, "replicates terms"]
    upper: Float[np.ndarray, "replicates terms"]


class Tally:
    """A `Sink` for a study's chains, which keeps running sums and the most extreme draws, in place of them all.

    Args:
        chains: the chains of all the replicates, those of each replicate together.
        draws: the number that each chain will make.
        terms: the number of coefficients.
    """

    def __init__(self, chains: Chains, draws: int, terms: int) -> None:
        self._per_model, self._draws = chains.per_model, draws
        self._coef = BlockSums(chains.count, draws, terms, _BLOCKS, chains.groups)
        self._probability = np.zeros((chains.count, terms))
        in_tail = math.ceil(_TAIL * chains.per_model * draws)  # the innermost of these is the interval's end
        # By replicate, side and term: the least values of the coefficient, and of minus the coefficient.
        self._tails = np.full((chains.count // chains.per_model, 2, terms, in_tail), np.inf)
        self._locks = [threading.Lock() for _ in self._tails]  # a replicate's chains may come from several threads

    def __call__(self, chains: slice, first: int, records: Record) -> None:
        """Add a chunk of some chains' draws, which starts at draw number `first`."""
        by_chain = zip(by_term(records, "coef"), by_term(records, "probability"), strict=True)
        for chain, (coef, probability) in enumerate(by_chain, chains.start):
            self._coef.add(chain, first, coef)
            self._probability[chain] += np.ones(len(probability)) @ probability
            with self._locks[chain // self._per_model]:
                tails = self._tails[chain // self._per_model]
                tails[...] = np.sort(np.concatenate([tails, [coef.T, -coef.T]], axis=-1))[..., : tails.shape[-1]]

    def scores(self) -> Scores:
        """Combine each replicate's chains into its scores."""
        replicates, per_replicate = len(self._tails), self._per_model
        pip = self._probability.reshape(replicates, per_replicate, -1).mean(1) / self._draws
        by_replicate = [
            self._coef.result(slice(index * per_replicate, (index + 1) * per_replicate)) for index in range(replicates)
        ]
        mean, sd, ess, r_hat = np.array(by_replicate).transpose(1, 0, 2)
        ends = self._tails[..., -1]
        return Scores(mean, sd, pip, ess, r_hat, ends[:, 0] + 0.0, 0.0 - ends[:, 1])  # with no negative zeros
