"""Build many `Dataset`s from arrays that have an entry for each."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool

from ivbma_jax.data.arrays import from_arrays
from ivbma_jax.data.choices import check_same_choices
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.errors import InputError


def from_stacks(stacks: Mapping[str, Any], **common: Any) -> list[Dataset]:
    """Call `from_arrays` with each entry of `stacks`, which are its arguments by name, and with the `common` ones.

    Raises:
        InputError: if the stacks hold different numbers of data sets, or one of those cannot be used.
    """
    given = {name: stack for name, stack in stacks.items() if stack is not None}
    lengths = {len(stack) if hasattr(stack, "__len__") else 0 for stack in given.values()}
    if len(lengths) != 1 or 0 in lengths:
        names = ["y", "X", "Z", "W", *(name for name in given if name not in ("y", "X", "Z", "W"))]
        raise InputError(
            f"{', '.join(names[:-1])} and {names[-1]} need a first axis of one length, with an entry for each data set."
        )
    datasets = []
    for index in range(lengths.pop()):
        arrays: dict[str, Any] = dict.fromkeys(stacks) | {name: stack[index] for name, stack in given.items()}
        if np.ndim(arrays["weights"]) and not (present := np.ravel(np.asarray(arrays["weights"]) != 0)).all():
            arrays = {name: _rows(array, present) for name, array in arrays.items()}
        try:
            datasets.append(from_arrays(**arrays, **common))
        except InputError as error:
            raise InputError(f"Data set {index}: {error}") from error
    check_same_choices([data.names for data in datasets], "Data set")
    return datasets


def _rows(array: Any, present: Bool[np.ndarray, " rows"]) -> Any:
    """Keep the rows that are present. An array of another length is left for `from_arrays` to refuse."""
    if isinstance(array, list | tuple):  # of rows, or of two ways of clustering
        if len(array) == len(present):
            return [row for row, is_kept in zip(array, present, strict=True) if is_kept]
        return [_rows(way, present) for way in array]
    if np.ndim(array) == 0 or len(array) != len(present):
        return array
    return getattr(array, "iloc", array)[np.flatnonzero(present)]
