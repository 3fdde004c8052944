"""The arrays from which a model is built: checked, stacked and cast. They may be traced."""

from typing import Any

import jax
import numpy as np

from ivbma_jax.errors import InputError
from ivbma_jax.numerics.arrays import namespace


def checked_blocks(given: dict[str, Any]) -> dict[str, Any]:
    """Give each array two axes, and check it as far as tracing allows. None stands for no columns, except as "y".

    Raises:
        InputError: if an array holds anything but finite numbers, or has another number of rows than "y".
    """
    blocks: dict[str, Any] = {}
    for name in ("y", *(name for name in given if name != "y")):
        block = given[name]
        if block is None and name != "y":
            block = np.zeros((len(blocks["y"]), 0))
        if not isinstance(block, jax.core.Tracer):
            block = np.asarray(block)
        if block.dtype.kind not in "biuf" or block.ndim not in (1, 2):
            raise InputError(f"{name} must be numbers with a row for each observation, not {block.dtype}{block.shape}.")
        blocks[name] = block[:, None] if block.ndim == 1 else block
        if len(block) != len(blocks["y"]):
            raise InputError(f"{name} has {len(block)} rows and y has {len(blocks['y'])}. They must agree.")
        if isinstance(block, np.ndarray) and not np.isfinite(block).all():
            column = np.nonzero(~np.isfinite(blocks[name]))[1][0] + 1
            raise InputError(f"Column {column} of {name} holds NaN or infinity. Drop those rows.")
    return blocks


def stack_blocks(blocks: dict[str, Any], intercept: bool) -> Any:
    """Stack the blocks as rows of [X, intercept, W, Z, y]."""
    xp = namespace(blocks)
    dtype = np.float64 if xp is np else xp.result_type(float, *(block.dtype for block in blocks.values() if block.size))
    parts = [blocks["X"], np.ones((len(blocks["y"]), int(intercept))), blocks["W"], blocks["Z"], blocks["y"]]
    return xp.concatenate([xp.asarray(part, dtype) for part in parts], axis=1)


def cast_leaves(tree: Any, dtype: Any, xp: Any) -> Any:
    """Make every leaf an array of the module `xp`, and give the floating-point ones this type."""

    def cast(leaf: Any) -> Any:
        wanted = dtype if leaf.dtype.kind == "f" else leaf.dtype
        if isinstance(leaf, jax.Array) and xp is not np:
            return leaf.astype(wanted)
        return xp.asarray(np.array(leaf, wanted))

    return jax.tree.map(cast, tree)
