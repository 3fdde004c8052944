"""How far least squares moves when each cluster is left out, from one pass over the rows.

In an orthonormal basis Q, leaving out cluster g takes δ = (I - H)⁻¹ Qgᵀ Eg from the coefficients, where Eg holds the
cluster's residuals and H = Qgᵀ Qg is its leverage. Clusters of one size are solved together, a block at a time.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ivbma_jax.data.reduction import BLOCK_CELLS

_HEAVY = 0.5  # a cluster with less leverage in all cannot determine any direction alone
_ALONE = 1e-7  # one whose leverage in some direction is this near to 1 does

Index = Int[np.ndarray, "clusters size"]
Square = Float[np.ndarray, "directions directions"]


class RowSource(NamedTuple):
    """A source of rows of [Q, E, F]. F holds further directions, along which the outcomes' errors are summed.

    Attributes:
        at: from the numbers of some rows, those rows.
        directions: the number of columns of Q.
        equations: that of E.
        further: that of F.
        outcomes: how many of E's first columns are outcomes'.
    """

    at: Callable[[Index], Float[np.ndarray, "clusters size width"]]
    directions: int
    equations: int
    further: int
    outcomes: int = 1


class Jackknife(NamedTuple):
    """Sums over the clusters.

    Attributes:
        changes: of δ δᵀ, with the directions varying fastest.
        inflation: about what that would come to in the first equation, for independent errors of variance 1.
        alone: projects δ on the directions that one cluster determines. They leave no residual, and so no δ.
        further: of the outer products of the sums along F, in the same order.
        clusters: the number of clusters of equal leverage that would be as informative.
    """

    changes: Float[np.ndarray, "size size"]
    inflation: Square
    alone: Float[np.ndarray, "size size"]
    further: Float[np.ndarray, "further further"]
    clusters: float


def jackknife(
    rows: RowSource,
    codes: Int[np.ndarray, " rows"],
    beside: Sequence[RowSource] = (),
    scores: Float[np.ndarray, "rows scores"] | None = None,
) -> Jackknife:
    """Leave out each cluster in turn, and sum the changes. `codes` number the clusters from 0.

    A cluster's δ continues with its changes in the regressions `beside` this one, and then with its sum of `scores`.
    """
    sources, scores = (rows, *beside), np.zeros((len(codes), 0)) if scores is None else scores
    ends = np.cumsum([source.directions * source.equations for source in sources])
    size = ends[-1] + scores.shape[1]
    total, further = np.zeros((size, size)), np.zeros((rows.outcomes * rows.further,) * 2)
    inflations, alones = ([start * np.eye(source.directions) for source in sources] for start in (1, 0))
    leverage_squares = 0.0
    step = max(4 * BLOCK_CELLS // (size + rows.further), 256)
    for index in _equal_sized(codes, step):
        each = zip(sources, inflations, alones, strict=True)
        changes, sums, leverages = zip(*(_leave_out(source, index, step, *kept) for source, *kept in each), strict=True)
        flat = np.hstack([*changes, scores[index].sum(1)])
        total += flat.T @ flat
        further += sums[0].T @ sums[0]
        leverage_squares += leverages[0] @ leverages[0]
    alone = np.zeros_like(total)
    for source, end, projection in zip(sources, ends, alones, strict=True):
        span = slice(end - source.directions * source.equations, end)
        alone[span, span] = np.kron(np.eye(source.equations), projection)
    return Jackknife(total, inflations[0], alone, further, rows.directions**2 / leverage_squares)


def _leave_out(
    rows: RowSource, index: Index, step: int, inflation: Square, alone: Square
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Compute each cluster's flattened δ and sums along F, and its leverage. Heavy ones add to the two matrices."""
    changes, sums, leverage = (_few_rows if index.shape[1] <= rows.directions else _many_rows)(rows, index, step)
    for cluster in np.flatnonzero(leverage > _HEAVY):
        values, axes, scores = _spectrum(rows, index[cluster, None], step)
        is_alone = values > 1 - _ALONE
        gains = np.where(is_alone, 0, 1 / np.maximum(1 - values, _ALONE))
        changes[cluster] = scores @ (axes * gains) @ axes.T
        inflation += (axes * gains * values**2) @ axes.T
        alone += axes[:, is_alone] @ axes[:, is_alone].T
    flat = changes.reshape(len(index), rows.directions * rows.equations)
    return flat, sums.reshape(len(index), rows.outcomes * rows.further), leverage


def _equal_sized(codes: Int[np.ndarray, " rows"], step: int) -> Iterator[Index]:
    """Yield the rows of clusters of one size: about `step` rows at a time, or one cluster."""
    sizes, order = np.bincount(codes), np.argsort(codes, kind="stable")
    starts = sizes.cumsum() - sizes
    for size in np.unique(sizes[sizes > 0]):
        alike, count = starts[sizes == size], max(step // size, 1)
        for first in range(0, len(alike), count):
            yield order[alike[first : first + count, None] + np.arange(size)]


def _few_rows(rows: RowSource, index: Index, step: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Compute each cluster's δᵀ, sums along F and leverage, by a system with an equation for each row."""
    basis, errors, further = np.split(rows.at(index), np.cumsum([rows.directions, rows.equations]), axis=2)
    hat = basis @ basis.swapaxes(1, 2)
    changes = _solve(hat, errors).swapaxes(1, 2) @ basis
    sums = (further[:, :, None] * errors[..., : rows.outcomes, None]).sum(1)
    return changes, sums, np.trace(hat, axis1=1, axis2=2)


def _many_rows(rows: RowSource, index: Index, step: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Compute what `_few_rows` does, by a system with an equation for each direction."""
    k, end = rows.directions, rows.directions + rows.equations
    products = _products(rows, index, step)
    changes = _solve(products[:, :k, :k], products[:, :k, k:end]).swapaxes(1, 2)
    return changes, products[:, k : k + rows.outcomes, end:], np.trace(products[:, :k, :k], axis1=1, axis2=2)


def _spectrum(rows: RowSource, index: Index, step: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Compute the eigenvalues and eigenvectors of one cluster's H, and its Egᵀ Qg."""
    k, end = rows.directions, rows.directions + rows.equations
    if index.size > k:
        products = _products(rows, index, step)[0]
        values, axes = np.linalg.eigh(products[:k, :k])
        return values, axes, products[k:end, :k]
    basis, errors, _ = np.split(rows.at(index)[0], [k, end], axis=1)
    axes, roots, _ = np.linalg.svd(basis.T, full_matrices=False)
    return roots**2, axes, errors.T @ basis


def _products(rows: RowSource, index: Index, step: int) -> Float[np.ndarray, "clusters width width"]:
    """Compute each cluster's cross-products of [Q, E, F], `step` rows at a time."""
    blocks = map(rows.at, np.array_split(index, math.ceil(index.shape[1] / step), axis=1))
    return np.asarray(sum(block.swapaxes(1, 2) @ block for block in blocks))


def _solve(
    hat: Float[np.ndarray, "clusters size size"], right: Float[np.ndarray, "clusters size equations"]
) -> Float[np.ndarray, "clusters size equations"]:
    """Compute (I - hat)⁻¹ right. Heavy clusters, whose systems may be singular, are left for later."""
    light = np.trace(hat, axis1=1, axis2=2) <= _HEAVY
    left = np.eye(hat.shape[1]) - np.where(light[:, None, None], hat, 0)
    return right / left if hat.shape[1] == 1 else np.linalg.solve(left, right)
