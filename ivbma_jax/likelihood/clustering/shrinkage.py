"""A jackknife's covariance, steadied so that it can be inverted however few the clusters are.

The directions fall into spaces that the data define, whatever the order and coding of the columns. Every step treats
all bases of a space alike, so the result does not depend on those either.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

Matrix = Float[np.ndarray, "size size"]

_CLUSTERS_PER_DIRECTION = 20  # with this many, the covariance between spaces is halved


def shrink(
    covariance: Matrix,
    inflation: Float[np.ndarray, "directions directions"],
    spaces: Sequence[tuple[int, bool]],
    clusters: float,
) -> Matrix:
    """Shrink the covariance between spaces towards zero, and that within each towards one value in all directions.

    Args:
        covariance: of each equation in each direction, with the directions varying fastest.
        inflation: its shape for independent errors.
        spaces: each one's number of directions, and whether the effects are estimated from it.
        clusters: the effective number of clusters.
    """
    directions = len(inflation)
    places = np.arange(len(covariance)).reshape(-1, directions)
    target, start = np.zeros_like(covariance), 0
    for size, identifies in spaces:
        span = slice(start, start + size)
        start += size
        if size:
            block = np.ix_(places[:, span].ravel(), places[:, span].ravel())
            target[block] = even_out(covariance[block], inflation[span, span], clusters, identifies)
    weight = 1 / (1 + clusters / (_CLUSTERS_PER_DIRECTION * directions))
    return (1 - weight) * covariance + weight * target


def even_out(
    covariance: Matrix, inflation: Float[np.ndarray, "directions directions"], clusters: float, sparingly: bool
) -> Matrix:
    """Shrink towards Ω ⊗ inflation, by the share of the distance that noise explains (Ledoit and Wolf, 2004).

    `sparingly` shrinks only as the clusters run out, and otherwise leaves each direction its own variance.
    """
    size, directions = len(covariance), len(inflation)
    blocks = covariance.reshape(size // directions, directions, -1, directions)
    average = np.einsum("aibj,ij->ab", blocks, np.linalg.inv(inflation)) / directions
    if sparingly:
        weight = (size / (size + clusters)) ** 2
    else:
        inverse_root = np.kron(_inverse_root(average), _inverse_root(inflation))
        squares = ((inverse_root @ covariance @ inverse_root.T) ** 2).sum()
        noise = (squares + size**2) / clusters
        weight = noise / max(squares - size, noise)
    return (1 - weight) * covariance + weight * np.kron(average, inflation)


def two_way(first: Matrix, second: Matrix, both: Matrix) -> Matrix:
    """Combine two ways as first + second - both (Cameron, Gelbach and Miller, 2011), but let neither remove variance.

    The result is then positive definite, and in no direction below that of either way alone.
    """
    root = np.linalg.cholesky(both)
    inverse_root, total = np.linalg.inv(root), both
    for way in (first, second):
        ratios, axes = np.linalg.eigh(inverse_root @ way @ inverse_root.T)
        excess = root @ axes * np.sqrt(np.maximum(ratios - 1, 0))
        total = total + excess @ excess.T
    return total


def _inverse_root(matrix: Matrix) -> Matrix:
    return np.linalg.inv(np.linalg.cholesky(matrix))
