"""The rows as they were given, with any absorbed effects put back."""

import numpy as np
from jaxtyping import Real

from ivbma_jax.data.dataset import Dataset

Columns = dict[str, Real[np.ndarray, " rows"]]
_ROWS_TO_LOOK_AT = 10_000
_DIGITS = 9  # that survive the removal of effects and their return, of a column's largest value


def responses(data: Dataset) -> Columns:
    """Return each equation's observed response, by name."""
    values = (*np.atleast_2d(data.y.T), *data.x.T) if data.observed is None else data.observed.T
    return dict(zip((*data.names.outcomes, *data.names.endogenous), values, strict=True))


def regressors(data: Dataset) -> Columns:
    """Return the columns of X, W and Z, by name.

    Where absorbed effects are put back, the sums are rounded, so that values that were equal are equal again.
    """
    columns = [*data.x.T, *data.w.T, *data.z.T]
    if data.groups is not None and data.encoding is not None and data.encoding.effects is not None:
        from ivbma_jax.data.projections.absorb import row_effects

        effects = row_effects(data.encoding.effects, data.groups, data.groups.max(0) + 1)
        columns = [_rounded(values + removed) for values, removed in zip(columns, effects.T, strict=False)]
    return dict(zip(data.names.ordered, columns, strict=False))


def categories(data: Dataset) -> list[tuple[str, tuple[str, ...]]]:
    """List the terms that expand to a categorical variable's dummies, each with its columns."""
    return [
        (term, columns)
        for term, columns in data.names.terms
        if len(columns) > 1 and (term.startswith("C(") or "[T." in columns[-1])
    ]


def is_binary(values: Real[np.ndarray, " rows"]) -> bool:
    """Tell whether there are more than four values, and all are 0 or 1."""
    if (
        len(values) <= 4 or not np.isin(values[:_ROWS_TO_LOOK_AT], (0, 1)).all()
    ):  # which spares most columns a full pass
        return False
    return bool(np.isin(values, (0, 1)).all())


def _rounded(values: Real[np.ndarray, " rows"]) -> Real[np.ndarray, " rows"]:
    """Round to `_DIGITS` digits of the largest value, and turn -0.0 into 0.0."""
    return values.round(_DIGITS - int(np.log10(np.abs(values).max() or 1))) + 0.0
