"""Refuse a model that its floating-point type cannot sample correctly."""

import numpy as np
from jaxtyping import Float

from ..errors import InputError
from ..model.model import Model

# The largest rounding error allowed, relative in a pivot and in posterior sds in a coefficient.
_TOLERANCE = 0.02


def check_precision(model: Model, dtype: np.dtype) -> None:
    """Estimate, from a model in doubles, the rounding errors that sampling in `dtype` would make."""
    eps, layout, units, columns = float(np.finfo(dtype).eps), model.layout, model.units, model.columns
    remedy = "use dtype='float64'" if dtype == np.float32 else "drop it"
    names, r = np.array(layout.columns + layout.equations), layout.endogenous
    spreads = np.append(units.spread, units.response_spread)
    for name in names[np.abs(np.log(spreads)) > np.log(np.finfo(dtype).max) / 6][:1]:
        raise InputError(f"The squares of {str(name)!r} are too large or small for {dtype}. Rescale it, or {remedy}.")

    # A coefficient's posterior sd is about `resolution` in working units.
    resolution = units.residual.min() / np.sqrt(columns.count)
    offsets = np.abs(np.append(units.centre, units.response_centre)) / spreads
    if dtype == np.float32 and eps * offsets.max() > _TOLERANCE * resolution:
        name = str(names[offsets.argmax()])
        raise InputError(f"The mean of {name!r} is too far above its spread for float32. Centre it, or {remedy}.")

    size, first_stage = len(layout.outcome_terms), columns.design[:, r:]
    errors = columns.responses[:, 1:] - first_stage @ np.linalg.lstsq(first_stage, columns.responses[:, 1:])[0]
    ridge = model.slab.ridge * units.residual[:, None] ** 2
    if model.slab.gram is not None:  # collinear models are never entered, so only the g-prior's floor counts
        ridge = ridge + columns.count * eps**0.7
    outcome = (
        np.hstack([columns.design[:, :size], errors]),
        np.append(ridge[0, :size], model.error_prior.scale[1:]),
    )
    for terms, (design, prior) in (
        (layout.outcome_terms + layout.equations[1:], outcome),
        (layout.first_stage_terms, (first_stage, ridge[1:, r:].min(0))),
    ):
        inflation = _inflation(np.asarray(design), np.asarray(prior))
        if eps * inflation.max() > _TOLERANCE:
            worst = dict.fromkeys(repr(terms[index]) for index in np.argsort(-inflation)[:2])
            raise InputError(
                f"{' and '.join(worst)} are too nearly collinear with other columns for {dtype} (variance inflation "
                f"{inflation.max():.0e}). Centre them, drop one{', or ' + remedy if dtype == np.float32 else ''}."
            )
        if eps * np.sqrt(inflation.max()) > _TOLERANCE * resolution:
            name = layout.equations[units.residual.argmin()]
            raise InputError(
                f"{name!r} is fitted too closely for {dtype} to resolve its errors. Check it, or {remedy}."
            )


def _inflation(
    design: Float[np.ndarray, "rows terms"], ridge: Float[np.ndarray, " terms"]
) -> Float[np.ndarray, " terms"]:
    """Each column's variance inflation factor with every candidate in, which bounds it in every model."""
    stacked = np.vstack([design, np.diag(np.sqrt(ridge))])
    norms = np.linalg.norm(stacked, axis=0)
    _, values, vectors = np.linalg.svd(stacked / np.where(norms > 0, norms, 1), full_matrices=False)
    return ((vectors / np.maximum(values, 1e-150)[:, None]) ** 2).sum(0)
