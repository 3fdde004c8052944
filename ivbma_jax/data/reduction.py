"""Reduce the rows to their sufficient statistics in one pass, after which their number no longer matters."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Real

from ivbma_jax.data.names import Names

BLOCK_CELLS = 2**17  # a megabyte of doubles, which stays in the processor's cache
PANEL_CELLS = 2**12  # small enough that BLAS starts no threads, which crawl on a busy machine
_REFLECTIONS_AT_ONCE = 16


class Reduction(NamedTuple):
    """The sufficient statistics of the columns [X, W, Z, y] for a Gaussian likelihood.

    With weights w, `factor.T @ factor` is the sum of w (row - mean)(row - mean)ᵀ.

    Attributes:
        count: rows, less the degrees of freedom that absorbed effects take.
        weight: the sum of the weights; the number of rows when there are none.
        mean: weighted column means.
        factor: square, padded with rows of zeros when columns outnumber rows.
    """

    count: float  # type: ignore[assignment]  # hides tuple.count
    weight: float
    mean: Float[np.ndarray, " columns"]
    factor: Float[np.ndarray, "columns columns"]

    def of_columns(self, columns: Sequence[int]) -> "Reduction":
        """Return the sufficient statistics of some of the columns."""
        factor = _triangular_factor(self.factor[:, columns])
        return self._replace(mean=self.mean[columns], factor=factor * np.where(np.diag(factor) < 0, -1.0, 1.0)[:, None])


def arrange(reduction: Reduction, names: Names, intercept: bool, centred: bool) -> tuple[np.ndarray, np.ndarray]:
    """Turn the sufficient statistics into a small matrix that has the cross-products of [X, intercept, W, Z, y].

    Returns:
        That matrix, and what was subtracted from each column: its mean if `centred`, and otherwise zero.
    """
    centre = reduction.mean * centred
    root = np.sqrt(reduction.weight)
    matrix = np.vstack([root * (reduction.mean - centre), reduction.factor])
    if not intercept:
        return matrix, centre
    ones = np.append(root, np.zeros(len(reduction.factor)))
    return np.insert(matrix, len(names.endogenous), ones, axis=1), np.insert(centre, len(names.endogenous), 0)


def row_blocks(
    blocks: Sequence[Real[np.ndarray, "rows ..."]],
) -> Iterator[tuple[slice, Float[np.ndarray, "block columns"]]]:
    """Yield the arrays side by side, a few rows at a time, each time as a fresh array of doubles."""
    matrices = [block[:, None] if block.ndim == 1 else block for block in blocks]
    rows, columns = len(matrices[0]), sum(matrix.shape[1] for matrix in matrices)
    step = max(BLOCK_CELLS // columns, 4 * columns)
    for start in range(0, rows, step):
        span = slice(start, min(start + step, rows))
        block = np.empty((span.stop - start, columns), order="F")
        yield span, np.concatenate([matrix[span] for matrix in matrices], axis=1, out=block)


def reduce_rows(
    blocks: Sequence[Real[np.ndarray, "rows ..."]],
    weights: Real[np.ndarray, " rows"] | None = None,
    absorbed: int = 0,
) -> Reduction:
    """Reduce arrays, side by side, by a running QR decomposition, without copying them whole.

    A leading column of ones centres the others as they pass: the first row of the triangle ends up
    holding the means, and the rest is the centred factor. Subtracting the first block's mean beforehand
    keeps the digits of a column whose mean is far above its spread.

    Args:
        blocks: the arrays, which have the same rows.
        weights: the rows' weights, or None.
        absorbed: the degrees of freedom taken by fixed effects already removed from the arrays.
    """
    columns = sum(1 if block.ndim == 1 else block.shape[1] for block in blocks)
    triangle = np.zeros((columns + 1, columns + 1))
    shift, total = np.zeros(columns), 0.0
    for span, block in row_blocks(blocks):
        weight = np.ones(len(block)) if weights is None else weights[span].astype(float)
        if span.start == 0:
            shift = block[0] + weight @ (block - block[0]) / weight.sum()
        total += weight.sum()
        stacked = np.empty((columns + 1 + len(block), columns + 1), order="F")
        stacked[: columns + 1] = triangle
        fresh = stacked[columns + 1 :]
        fresh[:, 0] = 1
        np.subtract(block, shift, out=fresh[:, 1:])
        if weights is not None:
            fresh *= np.sqrt(weight)[:, None]
        triangle = _triangular_factor(stacked)

    rows = len(blocks[0])
    factor = triangle[1:, 1:] * np.where(np.diag(triangle)[1:] < 0, -1.0, 1.0)[:, None]
    if rows <= columns:
        # The rank is below `rows`. Rotate it into the leading rows, and leave the rest exactly zero.
        scale = np.linalg.norm(factor, axis=0)
        _, singular, right = np.linalg.svd(factor / np.where(scale > 0, scale, 1))
        leading = (singular[:, None] * right)[: rows - 1]
        factor = np.zeros_like(factor)
        factor[: rows - 1] = _triangular_factor(leading) * scale
    return Reduction(float(rows - absorbed), float(total), shift + triangle[0, 1:] / triangle[0, 0], factor)


def _triangular_factor(matrix: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, "rank columns"]:
    """Compute the R of a QR decomposition. A tall matrix is reduced panel by panel, and then the panels' factors."""
    columns = matrix.shape[1]
    height = PANEL_CELLS // columns
    if height < 2 * columns < len(matrix):  # too wide for panels, and then this QR is twice as fast as NumPy's
        from scipy.linalg.lapack import dtpqrt

        return dtpqrt(0, _REFLECTIONS_AT_ONCE, np.zeros((columns, columns)), matrix)[0]
    while len(matrix) > height >= 2 * columns:
        whole = len(matrix) - len(matrix) % height
        triangles = np.asarray(np.linalg.qr(matrix[:whole].reshape(-1, height, columns), mode="r"))
        matrix = np.vstack([*triangles, matrix[whole:]])
    return np.asarray(np.linalg.qr(matrix, mode="r"))
