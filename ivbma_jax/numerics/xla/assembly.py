"""Matrices built from blocks. Each block is written into place, since on a CPU XLA joins and pads entry by entry."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


def enlarged(array: Float[Array, "*sizes"], extra: int) -> Float[Array, "*larger"]:
    """Add `extra` zeros to a vector, or as many rows and columns of zeros to a square matrix."""
    if not extra:
        return array
    if array.ndim == 1:
        return jnp.pad(array, (0, extra))
    # XLA would see through a matrix that is filled with one number, and pad after all.
    zeros = jnp.minimum(lax.iota(array.dtype, len(array) + extra), 0)
    return _placed(jnp.broadcast_to(zeros, (len(zeros), len(zeros))), array, 0, 0)


def bordered(
    matrix: Float[Array, "size size"], border: Float[Array, "extra size"], corner: Float[Array, "extra extra"]
) -> Float[Array, "larger larger"]:
    """Assemble the symmetric matrix [[matrix, borderᵀ], [border, corner]]."""
    size, last_rows = len(matrix), jnp.hstack([border, corner])
    return _placed(_placed(enlarged(matrix, len(corner)), last_rows, size, 0), border.T, 0, size)


def block_diagonal(blocks: Sequence[Any]) -> Float[Array, "size size"]:
    """Put square matrices along the diagonal."""
    matrix, start = enlarged(blocks[0], sum(map(len, blocks[1:]))), len(blocks[0])
    for block in blocks[1:]:
        matrix, start = _placed(matrix, block, start, start), start + len(block)
    return matrix


def _placed(whole: Array, part: Array, *start: int) -> Array:
    return lax.dynamic_update_slice(whole, part, start, allow_negative_indices=False)
