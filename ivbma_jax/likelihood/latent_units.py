"""Working units for responses whose latent scale is not the observed one."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ivbma_jax.data.dataset import Dataset
from ivbma_jax.equations.layout import Layout
from ivbma_jax.equations.units import Units
from ivbma_jax.likelihood.likelihood import Likelihood
from ivbma_jax.numerics.arrays import namespace


def on_latent_scale(
    units: Units, rows: Float[Array, "rows width"], layout: Layout, likelihood: Likelihood, centred: bool, data: Any
) -> Units:
    """A response with a link is measured by its starting latent values, and one with a free scale not at all."""
    linked = np.array([family.has_link for family in likelihood.responses])
    if linked.any():
        xp, r, m = namespace(rows), layout.endogenous, layout.outcomes
        columns = [
            family.start(values, None) - likelihood.offset(index, rows, likelihood.exposure)
            if family.has_link
            else values
            for index, (family, values) in enumerate(
                zip(likelihood.responses, rows[:, layout.responses].T, strict=True)
            )
        ]
        latent, regressors = xp.stack(columns, 1), rows[:, :-m]
        if data is not None and data.groups is not None:
            from ivbma_jax.data.projections.absorb import remove_effects

            remove_effects(latent, data.groups, data.weights, data.absorbed)
            regressors = xp.hstack([data.x, regressors[:, r:]])
        outcome = _measure(xp.hstack([regressors, latent[:, :m]]), units, layout, centred, data)
        stages = _measure(xp.hstack([latent[:, m:], regressors[:, r:], latent[:, :m]]), units, layout, centred, data)
        units = dataclasses.replace(
            units,
            response_centre=xp.where(linked, stages.response_centre, units.response_centre),
            response_spread=xp.where(linked, stages.response_spread, units.response_spread),
            residual=xp.concatenate([outcome.residual[:m], stages.residual[m:]]),
            residual_correlation=stages.residual_correlation,
            outcome_correlation=outcome.outcome_correlation,
        )
    return units.without_scale(likelihood.shares_scale) if likelihood.has_free_scale.any() else units


def _measure(
    rows: Float[Array, "rows width"], units: Units, layout: Layout, centred: bool, data: Dataset | None
) -> Units:
    weights = np.ones(len(rows), rows.dtype) if data is None or data.weights is None else data.weights
    centre = weights @ rows / weights.sum() * layout.is_centred(centred).astype(rows.dtype)
    return Units.measure((rows - centre[None]) * np.sqrt(weights)[:, None], centre, units.count, layout)
