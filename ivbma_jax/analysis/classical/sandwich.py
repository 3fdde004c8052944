"""The sampling covariance of sums over the rows of (error × direction): plain, robust or clustered.

Every classical standard error and test is a function of these. Errors and directions are short vectors, as in
`FullModel`. Only the robust and clustered forms turn them back into rows, a block at a time and cluster by
cluster, so that memory grows with neither the rows nor the clusters, beyond an ordering of the rows.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ivbma_jax.analysis.classical.full import NEGLIGIBLE, FullModel, basis, compact
from ivbma_jax.analysis.memo import memoise
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.reduction import BLOCK_CELLS

Codes = Int[np.ndarray, " rows"]
_SINGULAR = 1e-10
_NESTED = 0.5  # the share of the first stages' variance that a cluster's residuals cannot show


class Moments(NamedTuple):
    """Each error times each direction, with the directions varying fastest."""

    errors: Float[np.ndarray, "short errors"]
    directions: Float[np.ndarray, "short directions"]

    @property
    def size(self) -> int:
        return self.errors.shape[1] * self.directions.shape[1]


def is_sandwich(data: Dataset) -> bool:
    return data.robust or data.clusters is not None


def too_few_clusters(full: FullModel) -> bool:
    """Whether the clustered covariance of the instruments' sums must be singular, or is meaningless."""
    return any(count <= full.instruments.shape[1] for count in cluster_counts(full.data)) or bool(nested_ways(full))


def nested_ways(full: FullModel) -> list[str]:
    """The ways of clustering in which the instruments are nested, or nearly, as judges' dummies are in judges.

    Residuals are orthogonal to the instruments. So where one cluster alone determines an instrument's coefficient, its
    score is zero, whatever the errors. This measures the clusters' leverage on their own fitted values.
    """
    data, fitted = full.data, basis(full.fitted)
    if data.clusters is None or not fitted.size:
        return []
    sets = [Moments(fitted, full.instruments)]
    leverages = (sum((sums**2).sum() for sums in _scores(data, sets, codes)) for codes in data.clusters.T)
    return [way for way, total in zip(data.clustered, leverages, strict=True) if total > _NESTED * fitted.shape[1]]


def cluster_ways(data: Dataset) -> list[tuple[int, Codes | None]]:
    """The groupings whose sums of squares add up to a sandwich's meat, with their signs. None is the rows."""
    if data.clusters is None:
        return [(1, None)]
    ways: list[tuple[int, Codes | None]] = [(1, codes) for codes in data.clusters.T]
    if len(ways) == 2:  # Cameron, Gelbach and Miller: rows that share both clusters were counted twice
        pairs = data.clusters[:, 0].astype(np.int64) * cluster_counts(data)[1] + data.clusters[:, 1]
        ways.append((-1, np.unique(pairs, return_inverse=True)[1]))
    return ways


def cluster_counts(data: Dataset) -> list[int]:
    """The number of clusters in each way."""
    return [] if data.clusters is None else (data.clusters.max(0) + 1).tolist()


def covariances(data: Dataset, sets: Sequence[Moments], df: float | None) -> list[Float[np.ndarray, "size size"]]:
    """Each set's covariance, in the form that the data ask for.

    Args:
        df: the errors' residual degrees of freedom, for the usual small-sample factors (HC1 and CR1).
            None leaves those out.
    """
    if not is_sandwich(data):
        return [np.kron(e.T @ e, d.T @ d) / (df or data.reduction.count) for e, d in sets]
    if data.clusters is None:
        return [total * correction(data, df) for total in _outer_sums(data, sets, None)]
    if df is not None:
        df += nested_effects(data, data.clusters)
    parts = [
        [sign * correction(data, df, codes.max() + 1) * total for total in _outer_sums(data, sets, codes)]
        for sign, codes in cluster_ways(data)
        if codes is not None
    ]
    return [semidefinite(np.sum(terms, axis=0)) for terms in zip(*parts, strict=True)]


def correction(data: Dataset, df: float | None, clusters: int | None = None) -> float:
    """The small-sample factor. With each row a cluster of its own, it is rows / df."""
    rows = len(data.y)
    clusters = clusters or rows
    return 1.0 if df is None else (rows - 1) / df * clusters / (clusters - 1)


def nested_effects(data: Dataset, clusters: Int[np.ndarray, "rows ways"]) -> int:
    """Degrees of freedom to give back: a fixed effect within one cluster costs a clustered variance nothing."""
    levels = [1]
    for groups in [] if data.groups is None else data.groups.T:
        for codes in clusters.T:
            home = np.zeros(groups.max() + 1, codes.dtype)
            home[groups] = codes
            levels += [len(home)] * bool((home[groups] == codes).all())
    return max(levels) - 1


def wald(sums: Float[np.ndarray, " size"], covariance: Float[np.ndarray, "size size"]) -> float:
    """NaN if the covariance is singular, as with fewer clusters than sums."""
    variances, axes = np.linalg.eigh(covariance + np.finfo(float).eps ** 2 * np.eye(len(sums)))
    return float(((sums @ axes) ** 2 / variances).sum()) if variances[0] > _SINGULAR * variances[-1] else np.nan


def rows_of(
    data: Dataset, vectors: Float[np.ndarray, "short vectors"], order: Codes | None = None, width: int = 0
) -> Iterator[tuple[slice, Float[np.ndarray, "block vectors"]]]:
    """Short vectors as the weighted rows that they stand for, in blocks that leave room for `width` columns."""
    source, step = row_source(data, vectors), max(4 * BLOCK_CELLS // max(len(vectors), width), 256)
    for start in range(0, len(data.y), step):
        span = slice(start, start + step)
        yield span, source(span if order is None else order[span])


def row_source(
    data: Dataset, vectors: Float[np.ndarray, "short vectors"]
) -> Callable[[Codes | slice], Float[np.ndarray, "chosen vectors"]]:
    """A function that gives any of the weighted rows that some short vectors stand for."""
    combination = _inverse(data) @ vectors
    r = data.x.shape[1]
    x, ones, w, z, y = np.split(combination, np.cumsum([r, data.intercept, data.w.shape[1], data.z.shape[1]]))
    constant = ones.sum(0) - compact(data).centre @ combination

    def at(rows: Codes | slice) -> Float[np.ndarray, "chosen vectors"]:
        block = data.x[rows] @ x + data.w[rows] @ w + data.z[rows] @ z + data.y[rows, None] * y + constant
        return block if data.weights is None else block * np.sqrt(data.weights[rows, None], dtype=float)

    return at


@memoise
def _inverse(data: Dataset) -> Float[np.ndarray, "width short"]:
    """Takes a short vector to the combination of the data's columns that makes it."""
    matrix, _, lengths = compact(data)
    return np.linalg.pinv(matrix, rcond=NEGLIGIBLE / 100) / lengths[:, None]


def _outer_sums(data: Dataset, sets: Sequence[Moments], codes: Codes | None) -> list[np.ndarray]:
    """For each set, the sum of s sᵀ, where s is a row's products, or their sum over a cluster."""
    totals = [np.zeros((moments.size, moments.size)) for moments in sets]
    edges = np.cumsum([moments.size for moments in sets])[:-1]
    for scores in _scores(data, sets, codes):
        for total, part in zip(totals, np.split(scores, edges, axis=1), strict=True):
            total += part.T @ part
    return totals


def _scores(data: Dataset, sets: Sequence[Moments], codes: Codes | None) -> Iterator[np.ndarray]:
    factors = [factor for moments in sets for factor in moments]
    edges, width = np.cumsum([factor.shape[1] for factor in factors])[:-1], sum(moments.size for moments in sets)
    order = None if codes is None else np.argsort(codes, kind="stable")
    unfinished, last = np.zeros((1, width)), -1
    for span, block in rows_of(data, np.hstack(factors), order, width):
        parts = np.split(block, edges, axis=1)
        pairs = zip(parts[::2], parts[1::2], strict=True)
        scores = np.hstack([(errors[:, :, None] * along[:, None]).reshape(len(block), -1) for errors, along in pairs])
        if codes is None or order is None:
            yield scores
            continue
        labels = np.append(last, codes[order[span]])  # the last block's final cluster may go on in this one
        sums = np.add.reduceat(np.vstack([unfinished, scores]), np.flatnonzero(np.diff(labels, prepend=-2)))
        unfinished, last = sums[-1:], labels[-1]
        yield sums[:-1]
    yield unfinished


def semidefinite(matrix: Float[np.ndarray, "size size"]) -> Float[np.ndarray, "size size"]:
    values, axes = np.linalg.eigh(matrix)
    return matrix if values[0] >= 0 else (axes * values.clip(0)) @ axes.T
