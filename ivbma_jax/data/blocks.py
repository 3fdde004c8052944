"""Convert array-likes to matrices of numbers with named columns. pandas is imported only when it is needed."""

from typing import Any

import numpy as np
from jaxtyping import Real

from ivbma_jax.errors import InputError

SHARED_CELLS = 2**20  # smaller arrays are copied, so that changing them later does not change a fit


def as_matrix(value: Any, role: str) -> Real[np.ndarray, "rows columns"]:
    """Convert a vector or a matrix to a matrix of numbers, with NaN for what is masked."""
    try:
        array = np.ma.filled(value.astype(float), np.nan) if np.ma.isMaskedArray(value) else np.asarray(value)
    except ValueError:
        raise InputError(f"{role} is not rectangular. Give every row the same length.") from None
    if array.ndim not in (1, 2):
        raise InputError(f"{role} has shape {array.shape}. Give a vector, or a matrix of rows by columns.")
    array = array[:, None] if array.ndim == 1 else array
    if array.dtype.kind not in "biuf" and array.size:
        from ivbma_jax.data.frames.values import as_numbers, as_series

        labels = column_names(value, tuple(f"{role}{index + 1}" for index in range(array.shape[1])))
        columns = zip(array.T, labels, strict=True)
        return np.column_stack([as_numbers(as_series(column, name), name) for column, name in columns])
    if array.size <= SHARED_CELLS:
        return array.astype(float)
    return array.view(np.uint8) if array.dtype == bool else array


def split_columns(value: Any) -> list[Any]:
    """Split a frame or a matrix into columns that keep their types. A vector is one column."""
    if hasattr(value, "get_columns"):
        return list(value.get_columns())
    if hasattr(value, "columns") and hasattr(value, "iloc"):
        return [column for _, column in value.items()]
    if hasattr(value, "columns"):
        return list(value.columns)
    array = value if hasattr(value, "shape") else np.array(value, dtype=object)
    return list(array.T) if len(array.shape) == 2 else [value]


def column_names(value: Any, default: tuple[str, ...]) -> tuple[str, ...]:
    """Return the names of a frame or a series if it has one for every column, and otherwise `default`."""
    labels = list(value.columns) if hasattr(value, "columns") else [getattr(value, "name", None)]
    named = len(labels) == len(default) and all(isinstance(label, str) and label for label in labels)
    return tuple(map(str, labels)) if named else default
