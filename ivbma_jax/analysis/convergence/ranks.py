"""Rank-normalised R-hat and bulk and tail effective sample sizes (Vehtari et al., 2021), as ArviZ computes them.

Ranking one quantity's draws takes milliseconds, and a fit has hundreds. So `screen` estimates the same figures for
all of them from counts below four quantiles, and `exact` is for the few that could decide the verdict.
"""

import functools

import numpy as np
from jaxtyping import Bool, Float, Real

from ivbma_jax.run.mixing import RARE, PerQuantity, block_size, from_blocks, nested

_TAILS = (0.05, 0.95)
_LEVELS = (0.05, 0.25, 0.75, 0.95)
# Sums of the events "at or below each level" that stand for the rank, the folded rank, and the two tails.
_PROXIES = np.array([[1, 1, 1, 1], [1, 1, -1, -1], [1, 0, 0, 0], [0, 0, 0, 1]], float)
_DRAWS_FOR_LEVELS = 1024
_SCREENED = 16_000  # draws in all
_AT_ONCE = 32  # quantities
_LEAST_SCREENED = 500  # draws of each chain


def exact(draws: Real[np.ndarray, "chains draws"], groups: int | None = None) -> tuple[float, float]:
    """Return the lesser of the bulk and tail effective sample sizes, and the greater of the bulk and folded R-hats.

    Ties at zero can leave a tail, or the folded draws, all but constant. Such a series says nothing, and is left out.

    Args:
        draws: of one quantity.
        groups: the number of starting points, if chains share them. R-hat is then nested, and chains are not split.
    """
    half = draws.shape[1] // 2
    series = draws if groups else np.concatenate([draws[:, :half], draws[:, -half:]])
    if draws.dtype == bool:  # ranking, folding and cutting all give the indicator back
        return _ess_and_r_hat(series.astype(float), groups)

    order = np.argsort(series, axis=None)
    ordered = series.ravel()[order]
    ess, r_hat = _ess_and_r_hat(_normal_scores(ordered, order).reshape(series.shape), groups)

    median = (ordered[(len(order) - 1) // 2] + ordered[len(order) // 2]) / 2
    folded = np.abs(ordered - median)
    folded_order = np.argsort(folded, kind="stable")  # which merges the two sorted runs
    folded_scores = _normal_scores(folded[folded_order], order[folded_order]).reshape(series.shape)
    folded_r_hat = _ess_and_r_hat(folded_scores, groups)[1] if groups else _r_hat(folded_scores)
    r_hat = np.fmax(r_hat, folded_r_hat)

    for quantile in np.quantile(ordered if series.size == draws.size else draws, _TAILS):
        below = series <= quantile
        if RARE <= below.mean() <= 1 - RARE:
            ess = np.fmin(ess, _ess_and_r_hat(below.astype(float), groups)[0])
    return float(ess), float(r_hat)


def screen(draws: Real[np.ndarray, "chains draws quantities"], groups: int | None) -> tuple[PerQuantity, PerQuantity]:
    """Estimate what `exact` would return for each quantity, or NaN where there is too little variation to tell."""
    firsts = range(0, draws.shape[2], _AT_ONCE)
    ess, r_hat = np.hstack([_screen_some(draws[..., first : first + _AT_ONCE], groups) for first in firsts])
    return ess, r_hat


def _screen_some(
    draws: Real[np.ndarray, "chains draws quantities"], groups: int | None
) -> tuple[PerQuantity, PerQuantity]:
    """Do what `screen` does, for few enough quantities that the work stays in the processor's cache."""
    # Thinning errs towards doubt, and hardly changes the figures of a quantity that is slow enough to matter.
    per_chain = max(_SCREENED // len(draws), _LEAST_SCREENED)
    draws = draws[:, :: max(draws.shape[1] // per_chain, 1)]
    size = block_size(*draws.shape[:2])
    if draws.dtype == bool:
        blocks = _block_means(draws, size)
        share = blocks.mean((0, 1))
        return from_blocks(blocks - share, share * (1 - share), size, groups)

    positions = np.linspace(0, draws[..., 0].size - 1, _DRAWS_FOR_LEVELS).astype(int)
    chain, draw = np.divmod(positions, draws.shape[1])
    levels = np.sort(draws[chain, draw], axis=0)[(np.array(_LEVELS) * _DRAWS_FOR_LEVELS).astype(int)]
    blocks = np.stack([_block_means(draws <= level, size) for level in levels], axis=2)
    share = blocks.mean((0, 1))
    covariance = np.minimum(share[:, None], share[None]) - share[:, None] * share[None]  # the events are nested
    variance = np.einsum("si,ijq,sj->sq", _PROXIES, covariance, _PROXIES)
    variance[variance < RARE * (1 - RARE)] = 0
    series = (_PROXIES @ (blocks - share)).reshape(*blocks.shape[:2], -1)
    ess, r_hat = np.reshape(from_blocks(series, variance.ravel(), size, groups), (2, *variance.shape))
    rank, folded_rank, lower_tail, upper_tail = range(len(_PROXIES))
    return np.fmin.reduce(ess[[rank, lower_tail, upper_tail]]), np.fmax.reduce(r_hat[[rank, folded_rank]])


def _block_means(
    events: Bool[np.ndarray, "chains draws quantities"], size: int
) -> Float[np.ndarray, "chains blocks quantities"]:
    """Return the frequency of each event in consecutive blocks of `size` draws."""
    chains, draws, quantities = events.shape
    blocks = events[:, : draws // size * size].view(np.uint8).reshape(chains, draws // size, size, quantities)
    return blocks.sum(2, dtype=np.min_scalar_type(size)) / size


def _normal_scores(ordered: Real[np.ndarray, " draws"], positions: np.ndarray) -> Float[np.ndarray, " draws"]:
    """Return the normal scores of sorted values, at the `positions` that they came from. Ties share their mean rank."""
    edges = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]]))
    scores = np.empty(len(ordered))
    scores[positions] = np.repeat(_blom_scores(len(ordered))[edges[:-1] + edges[1:] - 1], np.diff(edges))
    return scores


@functools.lru_cache(maxsize=1)
def _blom_scores(count: int) -> Float[np.ndarray, " half_ranks"]:
    """Return Blom's normal scores for the ranks 1, 1.5, 2, ..., count."""
    from scipy.special import ndtri

    return ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))


def _ess_and_r_hat(series: Float[np.ndarray, "chains draws"], groups: int | None) -> tuple[float, float]:
    """Return the effective sample size and R-hat of a series as it is, or NaN if it is constant."""
    if series.min() == series.max():
        return np.nan, np.nan
    if groups:
        ess, r_hat = nested(series[..., None], series.var()[None], groups)
        return min(ess.item(), series.size * np.log10(series.size)), r_hat.item()
    return _ess(series), _r_hat(series)


def _r_hat(halves: Float[np.ndarray, "halves draws"]) -> float:
    """Return the R-hat of chains that have been split in halves."""
    length = halves.shape[1]
    within = halves.var(1, ddof=1).mean()
    between = halves.mean(1).var(ddof=1)
    return float(np.sqrt((length - 1) / length + between / max(within, 1e-12 * between, 1e-300)))


def _ess(halves: Float[np.ndarray, "halves draws"]) -> float:
    """Return the effective sample size by Geyer's initial monotone sequence.

    As in Stan, the autocorrelations allow for chains whose means differ.
    """
    from scipy import fft

    length = halves.shape[1]
    means = halves.mean(1)
    size = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(halves - means[:, None], size)
    covariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(0), size)[:length] / length
    correlation = 1 - (covariance[0] * length / (length - 1) - covariance) / (covariance[0] + means.var(ddof=1))
    correlation[0] = 1
    pairs = correlation[: length // 2 * 2].reshape(-1, 2).sum(1)
    positive = np.argmax(np.append(pairs[: max((length - 3) // 2, 0)] <= 0, True))  # how many leading pairs are
    monotone = np.minimum.accumulate(pairs[:positive])
    autocorrelation_time = 2 * monotone.sum() - 1 + max(correlation[2 * positive], 0)
    return halves.size / max(autocorrelation_time, 1 / np.log10(halves.size))
