"""Confidence sets that hold however weak the instruments are.

An effect b is in the set when the instruments do not explain y - b x. With several endogenous variables, the
other effects take the values that favour b most (Guggenberger, Kleibergen, Mavroeidis and Chen, 2012). Each way
of solving this finds the points where membership may change, and `_pieces` tries what lies between them.
"""

import functools
import itertools
from collections.abc import Callable, Iterable

import numpy as np
from jaxtyping import Float
from scipy import linalg, optimize
from scipy.special import fdtri

from ivbma_jax.analysis.classical.estimators import k_class, liml_kappa
from ivbma_jax.analysis.classical.full import FullModel, residual
from ivbma_jax.analysis.classical.sandwich import (
    Moments,
    cluster_counts,
    covariances,
    is_sandwich,
    too_few_clusters,
    wald,
)

Intervals = tuple[tuple[float, float], ...]
MOST_SEARCHED = 4  # endogenous variables, when the errors are robust or clustered
_LEVEL = 0.95
_ANGLES = 61


def anderson_rubin(full: FullModel) -> list[Intervals] | None:
    """Each effect's 95% set, as disjoint intervals in order: none if it is empty, and infinite ends if unbounded.

    None if there are too few rows, instruments or clusters, or more than `MOST_SEARCHED` effects to search over.
    """
    r, q, sandwich = full.x.shape[1], full.instruments.shape[1], is_sandwich(full.data)
    clusters = min(cluster_counts(full.data), default=None)
    if not full.identified or too_few_clusters(full) or (sandwich and r > MOST_SEARCHED):
        return None
    k = full.restrictions + 1
    if clusters is None:
        critical = k * fdtri(k, full.residual_df, _LEVEL)
    else:  # Hotelling's, since the covariance rests on few sums
        critical = k * (clusters - 1) / (clusters - k) * fdtri(k, clusters - k, _LEVEL)
    responses = np.c_[full.x, full.y]
    sums, errors = full.instruments.T @ responses, residual(responses, full.instruments)
    if not sandwich:
        form = sums.T @ sums - critical * errors.T @ errors / full.residual_df
        sets = [_quadratic(form, j) for j in range(r)]
    else:
        (covariance,) = covariances(full.data, [Moments(errors, full.instruments)], full.residual_df)
        blocks = covariance.reshape(r + 1, q, r + 1, q).transpose(0, 2, 1, 3)
        estimates = k_class(full, liml_kappa(full)) / full.units
        if np.isnan(_statistic(sums, blocks, np.append(-estimates[0], 1))):
            return None
        sets = (
            [_polynomial(sums, blocks, critical)]
            if r == 1
            else [_searched(sums, blocks, critical, estimates, j) for j in range(r)]
        )
    return [
        tuple((float(low * unit), float(high * unit)) for low, high in pieces)
        for pieces, unit in zip(sets, full.units, strict=True)
    ]


def in_words(pieces: Intervals) -> str:
    if pieces == ((-np.inf, np.inf),):
        return "any value"
    spans = (
        f"below {high:.4g}" if low == -np.inf else f"above {low:.4g}" if high == np.inf else f"{low:.4g} to {high:.4g}"
        for low, high in pieces
    )
    return " or ".join(spans) or "empty"


def _quadratic(form: Float[np.ndarray, "responses responses"], j: int) -> Intervals:
    """With plain errors, a = (-β, 1) is accepted when aᵀ form a ≤ 0, and the other effects drop out exactly."""
    kept = np.array([j, len(form) - 1])
    others = np.delete(np.arange(len(form)), kept)
    inner, cross = form[np.ix_(others, others)], form[np.ix_(others, kept)]
    if (np.linalg.eigvalsh(inner) <= 0).any():
        return ((-np.inf, np.inf),)
    (xx, xy), (_, yy) = form[np.ix_(kept, kept)] - cross.T @ np.linalg.solve(inner, cross)
    return _pieces(np.roots([xx, -2 * xy, yy]).real, lambda b: xx * b**2 - 2 * xy * b + yy <= 0)


def _polynomial(sums: Float[np.ndarray, "q 2"], blocks: Float[np.ndarray, "2 2 q q"], critical: float) -> Intervals:
    """For one effect the ends solve det(critical V(b) - g(b) g(b)ᵀ) = 0, a quadratic eigenvalue problem."""
    form = critical * blocks - np.einsum("ia,jb->abij", sums, sums)
    (xx, xy), (yx, yy) = form / np.abs(form).max()
    one, zero = np.eye(len(sums)), np.zeros_like(xx)
    roots = linalg.eigvals(np.block([[zero, one], [-yy, xy + yx]]), np.block([[one, zero], [zero, xx]]))
    ends = roots.real[np.isfinite(roots) & (roots.imag == 0)]
    return _pieces(ends, lambda b: not _statistic(sums, blocks, np.array([-b, 1])) > critical)


def _searched(
    sums: Float[np.ndarray, "q responses"],
    blocks: Float[np.ndarray, "responses responses q q"],
    critical: float,
    estimates: Float[np.ndarray, "2 endogenous"],
    j: int,
) -> Intervals:
    """For several effects, minimise over the others along a grid that spans the whole line, densest at LIML."""
    centre, scale = estimates[:, j]

    @functools.cache
    def excess(b: float) -> float:
        span = np.delete(np.eye(len(blocks)), j, 1)
        span[j, -1] = -b
        return _least(sums @ span, np.einsum("ac,bd,abij->cdij", span, span, blocks, optimize=True)) - critical

    grid = centre + 2 * scale * np.tan(np.linspace(-1, 1, _ANGLES) * (np.pi / 2 - 1e-6))
    crossed = [(low, high) for low, high in itertools.pairwise(grid) if excess(low) * excess(high) < 0]
    return _pieces([optimize.brentq(excess, *pair, xtol=1e-9 * scale) for pair in crossed], lambda b: excess(b) <= 0)


def _least(sums: Float[np.ndarray, "q responses"], blocks: Float[np.ndarray, "responses responses q q"]) -> float:
    """The least statistic over combinations of the responses, from the one that is best for plain errors."""
    white = np.linalg.inv(np.linalg.cholesky(sums.T @ sums + np.einsum("abii->ab", blocks))).T
    sums, blocks = sums @ white, np.einsum("ac,bd,abij->cdij", white, white, blocks, optimize=True)

    def value_and_slope(a: np.ndarray) -> tuple[float, np.ndarray]:
        half = np.tensordot(a, blocks, 1)
        solved = np.linalg.lstsq(np.tensordot(a, half, 1), sums @ a)[0]
        return solved @ sums @ a, 2 * (solved @ sums - half @ solved @ solved)

    return optimize.minimize(value_and_slope, np.linalg.svd(sums)[2][-1], jac=True, method="BFGS").fun


def _statistic(sums: np.ndarray, blocks: np.ndarray, a: Float[np.ndarray, " responses"]) -> float:
    return wald(sums @ a, np.einsum("a,b,abij->ij", a, a, blocks))


def _pieces(ends: Iterable[float], accepts: Callable[[float], bool]) -> Intervals:
    edges, found = [-np.inf, *sorted(set(ends)), np.inf], []
    for low, high in itertools.pairwise(edges):
        finite = [edge for edge in (low, high) if np.isfinite(edge)] or [0.0]
        outward = int(high == np.inf) - int(low == -np.inf)
        if accepts(np.mean(finite) + outward * (1 + abs(finite[0]))):
            found.append((low, high))
    joined: list[tuple[float, float]] = []
    for low, high in found:
        joined.append((joined.pop()[0] if joined and joined[-1][1] == low else low, high))
    return tuple(joined)
