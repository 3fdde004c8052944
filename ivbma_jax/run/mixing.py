"""Effective sample sizes and R-hat, from sums over blocks of draws.

These are the figures of a summary's means, and the screen for the verdict. Averaging within blocks keeps a chain's
long-run variance, which is all that the effective sample size depends on, and leaves a short series for
Geyer's estimator. The sums can also be gathered as the draws stream past. The figures estimate the same
things as ArviZ's `ess(method="mean")` and `rhat(method="split")`.

Chains that share starts in `groups` may be too short for either, and are judged by `nested` instead.
"""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PyTree, Real

from ivbma_jax.errors import ConvergenceWarning, InputError
from ivbma_jax.options import whole_number

LEAST_ESS = 400
MOST_R_HAT = 1.01
# An event rarer than this is seen too seldom for its diagnostics to mean anything, and moves no summary.
RARE = 0.01

_BLOCKS_IN_ALL = 2048
_LEAST_BLOCKS = 32

PerQuantity = Float[np.ndarray, " quantities"]


class Mixing(NamedTuple):
    """The moments and the convergence diagnostics of some quantities, with one entry for each.

    A quantity that never varies has NaN for `ess` and `r_hat`, as has any whose chains are too short to judge. One with
    a draw that is not finite has NaN for its moments, an `ess` of 0 and an infinite `r_hat`. For a PyTree of draws,
    each attribute is such a PyTree.

    Attributes:
        mean: the mean over all chains and draws.
        sd: the standard deviation over all chains and draws.
        ess: the effective sample size of the mean.
        r_hat: split R-hat, or nested R-hat if the chains share starts.
    """

    mean: Float[np.ndarray, "... quantities"]
    sd: Float[np.ndarray, "... quantities"]
    ess: Float[np.ndarray, "... quantities"]
    r_hat: Float[np.ndarray, "... quantities"]

    @property
    def mcse(self) -> Float[np.ndarray, "... quantities"]:
        """The Monte Carlo standard error of the mean."""
        return jax.tree.map(lambda sd, ess: np.where(sd == 0, 0, sd / np.sqrt(ess)), self.sd, self.ess)


class BlockSums:
    """Running sums for chains of a known length. Different chains may be added from different threads."""

    def __init__(
        self, chains: int, draws: int, quantities: int, blocks: int | None = None, groups: int | None = None
    ) -> None:
        self._draws = draws
        self._size = block_size(chains, draws, blocks)
        self._groups = groups
        self._sums = np.zeros((chains, -(-draws // self._size), quantities))
        self._squares, self._origin = np.zeros((2, chains, quantities))

    def add(self, chain: int, first: int, values: Real[np.ndarray, "draws quantities"]) -> None:
        """Add some consecutive draws of one chain, of which the earliest has the number `first`."""
        if first == 0:
            self._origin[chain] = values[0]  # so that a mean far above the spread costs no digits
        values = values - self._origin[chain]
        self._squares[chain] += np.einsum("dq,dq->q", values, values)

        # The head completes a block that is already begun, the body fills whole blocks, and the tail begins one.
        size = self._size
        head = min(-first % size, len(values))
        block, whole = (first + head) // size, (len(values) - head) // size
        body, tail = np.split(values[head:], [whole * size])
        self._sums[chain, first // size] += values[:head].sum(0)
        self._sums[chain, block : block + whole] += np.ones(size) @ body.reshape(whole, size, values.shape[1])
        self._sums[chain, block + whole : block + whole + 1] += tail.sum(0)

    def result(self, chains: slice = slice(None)) -> Mixing:
        """Compute the moments and diagnostics of some of the chains, pooled."""
        sums, origin, draws, size = self._sums[chains], self._origin[chains], self._draws, self._size
        shifts, offsets = sums.sum(1) / draws, origin - origin[0]
        means = shifts + offsets
        variance = np.maximum((self._squares[chains] / draws - shifts**2).mean(0) + means.var(0), 0)
        blocks = sums[:, : draws // size] / size + (offsets - means.mean(0))[:, None]
        return Mixing(origin[0] + means.mean(0), np.sqrt(variance), *from_blocks(blocks, variance, size, self._groups))


def mixing(draws: PyTree[Real[ArrayLike, "chains draws ..."]], groups: int | None = None) -> Mixing:
    """Compute the mean, sd, effective sample size and R-hat of some draws.

    The figures estimate the same things as ArviZ's `ess(method="mean")` and `rhat(method="split")`, from sums over
    blocks of draws, which is much quicker.

    Args:
        draws: any PyTree of arrays that are indexed by (chain, draw, ...), such as a stacked `State` or a dict.
        groups: how many starts the chains share, if chain c has start c mod `groups`. They are then judged by nested
            R-hat, and may be very short. That needs two starts with two chains each; otherwise R-hat is the usual one.

    Returns:
        A `Mixing`. Each of its figures has the PyTree's structure, and each array's shape after the chain and the
        draw. For one array on its own, the figures are flat vectors.

    Raises:
        InputError: if the arrays are not numbers with the same chains and draws, or `groups` is not a whole number.

    Warns:
        ConvergenceWarning: if a draw is NaN or infinite.

    Example:
        ```python
        found = ivb.mixing({"effect": states.outcome_coef[..., 0], "cov": states.error_cov})
        found.mean["effect"], found.r_hat["cov"].max()
        ```
    """
    leaves, structure = jax.tree.flatten_with_path(draws)
    arrays = {f"draws{jax.tree_util.keystr(path)}": leaf for path, leaf in leaves}
    chains = _count_chains(arrays)
    groups = whole_number("groups", groups or 1, 1)
    shared_starts = groups if 2 <= groups <= chains // 2 else None
    found = [_of_array(name, np.asarray(leaf), shared_starts) for name, leaf in arrays.items()]
    if jax.tree_util.treedef_is_leaf(structure):
        return Mixing(*map(np.ravel, found[0]))
    return Mixing(*(jax.tree.unflatten(structure, figures) for figures in zip(*found, strict=True)))


def _count_chains(arrays: dict[str, Any]) -> int:
    """Count the chains, after checking that all the arrays hold numbers for the same chains and draws."""
    if not arrays:
        raise InputError("draws holds no arrays. Give some that are indexed by (chain, draw, ...).")
    first = next(iter(arrays))
    for name, array in arrays.items():
        if isinstance(array, jax.core.Tracer):
            raise InputError(f"{name} is traced, and mixing works in NumPy. Call it outside jit and vmap.")
        if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            raise InputError(f"{name} holds random keys. Leave it out.")
        if np.ndim(array) < 2 or 0 in np.shape(array)[:2]:
            raise InputError(
                f"{name} has the shape {np.shape(array)}, and must be indexed by (chain, draw, ...). "
                "Give a single chain a first axis of length 1."
            )
        if np.shape(array)[:2] != np.shape(arrays[first])[:2]:
            raise InputError(
                f"{name} has the shape {np.shape(array)} and {first} has {np.shape(arrays[first])}. "
                "Index them all by the same (chain, draw, ...)."
            )
    return len(arrays[first])


def _of_array(name: str, draws: Real[np.ndarray, "chains draws ..."], groups: int | None) -> Mixing:
    """Compute the figures of one array, in the shape of one of its draws."""
    flat = draws.reshape(*draws.shape[:2], int(np.prod(draws.shape[2:])))
    sums = BlockSums(len(flat), flat.shape[1], flat.shape[2], groups=groups)
    with np.errstate(invalid="ignore"):
        for chain, values in enumerate(flat):
            sums.add(chain, 0, values)
        found = sums.result()
    if (is_broken := ~np.isfinite(found.mean)).any():
        chain = int(np.isfinite(flat).all((1, 2)).argmin())
        message = f"{name} holds NaN or infinity, first in chain {chain}. Find where that chain broke down, and why."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
        found = Mixing(*(np.where(is_broken, *pair) for pair in zip((np.nan, np.nan, 0, np.inf), found, strict=True)))
    return Mixing(*(figure.reshape(draws.shape[2:]) for figure in found))


def block_size(chains: int, draws: int, blocks: int | None = None) -> int:
    """Return the number of draws in a block, if each chain is to have about this many blocks."""
    return -(-draws // (blocks or max(_BLOCKS_IN_ALL // chains, _LEAST_BLOCKS)))


def from_blocks(
    blocks: Float[np.ndarray, "chains length quantities"], variance: PerQuantity, size: int, groups: int | None
) -> tuple[PerQuantity, PerQuantity]:
    """Compute the effective sample size and R-hat, from the centred means of blocks and the draws' variance.

    Each block holds `size` draws.
    """
    count, length, _ = blocks.shape
    varies = variance > 0
    ess, r_hat = np.full((2, len(variance)), np.nan)
    if length >= (1 if groups else 4) and varies.any():
        if groups:
            ess[varies], r_hat[varies] = nested(blocks[..., varies], variance[varies], groups)
        else:
            ess[varies], r_hat[varies] = _split(blocks[..., varies], variance[varies], size)
        total = count * length * size
        ess = np.minimum(ess, total * np.log10(max(total, 10)))
    return ess, r_hat


def nested(
    blocks: Float[np.ndarray, "chains length quantities"], variance: PerQuantity, groups: int
) -> tuple[PerQuantity, PerQuantity]:
    """Compute the effective sample size and the nested R-hat of Margossian et al. (2024).

    Chain c has start c mod `groups`. Chains with one start forget it together, so their mean shows what is left of it
    however short they are. Each group is split in time too, to show a drift that all have in common. The spread that
    the means would have in equilibrium is subtracted, which leaves one limit for groups of every size.
    """
    halves = np.stack([part.mean(1) for part in np.array_split(blocks, min(blocks.shape[1], 2), axis=1)], axis=1)
    members = [halves[group::groups] for group in range(groups)]
    between = np.concatenate([group.mean(0) for group in members]).var(0, ddof=1)
    noise = np.concatenate([group.var(0, ddof=1) / len(group) for group in members]).mean(0)
    excess = np.maximum(between - noise, 0)
    ess = len(blocks) * variance / np.maximum(blocks.mean(1).var(0, ddof=1), 1e-9 * variance)
    return ess, np.sqrt(1 + excess / np.maximum(variance - excess, 1e-12 * variance))


def _split(
    blocks: Float[np.ndarray, "chains length quantities"], variance: PerQuantity, size: int
) -> tuple[PerQuantity, PerQuantity]:
    """Compute the effective sample size and split R-hat of chains that each have a start of their own."""
    count, length = len(blocks), blocks.shape[1] // 2 * 2
    blocks = blocks[:, :length]
    ess = count * length * variance / np.maximum(_long_run_variance(blocks), 1e-9 * variance)
    halves = blocks.reshape(2 * count, length // 2, -1).mean(1)
    half = length * size / 2  # the draws in half a chain
    within = np.maximum(variance - halves.var(0), 1e-12 * variance) * half / (half - 1)
    return ess, np.sqrt((half - 1) / half + halves.var(0, ddof=1) / within)


def _long_run_variance(series: Float[np.ndarray, "chains length quantities"]) -> PerQuantity:
    """Estimate it by Geyer's initial monotone sequence, from series that are centred at their pooled mean."""
    length = series.shape[1]
    spectrum = np.fft.rfft(np.ascontiguousarray(series.transpose(2, 0, 1)), 2 * length)
    covariance = np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(1))[:, :length] / length
    pairs = np.minimum.accumulate(np.maximum(covariance[:, 0::2] + covariance[:, 1::2], 0), axis=1)
    return 2 * pairs.sum(1) - covariance[:, 0]
