"""Anderson-Rubin confidence sets, which hold however weak the instruments are.

An effect b is in the set when the instruments do not explain y - b x. With several endogenous variables, the
other effects take the values that favour b most. For homoskedastic errors each of them then costs the test a degree of
freedom (Guggenberger, Kleibergen, Mavroeidis and Chen, 2012). That result does not cover robust or clustered errors,
whose test keeps a degree of freedom for every instrument. Their set is thus the projection of the joint set, and is
conservative. Each way of solving this finds the points where membership may change, and `_accepted_intervals` tries
what lies between them.

Throughout, the responses are [x, y], `sums` holds their products with the q instruments, and `blocks[a, b]` is the
covariance of the sums for responses a and b.
"""

import functools
import itertools
from collections.abc import Callable, Iterable

import numpy as np
from jaxtyping import Float
from scipy import linalg, optimize
from scipy.special import fdtri

from ivbma_jax.analysis.classical.estimators import liml_of
from ivbma_jax.analysis.classical.full import FullModel, residual
from ivbma_jax.analysis.classical.sandwich import (
    Moments,
    cluster_counts,
    covariances,
    too_few_clusters,
    uses_sandwich,
    wald,
)

Intervals = tuple[tuple[float, float], ...]
MOST_SEARCHED = 4  # endogenous variables, when the errors are robust or clustered
_LEVEL = 0.95
_GRID_POINTS = 61


def anderson_rubin(full: FullModel) -> list[Intervals] | None:
    """Compute each effect's 95% set, as disjoint intervals in order.

    An empty set has no intervals, and an unbounded one has infinite ends. The result is None if there are too few
    rows, instruments or clusters, or more than `MOST_SEARCHED` effects to search over.
    """
    r = full.x.shape[1]
    q = full.instruments.shape[1]
    sandwich = uses_sandwich(full.data)
    if not full.identified or too_few_clusters(full) or (sandwich and r > MOST_SEARCHED):
        return None
    critical = _critical_value(full)
    responses = np.c_[full.x, full.y]
    sums = full.instruments.T @ responses
    errors = residual(responses, full.instruments)
    if not sandwich:
        form = sums.T @ sums - critical * errors.T @ errors / full.residual_df
        sets = [_homoskedastic_set(form, j) for j in range(r)]
    else:
        (covariance,) = covariances(full.data, [Moments(errors, full.instruments)], full.residual_df)
        blocks = covariance.reshape(r + 1, q, r + 1, q).transpose(0, 2, 1, 3)
        estimates = liml_of(full) / full.units
        if np.isnan(_statistic(sums, blocks, np.append(-estimates[0], 1))):
            return None
        if r == 1:
            sets = [_robust_set(sums, blocks, critical)]
        else:
            sets = [_robust_subvector_set(sums, blocks, critical, estimates, j) for j in range(r)]
    return [
        tuple((float(low * unit), float(high * unit)) for low, high in intervals)
        for intervals, unit in zip(sets, full.units, strict=True)
    ]


def in_words(intervals: Intervals) -> str:
    """Describe a confidence set for a sentence."""
    if intervals == ((-np.inf, np.inf),):
        return "any value"
    spans = []
    for low, high in intervals:
        if low == -np.inf:
            spans.append(f"below {high:.4g}")
        elif high == np.inf:
            spans.append(f"above {low:.4g}")
        else:
            spans.append(f"{low:.4g} to {high:.4g}")
    return " or ".join(spans) or "empty"


def _critical_value(full: FullModel) -> float:
    """Return the Wald statistic's critical value: an F's or, since clusters give few sums, Hotelling's."""
    k = full.instruments.shape[1] if uses_sandwich(full.data) else full.restrictions + 1
    clusters = min(cluster_counts(full.data), default=None)
    if clusters is None:
        return k * fdtri(k, full.residual_df, _LEVEL)
    return k * (clusters - 1) / (clusters - k) * fdtri(k, clusters - k, _LEVEL)


def _homoskedastic_set(form: Float[np.ndarray, "responses responses"], j: int) -> Intervals:
    """Solve the quadratic inequality for effect j under homoskedastic errors.

    The combination a = (-β, 1) is accepted when aᵀ form a ≤ 0, and the other effects drop out exactly.
    """
    kept = np.array([j, len(form) - 1])
    others = np.delete(np.arange(len(form)), kept)
    inner = form[np.ix_(others, others)]
    cross = form[np.ix_(others, kept)]
    if (np.linalg.eigvalsh(inner) <= 0).any():
        return ((-np.inf, np.inf),)
    (xx, xy), (_, yy) = form[np.ix_(kept, kept)] - cross.T @ np.linalg.solve(inner, cross)
    return _accepted_intervals(np.roots([xx, -2 * xy, yy]).real, lambda b: xx * b**2 - 2 * xy * b + yy <= 0)


def _robust_set(sums: Float[np.ndarray, "q 2"], blocks: Float[np.ndarray, "2 2 q q"], critical: float) -> Intervals:
    """Find the set for a single effect under robust or clustered errors.

    With g(b) the sums for y - b x and V(b) their covariance, the ends solve det(critical V(b) - g(b) g(b)ᵀ) = 0,
    which is a quadratic eigenvalue problem.
    """
    form = critical * blocks - np.einsum("ia,jb->abij", sums, sums)
    (xx, xy), (yx, yy) = form / np.abs(form).max()
    one, zero = np.eye(len(sums)), np.zeros_like(xx)
    roots = linalg.eigvals(np.block([[zero, one], [-yy, xy + yx]]), np.block([[one, zero], [zero, xx]]))
    ends = roots.real[np.isfinite(roots) & (roots.imag == 0)]
    return _accepted_intervals(ends, lambda b: not _statistic(sums, blocks, np.array([-b, 1])) > critical)


def _robust_subvector_set(
    sums: Float[np.ndarray, "q responses"],
    blocks: Float[np.ndarray, "responses responses q q"],
    critical: float,
    estimates: Float[np.ndarray, "2 endogenous"],
    j: int,
) -> Intervals:
    """Find the set for effect j among several, under robust or clustered errors.

    The statistic is minimised over the other effects, along a grid that spans the whole line and is densest at LIML.
    """
    centre, scale = estimates[:, j]

    @functools.cache
    def excess(b: float) -> float:
        """Return the least statistic, less the critical value, when effect j is b."""
        span = np.delete(np.eye(len(blocks)), j, 1)
        span[j, -1] = -b
        return _least_statistic(*_combine_responses(sums, blocks, span)) - critical

    grid = centre + 2 * scale * np.tan(np.linspace(-1, 1, _GRID_POINTS) * (np.pi / 2 - 1e-6))
    brackets = [(low, high) for low, high in itertools.pairwise(grid) if excess(low) * excess(high) < 0]
    ends = [optimize.brentq(excess, low, high, xtol=1e-9 * scale) for low, high in brackets]
    return _accepted_intervals(ends, lambda b: excess(b) <= 0)


def _combine_responses(sums: np.ndarray, blocks: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sums and blocks of new responses, which are the old ones times `weights`."""
    return sums @ weights, np.einsum("ac,bd,abij->cdij", weights, weights, blocks, optimize=True)


def _least_statistic(
    sums: Float[np.ndarray, "q responses"], blocks: Float[np.ndarray, "responses responses q q"]
) -> float:
    """Minimise the statistic over combinations of the responses, from the one that is best under homoskedasticity."""
    inverse_cholesky = np.linalg.inv(np.linalg.cholesky(sums.T @ sums + np.einsum("abii->ab", blocks)))
    sums, blocks = _combine_responses(sums, blocks, inverse_cholesky.T)

    def value_and_gradient(a: np.ndarray) -> tuple[float, np.ndarray]:
        half = np.tensordot(a, blocks, 1)
        solved = np.linalg.lstsq(np.tensordot(a, half, 1), sums @ a)[0]
        return solved @ sums @ a, 2 * (solved @ sums - half @ solved @ solved)

    start = np.linalg.svd(sums)[2][-1]
    return optimize.minimize(value_and_gradient, start, jac=True, method="BFGS").fun


def _statistic(sums: np.ndarray, blocks: np.ndarray, a: Float[np.ndarray, " responses"]) -> float:
    """Return the Wald statistic for the instruments in a regression of the combination `a` of the responses."""
    return wald(sums @ a, np.einsum("a,b,abij->ij", a, a, blocks))


def _accepted_intervals(ends: Iterable[float], accepts: Callable[[float], bool]) -> Intervals:
    """Test a point between each two consecutive `ends`, and join the accepted intervals that touch."""
    intervals: list[tuple[float, float]] = []
    for low, high in itertools.pairwise([-np.inf, *sorted(set(ends)), np.inf]):
        if not accepts(_point_between(low, high)):
            continue
        if intervals and intervals[-1][1] == low:
            intervals[-1] = (intervals[-1][0], high)
        else:
            intervals.append((low, high))
    return tuple(intervals)


def _point_between(low: float, high: float) -> float:
    """Return a point well inside an interval, whose ends may be infinite."""
    if low == -np.inf and high == np.inf:
        return 0.0
    if low == -np.inf:
        return high - (1 + abs(high))
    if high == np.inf:
        return low + (1 + abs(low))
    return (low + high) / 2
