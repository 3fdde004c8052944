"""Whether a floating-point type can sample a model correctly."""

import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ivbma_jax.errors import DataWarning
from ivbma_jax.likelihood.layers.summaries import has_many_independent_variants
from ivbma_jax.numerics.arrays import is_known
from ivbma_jax.numerics.linalg import collinear_below

# The largest rounding error allowed, relative in a pivot and in posterior sds in a coefficient.
_TOLERANCE = 0.02
# Under Zellner's prior, a model more collinear than this is never entered.
_LEAST_PIVOT = collinear_below(np.float64)


def warn_of_rounding(model: Any, dtype: Any) -> None:
    """Warn if a `Model` in doubles would round too coarsely in `dtype`. One that is traced cannot be judged."""
    if not all(map(is_known, jax.tree.leaves(model))):
        return
    name = np.dtype(dtype).name
    for trouble in rounding_errors(model.astype(np.float64, np), name):
        remedy = " Or use doubles: call jax.config.update('jax_enable_x64', True), and pass float64 data."
        message = f"{trouble}{remedy if name == 'float32' else ''} As it is, the chains may be finite and wrong."
        warnings.warn(message, DataWarning, stacklevel=4)
        return


def _least_precision(model: Any) -> Float[Any, "equations columns"]:
    """Return the least that the prior adds to each column's sum of squares."""
    floor = model.columns.count * _LEAST_PIVOT if model.slab.scales_with_error else 0
    slab, ridge = model.slab, np.array(model.slab.ridge)
    if slab.instruments is not None:  # the first stages' ridge is then inside their matrices
        added = np.diagonal(slab.instruments.control_gram) + np.diagonal(slab.instruments.gram) - np.diagonal(slab.gram)
        if slab.direct_effects is not None:  # whose part of `gram` is a ridge of the outcomes'
            added -= slab.direct_effects.lengths**2
            ridge[: model.layout.outcomes] += slab.direct_effects.least_precision
        ridge[model.layout.outcomes :] += added.clip(0)[None] / slab.g[model.layout.outcomes :, None]
    return ridge * model.units.residual[:, None] ** 2 + floor


def rounding_errors(model: Any, dtype: str, ridge: Float[Any, "equations columns"] | None = None) -> Iterator[str]:
    """Yield a message for each rounding error that would be too large in `dtype`, judged from a `Model` in doubles.

    `ridge` is what the prior adds to each column's sum of squares, if not the least that the model's own adds.
    """
    ridge = _least_precision(model) if ridge is None else ridge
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

    if has_many_independent_variants(model.likelihood.layers):  # their columns are orthogonal
        return
    m, r, size = layout.outcomes, layout.endogenous, len(layout.outcome_terms)
    first_stage = columns.design[:, r:]
    errors = columns.responses[:, m:] - first_stage @ np.linalg.lstsq(first_stage, columns.responses[:, m:])[0]
    outcome = np.hstack([columns.design[:, :size], errors])  # its table holds the first stages' errors too
    outcome_ridge = np.append(ridge[:m, :size].min(0), model.error_prior.scale[m:])
    tables = [(layout.outcome_terms + layout.equations[m:], outcome, outcome_ridge)]
    if r:
        tables.append((layout.first_stage_terms, first_stage, ridge[m:, r:].min(0)))
    for terms, design, prior in tables:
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
