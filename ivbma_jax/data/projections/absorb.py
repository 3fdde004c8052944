"""Fixed effects: the weighted projection on their dummies, and the degrees of freedom that it takes."""

from collections.abc import Iterable
from itertools import combinations

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg

from ivbma_jax.data.checks.values import listing
from ivbma_jax.errors import InputError

Groups = Int[np.ndarray, "rows factors"]  # each factor's level, from 0, with no level unused

EXACT_RANK_LEVELS = 5_000  # beside the largest factor's: the side of a dense matrix to decompose
TOLERANCE = 1e-13  # of the normal equations, relative to a column's length
RIDGE = 1e-12  # keeps rounding from growing along redundant dummies; solving again removes its bias
MOST_SOLVES = 20


def remove_effects(
    matrix: Float[np.ndarray, "rows columns"],
    groups: Groups,
    weights: Float[np.ndarray, " rows"] | None,
    factors: Iterable[str],
) -> Float[np.ndarray, "levels columns"]:
    """Subtract each column's fitted fixed effects in place, and return them, factor after factor."""
    projection = _Projection(groups, np.ones(len(matrix)) if weights is None else weights / weights.mean())
    effects = np.zeros((len(projection.in_largest_factor), matrix.shape[1]))
    for column, effect in zip(matrix.T, effects.T, strict=True):
        if not projection.remove(column, effect):
            raise InputError(
                f"The fixed effects of {listing(factors)} are too weakly connected to be "
                "separated. Absorb fewer factors, or use less extreme weights."
            )
    return effects


class _Projection:
    """Least squares on dummies, with the factor that has most levels eliminated exactly, by its means.

    The other factors' effects solve a Schur complement, by conjugate gradients. An iteration reads only the table
    of how levels meet, which is smaller than the rows.
    """

    def __init__(self, groups: Groups, weights: Float[np.ndarray, " rows"]) -> None:
        levels = groups.max(axis=0) + 1
        largest = int(levels.argmax())
        self.in_largest_factor = np.repeat(np.arange(len(levels)) == largest, levels)
        self.codes, self.weights = np.ascontiguousarray(groups[:, largest]), weights
        self.totals = np.bincount(self.codes, weights)
        if len(levels) == 1:
            return
        self.rest = dummies(np.delete(groups, largest, axis=1))
        weighted = sparse.diags_array(weights) @ self.rest
        gram = (self.rest.T @ weighted).tocsr()
        cross = sparse.diags_array(self.totals**-0.5) @ (dummies(groups[:, [largest]]).T.tocsr() @ weighted)
        # Scale the system to a unit diagonal, leaving out the levels that the largest factor spans.
        diagonal = gram.diagonal() - cross.power(2).sum(axis=0)
        self.scale = np.where(diagonal > 1e-12 * gram.diagonal(), diagonal, np.inf) ** -0.5
        scale = sparse.diags_array(self.scale)
        gram, cross = scale @ gram @ scale + RIDGE * sparse.eye_array(len(diagonal)), cross @ scale
        self.system = LinearOperator(gram.shape, lambda v: gram @ v - cross.T @ (cross @ v), dtype=float)

    def demean(self, column: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " levels"]:
        """Subtract the largest factor's means in place, and return them."""
        means = np.bincount(self.codes, self.weights * column) / self.totals
        column -= means[self.codes]
        return means

    def remove(self, column: Float[np.ndarray, " rows"], effects: Float[np.ndarray, " levels"]) -> bool:
        """Move a column's fitted effects from it into `effects`. Return whether they converged."""
        floor = 1e-8 * np.sqrt(self.weights @ column**2)  # for a column of which only rounding will be left
        # Demean twice, since a large mean leaves a large rounding error.
        effects[self.in_largest_factor] = self.demean(column) + self.demean(column)
        if self.in_largest_factor.all():
            return True
        tolerance = TOLERANCE * max(np.sqrt(self.weights @ column**2), floor)
        for _ in range(MOST_SOLVES):
            right_side = self.scale * (self.rest.T @ (self.weights * column))
            if np.linalg.norm(right_side) <= 2 * tolerance:
                return True
            step, failed = cg(self.system, right_side, rtol=1e-11, atol=tolerance, maxiter=1000 + 30 * len(right_side))
            if failed:
                break
            column -= self.rest @ (self.scale * step)
            effects[~self.in_largest_factor] += self.scale * step
            effects[self.in_largest_factor] += self.demean(column)
        return False


def dummy_rank(groups: Groups) -> int:
    """Compute the rank of all the factors' dummies together.

    It is exact, except for three or more factors with very many levels. There it counts the dependences between
    pairs of factors only, and so may be a little too high, which errs towards wider intervals.
    """
    groups = groups[:, np.argsort(-groups.max(axis=0))]
    levels = groups.max(axis=0) + 1
    if len(levels) > 2 and levels[1:].sum() <= EXACT_RANK_LEVELS:
        return int(levels[0]) + _rank_within(dummies(groups[:, :1]), dummies(groups[:, 1:]))
    # Each connected part of a pair of factors has one redundant dummy.
    redundant = (
        max(_connected_parts(groups[:, earlier], groups[:, factor])[0].max() + 1 for earlier in range(factor))
        for factor in range(1, len(levels))
    )
    return int(levels.sum() - sum(redundant))


def _rank_within(first: sparse.csr_array, rest: sparse.csr_array) -> int:
    """Compute the rank of some dummies once one factor's are projected out."""
    cross = first.T @ rest
    within = (rest.T @ rest - cross.T @ sparse.diags_array(1 / first.sum(axis=0)) @ cross).toarray()
    scale = np.sqrt(rest.sum(axis=0))
    within /= np.outer(scale, scale)
    tolerance = 1e-10
    return int(lapack.dpstrf(within, tol=tolerance)[2]) if within.max() > tolerance else 0


def known_levels(groups: Groups, new: Int[np.ndarray, "new factors"]) -> Int[np.ndarray, "new factors"]:
    """Find new rows' positions among the levels in `groups`: -1 for a level that is absent or not connected."""
    codes, positions = np.empty_like(groups), np.empty_like(new)
    for factor in range(groups.shape[1]):
        used, codes[:, factor] = np.unique(groups[:, factor], return_inverse=True)
        positions[:, factor] = np.where(np.isin(new[:, factor], used), np.searchsorted(used, new[:, factor]), -1)
    for a, b in combinations(range(groups.shape[1]), 2):
        first, second = _connected_parts(codes[:, a], codes[:, b])
        apart = (positions >= 0).all(axis=1) & (first[positions[:, a]] != second[positions[:, b]])
        positions[apart] = -1
    return positions


def row_effects(
    effects: Float[np.ndarray, "levels columns"], groups: Int[np.ndarray, "rows factors"], levels: Iterable[int]
) -> Float[np.ndarray, "rows columns"]:
    """Sum each row's fixed effects, given each factor's count of levels. The sum is NaN where a level is -1."""
    total, start = np.zeros((len(groups), effects.shape[1])), 0
    for codes, count in zip(groups.T, levels, strict=True):
        total += np.where(codes[:, None] < 0, np.nan, effects[start + codes])
        start += count
    return total


def dummies(groups: Groups) -> sparse.csr_array:
    """Build the sparse matrix of all the factors' dummies, factor after factor."""
    (rows, factors), levels = groups.shape, groups.max(axis=0) + 1
    columns = (groups + np.cumsum(levels) - levels).ravel()
    return sparse.csr_array((np.ones(groups.size), columns, factors * np.arange(rows + 1)), (rows, levels.sum()))


def _connected_parts(first: Int[np.ndarray, " rows"], second: Int[np.ndarray, " rows"]) -> list[Int[np.ndarray, " _"]]:
    """Label the levels of each of two factors by the connected part of the panel that they lie in."""
    start, size = first.max() + 1, first.max() + second.max() + 2
    links = sparse.coo_array((np.ones(len(first)), (first, start + second)), (size, size))
    return np.split(connected_components(links, directed=False)[1], [start])
