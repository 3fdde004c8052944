"""The posterior of the rank of the instruments' first-stage coefficients.

Standardise their least squares estimates to a k × r matrix C with independent errors of variance 1. At rank s its mean
is A Bᵀ, where B has s orthonormal columns and is uniform (Strachan and Inder, 2004), and column i of A is N(0, h_i I).
Each h_i has the hyper-g/n density, as the default prior gives the instruments' scale. A and h integrate out, and leave
the Bayes factor against rank 0

    the mean over B of the product over its columns b of m(bᵀ CᵀC b),    m(q) = E (1 + h)^(-k/2) exp(q h / 2(1 + h)).

Short chains average over B. Each holds r orthonormal directions, any s of which make up B.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import expit, logsumexp, softmax

from ivbma_jax.analysis.classical.full import FullModel, residual
from ivbma_jax.analysis.classical.sandwich import Moments, cluster_counts, covariances, too_few_clusters, uses_sandwich
from ivbma_jax.errors import InputError

Squares = Float[np.ndarray, "chains directions directions"]

_CHAINS, _SWEEPS_PER_DIRECTION = 128, 80
_MOST_SWEEPS = 1200
_GRID = 1000
_KRONECKER_ROUNDS = 10


class Signal(NamedTuple):
    """All that the posterior of the rank needs of the data.

    Attributes:
        eigenvalues: of CᵀC, one for each endogenous variable.
        instruments: their number, k.
        scale: the n of the hyper-g/n density.
    """

    eigenvalues: Float[np.ndarray, " endogenous"]
    instruments: int
    scale: float

    @classmethod
    def of(
        cls,
        estimates: Float[np.ndarray, "instruments endogenous"],
        between_stages: Float[np.ndarray, "endogenous endogenous"],
        scale: float,
    ) -> "Signal":
        """Standardise estimates whose rows are independent, and each have the covariance `between_stages`."""
        sd = np.sqrt(np.diagonal(between_stages)) + np.finfo(float).eps * np.abs(estimates).max()
        variances, axes = np.linalg.eigh(between_stages / np.outer(sd, sd))
        standardised = estimates / sd @ axes / np.sqrt(variances.clip(1e-10))  # an identity leaves a direction no error
        return cls(np.linalg.eigvalsh(standardised.T @ standardised).clip(0), len(estimates), scale)


def first_stage_signal(full: FullModel) -> Signal:
    """Measure the signal in a linear model's first stages, with robust or clustered errors if its data have them.

    Raises:
        InputError: if there are no instruments, or too few rows or clusters.
    """
    data, (k, r) = full.data, (full.instruments.shape[1], full.x.shape[1])
    if k == 0 or full.residual_df <= r or too_few_clusters(full):
        raise InputError(
            "The rank cannot be judged here. It needs named instruments, more rows than columns, and more clusters "
            "than instruments, which must not be nested in them."
        )
    estimates, errors = full.instruments.T @ full.x, residual(full.x, full.instruments)
    between_stages = errors.T @ errors / full.residual_df
    if uses_sandwich(data):
        (covariance,) = covariances(data, [Moments(errors, full.instruments)], full.residual_df)
        between_stages, between_instruments = _nearest_kronecker(covariance.reshape(r, k, r, k))
        estimates = np.linalg.solve(np.linalg.cholesky(between_instruments), estimates)
    signal = Signal.of(estimates, between_stages, data.reduction.count)
    # The covariance is an estimate, so Wald statistics give way to likelihood ratios.
    df = min([full.residual_df, *(count - 1 for count in cluster_counts(data))])
    return signal._replace(eigenvalues=(df + (k - r - 1) / 2) * np.log1p(signal.eigenvalues / df))


def rank_posterior(signal: Signal) -> Float[np.ndarray, " ranks"]:
    """Estimate the probability of each rank from 0 to r, at even prior odds. No rank above k is possible."""
    r, random = len(signal.eigenvalues), np.random.default_rng(0)
    log_m = _log_bayes_factor(signal)
    squares = np.tile(np.diag(signal.eigenvalues), (_CHAINS, 1, 1))  # CᵀC along each chain's directions
    sweeps = 1 if r == 1 else min(_SWEEPS_PER_DIRECTION * r, _MOST_SWEEPS)
    estimates = []
    for _ in range(sweeps):
        log_factors = log_m(np.diagonal(squares, axis1=1, axis2=2))
        sums = _log_subset_sums(log_factors)
        # The prior is even over the ranks, and then over the subsets of directions that have each size.
        log_weights = sums[-1] - _log_subset_sums(np.zeros((1, r)))[-1]
        probabilities = softmax(np.where(np.arange(r + 1) <= signal.instruments, log_weights, -np.inf), axis=1)
        estimates.append(probabilities.mean(0))
        squares = _rotate(squares, _draw_subset(probabilities, log_factors, sums, random), log_m, random)
    return np.mean(estimates[sweeps // 4 :], axis=0)


def _log_bayes_factor(signal: Signal) -> Callable[[np.ndarray], np.ndarray]:
    """Return log m, interpolated between values that come from quadrature over log h."""
    largest = signal.eigenvalues.max()
    log_h, step = np.linspace(-12, np.log(signal.scale + largest) + 20, 2 * _GRID, retstep=True)
    h = np.exp(log_h)
    log_weights = np.log(step / 2 * h / signal.scale) - 1.5 * np.log1p(h / signal.scale)
    log_weights -= signal.instruments / 2 * np.log1p(h)
    knots = np.unique(np.linspace(np.log1p(signal.eigenvalues.min()), np.log1p(largest), _GRID))
    slow_part = logsumexp(log_weights - np.outer(np.expm1(knots), 1 / (1 + h)) / 2, axis=1)
    return lambda q: q / 2 + np.interp(np.log1p(q.clip(0)), knots, slow_part)


def _log_subset_sums(log_factors: Float[np.ndarray, "chains directions"]) -> Float[np.ndarray, "prefixes chains ranks"]:
    """Sum, over the subsets of each size, the product of their factors: among the first 0, 1, ..., r directions."""
    chains, r = log_factors.shape
    sums = np.full((r + 1, chains, r + 1), -np.inf)
    sums[..., 0] = 0
    for last in range(r):
        sums[last + 1, :, 1:] = np.logaddexp(sums[last, :, 1:], sums[last, :, :-1] + log_factors[:, last, None])
    return sums


def _draw_subset(
    probabilities: Float[np.ndarray, "chains ranks"],
    log_factors: Float[np.ndarray, "chains directions"],
    sums: Float[np.ndarray, "prefixes chains ranks"],
    random: np.random.Generator,
) -> Bool[np.ndarray, "chains directions"]:
    """Draw by Gibbs the rank, and then which directions make up B, from the last to the first."""
    chains, r = log_factors.shape
    rows, chosen = np.arange(chains), np.zeros((chains, r), bool)
    left = (probabilities.cumsum(1)[:, :-1] < random.random((chains, 1))).sum(1)
    for last in reversed(range(r)):
        log_odds = log_factors[:, last] + sums[last, rows, (left - 1).clip(0)] - sums[last, rows, left]
        chosen[:, last] = (left > 0) & (random.random(chains) < expit(log_odds))
        left -= chosen[:, last]
    return chosen


def _rotate(
    squares: Squares,
    chosen: Bool[np.ndarray, "chains directions"],
    log_m: Callable[[np.ndarray], np.ndarray],
    random: np.random.Generator,
) -> Squares:
    """Turn random pairs of directions in their planes.

    Target: the product of m over the chosen directions.
    Proposal: a normal angle for each pair, whose sd is 2 or else suits the gap between the pair's eigenvalues.
    Acceptance: the ratio of the targets, for each pair separately.
    """
    chains, r, _ = squares.shape
    first, second = random.permutation(r)[: r // 2 * 2].reshape(2, -1)
    a, b, cross = squares[:, first, first], squares[:, second, second], squares[:, first, second]
    gap = np.hypot(a - b, 2 * cross)  # which no turn of this pair changes
    angle = 2 * random.normal(size=a.shape) / np.sqrt(1 + gap * (random.random(a.shape) < 0.7))
    change = (b - a) * np.sin(angle) ** 2 + cross * np.sin(2 * angle)
    log_ratio = chosen[:, first] * (log_m(a + change) - log_m(a)) + chosen[:, second] * (log_m(b - change) - log_m(b))
    angle *= np.log(random.random(a.shape)) < log_ratio
    rotation = np.tile(np.eye(r), (chains, 1, 1))
    rotation[:, first, first] = rotation[:, second, second] = np.cos(angle)
    rotation[:, first, second], rotation[:, second, first] = np.sin(angle), -np.sin(angle)
    return rotation @ squares @ rotation.mT


def _nearest_kronecker(
    covariance: Float[np.ndarray, "endogenous instruments endogenous instruments"],
) -> tuple[Float[np.ndarray, "endogenous endogenous"], Float[np.ndarray, "instruments instruments"]]:
    """Find the Kronecker product nearest to a covariance in Kullback-Leibler divergence, by turns for each factor."""
    r, k = covariance.shape[:2]
    between_stages = np.einsum("aibi->ab", covariance) / k
    for _ in range(_KRONECKER_ROUNDS):
        between_instruments = np.einsum("aibj,ab->ij", covariance, np.linalg.pinv(between_stages, 1e-12)) / r
        between_instruments += 1e-10 * (np.trace(between_instruments) or 1) * np.eye(k)
        between_stages = np.einsum("aibj,ij->ab", covariance, np.linalg.inv(between_instruments)) / k
    return between_stages, between_instruments
