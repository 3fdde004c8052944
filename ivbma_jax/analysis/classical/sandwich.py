"""The sampling covariance of moment conditions: homoskedastic, robust or clustered.

A moment condition is a sum over the rows of an error times a regressor, and every classical standard error and test
is a function of their covariance. Errors and regressors are compressed vectors, as in `FullModel`. Only the robust and
clustered forms turn them back into rows, a block at a time and cluster by cluster, so that memory grows with neither
the rows nor the clusters, beyond an ordering of the rows.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ivbma_jax.analysis.classical.full import NEGLIGIBLE, FullModel, basis, compress
from ivbma_jax.analysis.memo import memoise
from ivbma_jax.data.checks.clusters import singletons
from ivbma_jax.data.dataset import Dataset, renumber
from ivbma_jax.data.reduction import BLOCK_CELLS

Codes = Int[np.ndarray, " rows"]
_SINGULAR = 1e-10
_NESTED = 0.5  # the share of the first stages' variance that a cluster's residuals cannot show


class Moments(NamedTuple):
    """A set of moment conditions: each error times each regressor, with the regressors varying fastest."""

    errors: Float[np.ndarray, "compressed errors"]
    regressors: Float[np.ndarray, "compressed regressors"]

    @property
    def size(self) -> int:
        """The number of conditions."""
        return self.errors.shape[1] * self.regressors.shape[1]


def uses_sandwich(data: Dataset) -> bool:
    """Tell whether the errors are taken as robust or clustered."""
    return data.robust or data.clusters is not None


def too_few_clusters(full: FullModel) -> bool:
    """Tell whether the clustered covariance of the instruments' moments must be singular, or is meaningless."""
    return any(count <= full.instruments.shape[1] for count in cluster_counts(full.data)) or bool(nested_ways(full))


def nested_ways(full: FullModel) -> list[str]:
    """Name the ways of clustering in which the instruments are nested, or nearly, as judges' dummies are in judges.

    Residuals are orthogonal to the instruments. So where one cluster alone determines an instrument's coefficient, its
    score is zero, whatever the errors. This measures each cluster's leverage on its fitted values.
    """
    data = full.data
    fitted = basis(full.fitted)
    if data.clusters is None or not fitted.size:
        return []
    nested = []
    for way, codes in zip(data.clustered, data.clusters.T, strict=True):
        leverage = sum((sums**2).sum() for sums in _scores(data, [Moments(fitted, full.instruments)], codes))
        if leverage > _NESTED * fitted.shape[1]:
            nested.append(way)
    return nested


def cluster_ways(data: Dataset) -> list[tuple[int, Codes | None]]:
    """Return the signs and the groupings whose sums of squares add up to a sandwich's meat. None groups by row."""
    if data.clusters is None:
        return [(1, None)]
    ways: list[tuple[int, Codes | None]] = [(1, codes) for codes in data.clusters.T]
    if len(ways) == 2:  # Cameron, Gelbach and Miller: rows that share both clusters were counted twice
        pairs = data.clusters[:, 0].astype(np.int64) * (data.clusters[:, 1].max() + 1) + data.clusters[:, 1]
        ways.append((-1, np.unique(pairs, return_inverse=True)[1]))
    return ways


def cluster_counts(data: Dataset) -> list[int]:
    """Count the clusters in each way."""
    return [] if data.clusters is None else [count_clusters(data, codes) for codes in data.clusters.T]


def count_clusters(data: Dataset, codes: Codes | None) -> int:
    """Count the clusters, or without `codes` the rows, that the absorbed effects do not fit exactly as singletons."""
    informative = _informative_rows(data)
    return int(np.count_nonzero(informative if codes is None else np.bincount(codes, informative)))


@memoise
def _informative_rows(data: Dataset) -> Bool[np.ndarray, " rows"]:
    return ~singletons([] if data.groups is None else list(data.groups.T), len(data.y))


def covariances(data: Dataset, sets: Sequence[Moments], df: float | None) -> list[Float[np.ndarray, "size size"]]:
    """Estimate the covariance of each set of moments: homoskedastic, robust or clustered, as the data ask.

    Args:
        data: the data set.
        sets: the moment conditions. They share one pass over the rows.
        df: the errors' residual degrees of freedom, for the usual small-sample factors (HC1 and CR1).
            None leaves those out.
    """
    if not uses_sandwich(data):
        divisor = df or data.reduction.count
        return [np.kron(errors.T @ errors, regressors.T @ regressors) / divisor for errors, regressors in sets]
    if data.clusters is None:
        return [total * small_sample_factor(data, df) for total in _outer_sums(data, sets, None)]
    if df is not None:
        df += _df_given_back(data)
    parts = [
        [sign * small_sample_factor(data, df, codes) * total for total in _outer_sums(data, sets, codes)]
        for sign, codes in cluster_ways(data)
        if codes is not None
    ]
    return [semidefinite(np.sum(terms, axis=0)) for terms in zip(*parts, strict=True)]


def small_sample_factor(data: Dataset, df: float | None, codes: Codes | None = None) -> float:
    """Return the CR1 factor, or 1 if `df` is None. Without clusters it is the HC1 factor, rows / df."""
    if df is None:
        return 1.0
    rows, clusters = count_clusters(data, None), count_clusters(data, codes)
    return (rows - 1) / df * clusters / max(clusters - 1, 1)


def nested_effects_df(data: Dataset, clusters: Int[np.ndarray, "rows ways"]) -> int:
    """Count the degrees of freedom to give back: fixed effects within clusters cost a clustered variance none."""
    if data.groups is None:
        return 0
    from ivbma_jax.data.projections.absorb import dummy_rank

    informative = _informative_rows(data)
    groups, clusters = data.groups[informative], clusters[informative]
    nested = [any(_is_nested(levels, codes) for codes in clusters.T) for levels in groups.T]
    return dummy_rank(renumber(groups[:, nested])) - 1 if any(nested) else 0


@memoise
def _df_given_back(data: Dataset) -> int:
    """Apply `nested_effects_df` to the data's own clusters."""
    return 0 if data.clusters is None else nested_effects_df(data, data.clusters)


def _is_nested(levels: Codes, codes: Codes) -> bool:
    """Tell whether each level of a factor lies within one cluster."""
    cluster_of_level = np.zeros(levels.max() + 1, codes.dtype)
    cluster_of_level[levels] = codes
    return bool((cluster_of_level[levels] == codes).all())


def wald(sums: Float[np.ndarray, " size"], covariance: Float[np.ndarray, "size size"]) -> float:
    """Return the Wald statistic, or NaN if the covariance is singular, as with fewer clusters than sums."""
    variances, axes = np.linalg.eigh(covariance + np.finfo(float).eps ** 2 * np.eye(len(sums)))
    return float(((sums @ axes) ** 2 / variances).sum()) if variances[0] > _SINGULAR * variances[-1] else np.nan


def expand_in_blocks(
    data: Dataset, vectors: Float[np.ndarray, "compressed vectors"], order: Codes | None = None, width: int = 0
) -> Iterator[tuple[slice, Float[np.ndarray, "block vectors"]]]:
    """Yield the weighted rows that compressed vectors stand for, a block at a time, with each block's span.

    Args:
        data: the data set.
        vectors: the compressed vectors.
        order: the order in which to take the rows, if not the data's.
        width: how many columns the caller will make from a block, which must fit in memory too.
    """
    expand = row_expander(data, vectors)
    step = max(4 * BLOCK_CELLS // max(len(vectors), width), 256)
    for start in range(0, len(data.y), step):
        span = slice(start, start + step)
        yield span, expand(span if order is None else order[span])


def row_expander(
    data: Dataset, vectors: Float[np.ndarray, "compressed vectors"]
) -> Callable[[Codes | slice], Float[np.ndarray, "chosen vectors"]]:
    """Return a function that gives any of the weighted rows that some compressed vectors stand for."""
    combination = _to_column_weights(data) @ vectors
    r = data.x.shape[1]
    x, ones, w, z, y = np.split(combination, np.cumsum([r, data.intercept, data.w.shape[1], data.z.shape[1]]))
    constant = ones.sum(0) - compress(data).centre @ combination

    def expand(rows: Codes | slice) -> Float[np.ndarray, "chosen vectors"]:
        block = data.x[rows] @ x + data.w[rows] @ w + data.z[rows] @ z + data.y[rows, None] * y + constant
        return block if data.weights is None else block * np.sqrt(data.weights[rows, None], dtype=float)

    return expand


@memoise
def _to_column_weights(data: Dataset) -> Float[np.ndarray, "width compressed"]:
    """Return the matrix that takes a compressed vector to the combination of the data's columns that makes it."""
    matrix, _, lengths = compress(data)
    return np.linalg.pinv(matrix, rcond=NEGLIGIBLE / 100) / lengths[:, None]


def _outer_sums(data: Dataset, sets: Sequence[Moments], codes: Codes | None) -> list[np.ndarray]:
    """Return for each set the sum of s sᵀ, where s is the score of a row or, given `codes`, of a cluster."""
    totals = [np.zeros((moments.size, moments.size)) for moments in sets]
    edges = np.cumsum([moments.size for moments in sets])[:-1]
    for scores in _scores(data, sets, codes):
        for total, part in zip(totals, np.split(scores, edges, axis=1), strict=True):
            total += part.T @ part
    return totals


def _scores(data: Dataset, sets: Sequence[Moments], codes: Codes | None) -> Iterator[np.ndarray]:
    """Yield blocks of the scores of all the sets, side by side: each row's or, given `codes`, each cluster's."""
    vectors = [part for moments in sets for part in (moments.errors, moments.regressors)]
    edges = np.cumsum([part.shape[1] for part in vectors])[:-1]
    width = sum(moments.size for moments in sets)
    order = None if codes is None else np.argsort(codes, kind="stable")
    # A block's final cluster may go on in the next block, so its sum is carried over.
    carried_sum = np.zeros((1, width))
    carried_label = -1
    for span, block in expand_in_blocks(data, np.hstack(vectors), order, width):
        parts = np.split(block, edges, axis=1)
        products = [
            (errors[:, :, None] * regressors[:, None]).reshape(len(block), -1)
            for errors, regressors in zip(parts[::2], parts[1::2], strict=True)
        ]
        scores = np.hstack(products)
        if codes is None or order is None:
            yield scores
            continue
        labels = np.append(carried_label, codes[order[span]])
        starts = np.flatnonzero(np.diff(labels, prepend=-2))
        sums = np.add.reduceat(np.vstack([carried_sum, scores]), starts)
        carried_sum = sums[-1:]
        carried_label = labels[-1]
        yield sums[:-1]
    yield carried_sum


def semidefinite(matrix: Float[np.ndarray, "size size"]) -> Float[np.ndarray, "size size"]:
    """Set a symmetric matrix's negative eigenvalues to zero."""
    values, axes = np.linalg.eigh(matrix)
    return matrix if values[0] >= 0 else (axes * values.clip(0)) @ axes.T
