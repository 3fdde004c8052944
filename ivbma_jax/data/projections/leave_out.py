"""Leave-out fitted values: what the instruments predict for a row, from a first stage fitted without that row.

With many instruments, a row's own error leaks into its fitted value and pulls 2SLS towards least squares. The leave-out
value has no such leak. It is taken net of the controls' own leave-out fit, as in Kolesár's (2013) UJIVE. With
clustered errors, whole clusters are left out.

No regression is refitted: the hat matrix gives what each refit would. Rows are multiplied by their weights' roots.
"""

from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float, Int

Rows = Int[np.ndarray, " chosen"]
Values = Float[np.ndarray, "rows endogenous"]
Coordinates = Float[np.ndarray, "chosen directions"]

_BLOCK_CELLS = 2**20
_TOLERANCE = 1e-7  # of the equations for a cluster, relative to the size of the residuals
_MOST_ITERATIONS = 500


class HatMatrix:
    """The projection on some factors' dummies and on some columns, of which only diagonal blocks are ever formed.

    It is the sum of three projections: on the largest factor, on the other factors net of that one, and on the
    columns net of all the factors.

    Args:
        groups: each row's level of each factor, or None.
        weights: the rows' weights, or None.
        columns: gives rows of an orthonormal basis of the columns, net of the factors.
    """

    def __init__(
        self,
        groups: Int[np.ndarray, "rows factors"] | None,
        weights: Float[np.ndarray, " rows"] | None,
        columns: Callable[[Rows], Coordinates],
    ) -> None:
        self._parts, self.levels = [columns], None
        if groups is None:
            return
        weights = np.ones(len(groups)) if weights is None else weights.astype(float)
        largest = int(groups.max(0).argmax())
        self.levels = groups[:, largest]
        self.shares = np.sqrt(weights / np.bincount(self.levels, weights)[self.levels])
        if groups.shape[1] > 1:
            self._parts.append(_other_factors(self.levels, np.delete(groups, largest, axis=1), weights))

    @property
    def width(self) -> int:
        """The number of coordinates of a row."""
        return sum(part(np.arange(1)).shape[1] for part in self._parts)

    def within_clusters(self, rows: Rows, clusters: Int[np.ndarray, " chosen"]) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function that multiplies by I - H, with H zero between clusters. `clusters` counts up from 0."""
        coordinates, starts = np.hstack([part(rows) for part in self._parts]), _run_starts(clusters)
        cells, shares = clusters, np.zeros(len(rows))
        if self.levels is not None:
            pairs = clusters.astype(np.int64) * (self.levels.max() + 1) + self.levels[rows]
            cells, shares = np.unique(pairs, return_inverse=True)[1], self.shares[rows]
        if len(starts) == len(rows):
            remainder = 1 - shares**2 - np.einsum("ik,ik->i", coordinates, coordinates)
            return lambda vector: remainder * vector

        def multiply(vector: np.ndarray) -> np.ndarray:
            sums = np.add.reduceat(coordinates * vector[:, None], starts)[clusters]
            by_level = shares * np.bincount(cells, shares * vector)[cells]
            return vector - by_level - np.einsum("ik,ik->i", coordinates, sums)

        return multiply


def other_levels(groups: Int[np.ndarray, "rows factors"] | None) -> int:
    """Count the levels of all factors but the largest. `HatMatrix` decomposes a dense matrix of this side."""
    return 0 if groups is None else int((groups.max(0) + 1).sum() - groups.max() - 1)


def leave_out_fit(
    short: HatMatrix, long: HatMatrix, short_residuals: Values, long_residuals: Values, clusters: Rows | None
) -> Values:
    """Compute the leave-out fit of the long regression, less that of the short one, which lacks the instruments.

    A cluster's leave-out residuals are (I - H)⁻¹ times its ordinary ones, with H its own block of the hat matrix.
    Where the other clusters cannot predict it at all, as for a judge with one case, the result is zero.
    """
    fitted = np.empty_like(short_residuals)
    tolerances = _TOLERANCE * np.sqrt((short_residuals**2).mean(0))
    for rows, row_clusters in _blocks_of_clusters(clusters, len(fitted), long.width):
        without_instruments, with_instruments = (
            short.within_clusters(rows, row_clusters),
            long.within_clusters(rows, row_clusters),
        )
        for column, tolerance in enumerate(tolerances):
            short_errors = _conjugate_gradients(
                without_instruments, short_residuals[rows, column], row_clusters, tolerance
            )
            gain = with_instruments(short_errors) - long_residuals[rows, column]
            fitted[rows, column] = _conjugate_gradients(with_instruments, gain, row_clusters, tolerance)
    return fitted


def _other_factors(
    first: Int[np.ndarray, " rows"], others: Int[np.ndarray, "rows factors"], weights: Float[np.ndarray, " rows"]
) -> Callable[[Rows], Coordinates]:
    """Return a function that gives rows of an orthonormal basis of the other factors' dummies, net of the first's."""
    from scipy import linalg, sparse

    from ivbma_jax.data.projections.absorb import dummies

    rest, totals = dummies(others), np.bincount(first, weights)
    weighted = sparse.diags_array(weights) @ rest
    sums = dummies(first[:, None]).T.tocsr() @ weighted
    means = (sparse.diags_array(1 / totals) @ sums).tocsr()
    scale = weighted.sum(axis=0) ** -0.5
    gram = (rest.T @ weighted - sums.T @ means).toarray() * np.outer(scale, scale)
    if gram.max() > 1e-10:
        factor, order, rank, _ = linalg.lapack.dpstrf(gram, tol=1e-10)  # Cholesky with pivoting
    else:  # the first factor spans the others
        factor, order, rank = gram, np.arange(0), 0
    kept = order[:rank] - 1
    basis = np.zeros((len(scale), rank))
    basis[kept] = linalg.solve_triangular(factor[:rank, :rank], np.eye(rank)) * scale[kept, None]
    return lambda rows: (rest[rows] - means[first[rows]]) @ basis * np.sqrt(weights[rows, None])


def _blocks_of_clusters(clusters: Rows | None, count: int, width: int) -> Iterator[tuple[Rows, Rows]]:
    """Yield the rows, a few whole clusters at a time, with their clusters counted from 0."""
    order = np.arange(count) if clusters is None else np.argsort(clusters, kind="stable")
    labels = order if clusters is None else clusters[order]
    starts = _run_starts(labels)
    rows_per_block = max(_BLOCK_CELLS // max(width, 1), 1)
    cuts = starts[_run_starts(starts // rows_per_block)]
    for rows, block_labels in zip(np.split(order, cuts[1:]), np.split(labels, cuts[1:]), strict=True):
        yield rows, np.cumsum(np.diff(block_labels, prepend=block_labels[0]) > 0)


def _run_starts(labels: Rows) -> Rows:
    """Find where each run of equal labels begins."""
    return np.flatnonzero(np.diff(labels, prepend=-1))


def _conjugate_gradients(
    multiply: Callable[[np.ndarray], np.ndarray],
    right_side: Float[np.ndarray, " chosen"],
    clusters: Rows,
    tolerance: float,
) -> Float[np.ndarray, " chosen"]:
    """Solve every cluster's system side by side. A singular one gets the solution of least length."""
    solution, residual, direction = np.zeros_like(right_side), right_side, right_side
    squares, floor = np.bincount(clusters, residual**2), np.bincount(clusters) * tolerance**2
    for _ in range(_MOST_ITERATIONS):
        if not (is_unsolved := squares > floor).any():
            break
        image = multiply(direction)
        curvature = np.bincount(clusters, direction * image)
        is_unsolved &= curvature > _TOLERANCE**2 * squares
        step = np.divide(squares, curvature, out=np.zeros_like(squares), where=is_unsolved)[clusters]
        solution, residual = solution + step * direction, residual - step * image
        squares, previous_squares = np.bincount(clusters, residual**2) * is_unsolved, squares
        shrinkage = np.divide(squares, previous_squares, out=np.zeros_like(squares), where=is_unsolved)
        direction = residual + shrinkage[clusters] * direction
    return solution
