"""What a model is built from: a formula's data, or arrays that are checked, stacked and cast, and may be traced."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ivbma_jax.data.dataset import Dataset
from ivbma_jax.errors import DataWarning, InputError, nearest
from ivbma_jax.numerics.arrays import is_known, namespace
from ivbma_jax.options import FitOptions, FormulaOptions, ModelOptions, described, split
from ivbma_jax.prior.prior import as_prior


class FormulaModelOptions(FormulaOptions, ModelOptions):
    """The options of `Model.from_formula`."""


def read_formula(formula: str, data: Any, options: Mapping[str, Any]) -> tuple[Dataset, dict[str, Any]]:
    """Read the data and issue their notes. Return them with every option of `Model.from_dataset`.

    Raises:
        InputError: if the formula or the data cannot be used, or there is no such option.
    """
    from ivbma_jax.data.formula import from_formula

    reading, rest = split(options, FormulaOptions)
    chosen = {name: option.default for name, option in described(ModelOptions).items()}
    for name in rest.keys() - chosen:
        if name in described(FitOptions):
            raise InputError(f"{name!r} is an option of fit's chains, and a Model runs none. Leave it out.")
        raise InputError(f"There is no option {name!r}. {nearest(name, described(FormulaModelOptions))}")
    chosen |= rest
    dataset = from_formula(formula, data, families=chosen["families"], **reading)
    for note in dataset.notes:
        warnings.warn(note, DataWarning, stacklevel=4)
    return dataset, chosen | {"prior": as_prior(chosen["prior"])}


def dataset_rows(data: Dataset, observed: bool) -> Any:
    """Stack a data set's rows of [X, intercept, W, Z, y]. If `observed`, the responses keep their fixed effects."""
    y, x = data.y, data.x
    if observed and data.observed is not None:
        y, x = np.split(data.observed, [len(data.names.outcomes)], axis=1)
    return stack_blocks(checked_blocks({"X": x, "W": data.w, "Z": data.z, "y": y}), data.intercept)


def dataset_weights(data: Dataset) -> Any:
    """Return a data set's weights as doubles, or None."""
    return None if data.weights is None else np.asarray(data.weights, float)


def checked_blocks(given: dict[str, Any]) -> dict[str, Any]:
    """Give each array two axes, and check it as far as tracing allows. None stands for no columns, except as "y".

    If there are "weights", a row whose weight is zero may hold anything. It becomes a copy of the first other row.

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
    if "weights" in blocks and blocks["weights"].size:
        blocks = _without_absent_values(blocks)
    for name, block in blocks.items():
        if isinstance(block, np.ndarray) and not np.isfinite(block).all():
            column = np.nonzero(~np.isfinite(block))[1][0] + 1
            raise InputError(f"Column {column} of {name} holds NaN or infinity. Drop those rows.")
    return blocks


def _without_absent_values(blocks: dict[str, Any]) -> dict[str, Any]:
    """Check the weights, and overwrite the rows whose weight is zero with values that every family accepts."""
    weights = blocks["weights"]
    if weights.shape[1] != 1:
        raise InputError(f"weights has {weights.shape[1]} columns. Give it one.")
    if is_known(weights) and not ((weights >= 0).all() and weights.any()):
        raise InputError("weights must be positive numbers, or zero for a row that is absent, and not all zero.")
    present = weights != 0

    def filled(block: Any) -> Any:
        xp = namespace((present, block))
        return xp.where(present, block, xp.asarray(block)[present.argmax()][None])

    return {name: block if name == "weights" else filled(block) for name, block in blocks.items()}


def present_rows(weights: Any, rows: int) -> Any:
    """Count the rows that are not absent. `weights` may be None."""
    return rows if weights is None else (weights != 0).sum().astype(weights.dtype)


def weighted(matrix: Any, weights: Any) -> Any:
    """Multiply each row by the square root of its weight, unless `weights` is None."""
    if weights is None:
        return matrix
    xp = namespace((matrix, weights))
    return matrix * (xp.sqrt(xp.where(weights == 0, 1, weights)) * (weights != 0))[:, None]  # with a gradient at zero


def stack_blocks(blocks: dict[str, Any], intercept: bool) -> Any:
    """Stack the blocks as rows of [X, intercept, W, Z, y]."""
    given = [blocks[name] for name in "XWZy"]
    xp = namespace(given)
    dtype = np.float64 if xp is np else xp.result_type(float, *(block.dtype for block in given if block.size))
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
