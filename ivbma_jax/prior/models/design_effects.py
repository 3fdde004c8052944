"""How much ignoring the clusters would overstate that a control predicts the instruments."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.reduction import row_blocks
from ivbma_jax.equations.layout import Layout
from ivbma_jax.equations.units import Units
from ivbma_jax.prior.models.needed_controls import instrument_indices


def design_effects(data: Dataset, units: Units, layout: Layout) -> Float[Any, "endogenous columns"]:
    """Estimate the design effect of each control's slope, in a regression of each first stage's index.

    It is the clustered variance of the sum of control × residual over the plain variance, and at least 1. The residual
    is the index net of all the controls. Of two ways of clustering, the one with the larger effect counts.
    """
    assert data.clusters is not None
    r, gram = layout.endogenous, np.asarray(units.gram)
    controls, instruments = layout.mask(layout.names.controls), layout.mask(layout.names.instruments)
    indices = np.array(instrument_indices(units.gram, units.count, instruments, r))
    indices[controls] = -np.linalg.lstsq(gram[np.ix_(controls, controls)], gram[controls] @ indices)[0]
    indices /= np.asarray(units.spread)[:, None]

    weights = np.ones(len(data.y)) if data.weights is None else data.weights
    coefficients = np.vstack([indices[instruments], indices[controls]])
    residuals = np.vstack([block @ coefficients for _, block in row_blocks([data.z, data.w])])
    if data.intercept:
        residuals -= np.average(residuals, 0, weights)
    effects = np.ones((r, len(controls)))
    for place, column in zip(np.flatnonzero(controls), data.w.T, strict=True):
        control = column.astype(float)
        if data.intercept:
            control -= np.average(control, weights=weights)
        for stage, residual in enumerate(residuals.T):
            plain = (weights @ control**2) * (weights @ residual**2) / len(weights)
            if plain > 0:
                by_way = (np.bincount(codes, weights * control * residual) for codes in data.clusters.T)
                effects[stage, place] = max(1, *(sums @ sums / plain for sums in by_way))
    return effects
