"""Rows in a model's columns."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, Real

from ivbma_jax.data.names import Names

# The fields of a `Dataset` that have a row for each observation.
ROW_ARRAYS = ("y", "x", "z", "w", "weights", "groups", "observed", "exposure", "clusters")


class Rows(NamedTuple):
    """New data in a `Dataset`'s columns: a row for each input row, with NaN for what is not known.

    Attributes:
        y: with an axis of outcomes if there are several, as `offset` has.
        offset: the outcomes' fixed effects, already subtracted from `y`; zeros when none are absorbed.
        weights: None when the fit has none, or the new data lack them. So is `exposure`.
        missing: the source columns that the new data lack.
        index: the input's pandas index, or a range.
        groups: each absorbed factor's level, in the data set's codes; -1 where its effect is not known.
        observed: [y, X] before the fixed effects were subtracted. Both are None when none are absorbed.
    """

    y: Float[np.ndarray, "rows *outcomes"]
    x: Float[np.ndarray, "rows endogenous"]
    z: Float[np.ndarray, "rows instruments"]
    w: Float[np.ndarray, "rows controls"]
    offset: Float[np.ndarray, "rows *outcomes"]
    weights: Float[np.ndarray, " rows"] | None
    missing: tuple[str, ...]
    index: Any  # type: ignore[assignment]  # hides tuple.index
    groups: Int[np.ndarray, "rows factors"] | None = None
    observed: Float[np.ndarray, "rows equations"] | None = None
    exposure: Float[np.ndarray, " rows"] | None = None


def split_roles(matrix: Real[np.ndarray, "rows columns"], names: Names) -> dict[str, Any]:
    """Split a matrix whose columns are `names.ordered` into views, under "x", "w", "z" and "y"."""
    x, w, z, y = (matrix[:, span] for span in names.spans)
    return {"x": x, "w": w, "z": z, "y": as_outcomes(y)}


def as_outcomes(y: Real[np.ndarray, "rows outcomes"]) -> Real[np.ndarray, "rows *outcomes"]:
    """Return one outcome as a vector, and several as they are."""
    return y[:, 0] if y.shape[1] == 1 else y


def split_observed(
    observed: Real[np.ndarray, "rows equations"], names: Names
) -> tuple[Real[np.ndarray, "rows *outcomes"], Real[np.ndarray, "rows endogenous"]]:
    """Split the columns [y, X] into views of y and X."""
    y, x = np.split(observed, [len(names.outcomes)], axis=1)
    return as_outcomes(y), x


def responses(matrix: Real[np.ndarray, "rows columns"], names: Names) -> Real[np.ndarray, "rows equations"]:
    """Copy the columns [y, X] out of a matrix whose columns are `names.ordered`."""
    x, _, _, y = names.spans
    return np.hstack([matrix[:, y], matrix[:, x]])
