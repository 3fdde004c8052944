"""Whether a floating-point type can sample a model correctly."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from ivbma_jax.errors import DataWarning, InputError
from ivbma_jax.model.model import Model
from ivbma_jax.numerics.linalg import collinear_below
from ivbma_jax.prior.prior import Prior

# The largest rounding error allowed, relative in a pivot and in posterior sds in a coefficient.
_TOLERANCE = 0.02
# Under Zellner's prior, a model more collinear than this is never entered.
_LEAST_PIVOT = collinear_below(np.float64)


def working_dtype(models: Sequence[Model], dtype: str) -> str:
    """Return `dtype`, or warn and return float64 if float32 would round too coarsely for one of the models."""
    if dtype != "float32":
        return dtype
    for model in models:
        for trouble in _troubles(model, dtype, _least_precision(model)):
            warnings.warn(f"{trouble} This fit samples in float64 instead.", DataWarning, stacklevel=6)
            return "float64"
    return dtype


def check_precision(model: Model, prior: Prior) -> None:
    """Refuse a model that even doubles cannot sample.

    Where that is only because the slab leaves collinear columns free, which independent priors would not, the
    estimate is a bound over models that a chain need never enter. It is then a warning.
    """
    for trouble in _troubles(model, "float64", _least_precision(model)):
        if model.slab.gram is not None and not model.slab.scales_with_error:
            independent = model.slab.ridge + model.slab.covered / prior.slab_scale**2
            if not any(_troubles(model, "float64", independent * model.units.residual[:, None] ** 2)):
                warnings.warn(f"{trouble} Rounding may affect the results.", DataWarning, stacklevel=6)
                return
        raise InputError(trouble)


def _least_precision(model: Model) -> Float[Any, "equations columns"]:
    """Return the least that the prior adds to each column's sum of squares."""
    floor = model.columns.count * _LEAST_PIVOT if model.slab.scales_with_error else 0
    return model.slab.ridge * model.units.residual[:, None] ** 2 + floor


def _troubles(model: Model, dtype: str, ridge: Float[Any, "equations columns"]) -> Iterator[str]:
    """Yield a message for each rounding error that would be too large in `dtype`, judged from a model in doubles."""
    layout, units, columns = model.layout, model.units, model.columns
    eps = float(np.finfo(dtype).eps)
    names = np.array(layout.columns + layout.equations)
    spreads = np.append(units.spread, units.response_spread)
    for name in names[np.abs(np.log(spreads)) > np.log(np.finfo(dtype).max) / 6]:
        yield f"The squares of {str(name)!r} are too large or small for {dtype}. Rescale it, or drop it."

    # A coefficient's posterior sd is about `resolution` in standardised units.
    resolution = units.residual.min() / np.sqrt(columns.count)
    offsets = np.abs(np.append(units.centre, units.response_centre)) / spreads
    if dtype == "float32" and eps * offsets.max() > _TOLERANCE * resolution:
        yield f"The mean of {str(names[offsets.argmax()])!r} is too far above its spread for float32. Centre it."

    m, r, size = layout.outcomes, layout.endogenous, len(layout.outcome_terms)
    first_stage = columns.design[:, r:]
    errors = columns.responses[:, m:] - first_stage @ np.linalg.lstsq(first_stage, columns.responses[:, m:])[0]
    outcome = np.hstack([columns.design[:, :size], errors])  # its table holds the first stages' errors too
    outcome_ridge = np.append(ridge[:m, :size].min(0), model.error_prior.scale[m:])
    for terms, design, prior in (
        (layout.outcome_terms + layout.equations[m:], outcome, outcome_ridge),
        (layout.first_stage_terms, first_stage, ridge[m:, r:].min(0)),
    ):
        inflation = _inflation(np.asarray(design), np.asarray(prior))
        if eps * inflation.max() > _TOLERANCE:
            worst = dict.fromkeys(repr(terms[index]) for index in np.argsort(-inflation)[:2])
            yield (
                f"{' and '.join(worst)} are too nearly collinear with other columns for {dtype} (variance inflation "
                f"{inflation.max():.0e}). Centre them, or drop one."
            )
        if eps * np.sqrt(inflation.max()) > _TOLERANCE * resolution:
            name = layout.equations[units.residual.argmin()]
            yield f"{name!r} is fitted too closely for {dtype} to resolve its errors. Check it, or drop it."


def _inflation(
    design: Float[np.ndarray, "rows terms"], ridge: Float[np.ndarray, " terms"]
) -> Float[np.ndarray, " terms"]:
    """Compute each column's variance inflation factor with every candidate in, which bounds it in every model."""
    stacked = np.vstack([design, np.diag(np.sqrt(ridge))])
    norms = np.linalg.norm(stacked, axis=0)
    _, values, vectors = np.linalg.svd(stacked / np.where(norms > 0, norms, 1), full_matrices=False)
    return ((vectors / np.maximum(values, 1e-150)[:, None]) ** 2).sum(0)
