"""Standardised units for responses whose latent scale is not the observed one."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ivbma_jax.equations.layout import Layout
from ivbma_jax.equations.units import Units
from ivbma_jax.likelihood.likelihood import Likelihood
from ivbma_jax.numerics.arrays import namespace

_WORKING_SD = 0.5  # about where the exact sampler's prior puts the error's sd, on a scale that is free


def on_latent_scale(
    units: Units,
    rows: Float[Array, "rows width"],
    weights: Float[Array, " rows"] | None,
    layout: Layout,
    likelihood: Likelihood,
    centred: bool,
    data: Any,
) -> Units:
    """Change the units of responses whose latent scale is not the observed one.

    A response with a link is measured by its starting latent values. One with a free scale is put at scale 1 or,
    if its estimates fix that scale, where its coefficients' prior is about as wide as under the exact sampler.
    """
    linked = np.array([family.has_link for family in likelihood.responses])
    if linked.any():
        xp, r, m = namespace(rows), layout.endogenous, layout.outcomes
        columns = list(rows[:, layout.responses].T)
        for index in np.flatnonzero(linked).tolist():
            start = likelihood.responses[index].start(columns[index], None)
            columns[index] = start - likelihood.offset(index, rows, likelihood.exposure)
        latent, regressors = xp.stack(columns, 1), rows[:, :-m]
        if data is not None and data.groups is not None:
            from ivbma_jax.data.projections.absorb import remove_effects

            remove_effects(latent, data.groups, data.weights, data.absorbed)
            regressors = xp.hstack([data.x, regressors[:, r:]])
        # An outcome is regressed on the observed X, and a first stage has the latent X as its response.
        outcome = _measure(xp.hstack([regressors, latent[:, :m]]), weights, units, layout, centred)
        of_stages = xp.hstack([latent[:, m:], regressors[:, r:], latent[:, :m]])
        stages = _measure(of_stages, weights, units, layout, centred)
        units = dataclasses.replace(
            units,
            response_centre=xp.where(linked, stages.response_centre, units.response_centre),
            response_spread=xp.where(linked, stages.response_spread, units.response_spread),
            residual=xp.concatenate([outcome.residual[:m], stages.residual[m:]]),
            residual_correlation=stages.residual_correlation,
            outcome_correlation=outcome.outcome_correlation,
        )
    if not (is_free := likelihood.has_free_scale).any():
        return units
    units = units.without_scale(likelihood.shares_scale)
    if not likelihood.is_approximate:
        return units
    sd = np.where(is_free, _WORKING_SD, 1)
    return dataclasses.replace(units, response_spread=units.response_spread / sd, residual=units.residual * sd)


def _measure(rows: Float[Array, "rows width"], weights: Any, units: Units, layout: Layout, centred: bool) -> Units:
    """Measure the units of some rows of [X, intercept, W, Z, y], under the data's weights."""
    weights = np.ones(len(rows), rows.dtype) if weights is None else weights
    centre = weights @ rows / weights.sum() * layout.is_centred(centred).astype(rows.dtype)
    return Units.measure((rows - centre[None]) * (weights**0.5)[:, None], centre, units.count, layout)
