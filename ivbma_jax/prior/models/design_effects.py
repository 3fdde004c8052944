"""How much clustering overstates the evidence that a control predicts the instruments."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ivbma_jax.data.dataset import Dataset
from ivbma_jax.equations.layout import Layout
from ivbma_jax.equations.units import Units
from ivbma_jax.prior.models.needed_controls import instrument_indices


def design_effects(data: Dataset, units: Units, layout: Layout) -> Float[Any, "endogenous columns"]:
    """For each index and control, the clustered variance of their product's sum over the plain one, and at least 1.

    The index is taken net of all the controls. Of two ways of clustering, the one with the larger effect counts.
    """
    assert data.clusters is not None
    r, gram = layout.endogenous, np.asarray(units.gram)
    controls, instruments = layout.mask(layout.names.controls), layout.mask(layout.names.instruments)
    indices = np.array(instrument_indices(units.gram, units.count, instruments, r))
    indices[controls] = -np.linalg.lstsq(gram[np.ix_(controls, controls)], gram[controls] @ indices)[0]
    indices /= np.asarray(units.spread)[:, None]

    weights = np.ones(len(data.y)) if data.weights is None else data.weights
    residuals = data.z @ indices[instruments] + data.w @ indices[controls]
    residuals -= np.average(residuals, 0, weights) * data.intercept
    effects = np.ones((r, len(controls)))
    for place, control in zip(np.flatnonzero(controls), data.w.T, strict=True):
        control = control - np.average(control, weights=weights) * data.intercept
        for stage, residual in enumerate(residuals.T):
            plain = (weights @ control**2) * (weights @ residual**2) / len(weights)
            sums = (np.bincount(codes, weights * control * residual) for codes in data.clusters.T)
            effects[stage, place] = max(1, *(own @ own / plain if plain > 0 else 1 for own in sums))
    return effects
