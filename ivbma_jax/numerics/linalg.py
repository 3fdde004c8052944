"""Small dense linear algebra that makes no LAPACK call under `jit`.

A batched LAPACK call can deadlock XLA's CPU thread pool in JAX 0.10, and any such call keeps a loop from
being compiled into one kernel. The matrices here are small, so plain loops lose nothing.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ivbma_jax.numerics.arrays import namespace
from ivbma_jax.numerics.xla.indexing import positions, take
from ivbma_jax.numerics.xla.products import dot

_MOST_UNROLLED = 4


def diagonal(matrix: Float[Array, "size size"]) -> Float[Array, " size"]:
    """Return the diagonal of a square matrix."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def tiled(
    factors: Float[Array, "runs runs"], matrix: Float[Array, "columns columns"], runs: Sequence[slice]
) -> Float[Array, "terms terms"]:
    """Build the block matrix whose block (j, k) is factors[j, k] × matrix[runs[j], runs[k]].

    If every run is the whole matrix, that is the Kronecker product. A batch of factors shares the blocks.
    """
    if len(runs) == 1:
        return factors[0, 0] * matrix[runs[0], runs[0]]
    run_lengths = [len(range(len(matrix))[run]) for run in runs]
    run_of_term = np.repeat(np.arange(len(runs)), run_lengths)
    is_in_run = (np.arange(len(runs))[:, None] == run_of_term).astype(factors.dtype)
    factor_of_entry = dot(is_in_run.T, dot(factors, is_in_run))
    return factor_of_entry * jnp.block([[matrix[these, those] for those in runs] for these in runs])


def on_columns(matrix: Float[Array, "size size"], columns: Bool[Array, " size"]) -> Float[Array, "size size"]:
    """Keep the matrix on some columns, and put the identity elsewhere."""
    return jnp.where(jnp.outer(columns, columns), matrix, jnp.eye(len(columns), dtype=matrix.dtype))


def collinear_below(dtype: Any) -> float:
    """Return the share of a column's sum of squares, left after regression on others, that counts as none."""
    return float(np.finfo(dtype).eps) ** 0.7


def triangular_factor(matrix: Float[Array, "rows columns"]) -> Float[Array, "columns columns"]:
    """Compute R of the QR decomposition. In JAX that is by modified Gram-Schmidt, and has no gradient."""
    rows, columns = matrix.shape
    if namespace(matrix) is np:
        return np.pad(np.linalg.qr(matrix, mode="r"), ((0, max(columns - rows, 0)), (0, 0)))  # type: ignore[return-value]

    def project_out(rest: Array, column: Array) -> tuple[Array, Array]:
        vector = take(rest, column)
        norm = jnp.linalg.norm(vector)
        direction = vector / jnp.where(norm > 0, norm, 1)
        row = jnp.where(positions(columns) >= column, rest @ direction, 0)
        return rest - jnp.outer(row, direction), row

    return lax.scan(project_out, lax.stop_gradient(matrix).T, positions(columns))[1]


def inverse_cholesky(matrix: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """Compute the inverse W of the lower Cholesky factor, so that Wᵀ W is the matrix's inverse."""
    size = len(matrix)
    if size <= 1:
        return lax.rsqrt(matrix)

    def eliminate(index: Array | int, rows: Array) -> Array:
        pivot_row = take(rows, index)
        pivot_row = pivot_row * lax.rsqrt(take(pivot_row, index))
        multiple = jnp.where(positions(size) > index, pivot_row[:size], 0)
        return jnp.where((positions(size) == index)[:, None], pivot_row[None], rows - jnp.outer(multiple, pivot_row))

    rows = jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)])
    return lax.fori_loop(0, size, eliminate, rows, unroll=size <= _MOST_UNROLLED)[:, size:]


def log_determinant(matrix: Float[Array, "size size"]) -> Float[Array, ""]:
    """Compute the log determinant of a positive definite matrix."""
    return -2 * jnp.log(diagonal(inverse_cholesky(matrix))).sum()


def inverse(matrix: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """Invert a positive definite matrix."""
    root = inverse_cholesky(matrix)
    return dot(root.T, root)


def solve(matrix: Float[Array, "size size"], values: Float[Array, "size ..."]) -> Float[Array, "size ..."]:
    """Solve matrix @ x = values for a positive definite matrix, in NumPy unless the arrays are JAX's."""
    if namespace((matrix, values)) is np:
        return np.linalg.solve(matrix, values)  # type: ignore[return-value]
    root = inverse_cholesky(matrix)
    return root.T @ (root @ values)


def triangular_root(matrix: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """Compute the upper Cholesky factor of a positive definite matrix, in NumPy unless it is JAX's."""
    if namespace(matrix) is np:
        return np.linalg.cholesky(matrix).T  # type: ignore[return-value]
    return inverse_cholesky(matrix) @ matrix


def partial_out(products: Float[Array, "size size"], columns: Bool[Any, " size"]) -> Float[Array, "size size"]:
    """Regress every column on the chosen ones, and return the cross-products of the residuals."""
    if namespace((products, columns)) is np:
        return products - products[:, columns] @ solve(products[np.ix_(columns, columns)], products[columns])
    cross = jnp.where(columns[:, None], products, 0)
    return products - cross.T @ solve(on_columns(products, columns), cross)
