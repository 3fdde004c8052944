"""How the fields of a `Model` follow from the data, the likelihood and the prior."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool

from ivbma_jax.data.dataset import Dataset
from ivbma_jax.equations.columns import Columns
from ivbma_jax.equations.layout import Layout
from ivbma_jax.equations.units import Units
from ivbma_jax.errors import InputError, nearest
from ivbma_jax.likelihood.approximation.building import with_estimates
from ivbma_jax.likelihood.latent_units import on_latent_scale
from ivbma_jax.likelihood.layers.table import DATA_LAYERS
from ivbma_jax.likelihood.layers.weights import Weights
from ivbma_jax.likelihood.likelihood import Likelihood
from ivbma_jax.model.inputs import present_rows, weighted
from ivbma_jax.model.origin import Origin
from ivbma_jax.numerics.arrays import is_known
from ivbma_jax.prior.diffuse import check_diffuse, flat_slab
from ivbma_jax.prior.direct_effects_builder import with_learnt_direct_effects
from ivbma_jax.prior.errors import build_error_prior
from ivbma_jax.prior.models.design_effects import design_effects
from ivbma_jax.prior.models.inclusion import learnt_direct_effects
from ivbma_jax.prior.models.needed_controls import keep_needed_controls
from ivbma_jax.prior.models.space_builder import build_space
from ivbma_jax.prior.prior import Prior
from ivbma_jax.prior.slab_builder import build_slab, learns_instrument_scale
from ivbma_jax.prior.stated import with_stated_priors

KERNELS = ("scan", "mc3")
_MOST_IN_BLOCK = 4

# How well the other first stages' errors explain one, as variance inflation factors.
NEARLY_COLLINEAR = 50  # past this, first stages must be drawn together
_BOUND = 1e3  # past this, no first stage is averaged under the correlated slab
_IDENTITY = 1e7  # past this, none is under any prior


def build_fields(
    matrix: Any,
    centre: Any,
    count: float,
    rows: Any,
    layout: Layout,
    likelihood: Likelihood,
    prior: Prior,
    average: bool,
    kernel: str,
    data: Dataset | None = None,
    weights: Any = None,
) -> dict[str, Any]:
    """Compute every field of a `Model`.

    `matrix` has the cross-products of the `count` rows of [X, intercept, W, Z, y], once `centre` is subtracted.
    `rows` are those rows as given, and may be None if the likelihood does not need them. `weights` are theirs.
    """
    if not isinstance(kernel, str) or kernel not in KERNELS:
        raise InputError(f"There is no kernel {kernel!r}. {nearest(str(kernel), KERNELS)}")
    if not isinstance(average, bool):
        raise InputError(f"average must be True or False, not {average!r}.")
    centred = layout.intercept and not prior.select_intercept
    units = Units.measure(matrix, centre, count, layout)
    if likelihood.has_latent:
        mean_weight = 1.0 if weights is None else weights.sum() / present_rows(weights, len(rows))
        if data is not None:
            mean_weight = data.reduction.weight / len(rows)
        likelihood = likelihood.suited_to(rows, layout, mean_weight)
        units = on_latent_scale(units, rows, weights, layout, likelihood, centred, data)
    if data is not None:
        if likelihood.is_approximate:
            likelihood, rows = with_estimates(likelihood, data, rows, units, centred), None
        else:
            found = (kind.of(data, units, likelihood.responses, likelihood.needs_rows) for kind in DATA_LAYERS)
            likelihood = likelihood.with_layers(*found)
        if average and data.clusters is not None:
            units = dataclasses.replace(units, design_effects=design_effects(data, units, layout))
    elif weights is not None and likelihood.needs_rows:
        likelihood = likelihood.with_layers(Weights.allowing_zeros(weights, layout, likelihood.responses))
    if kernel == "mc3" and likelihood.fixes_covariance:
        raise InputError(
            "kernel='mc3' draws Σ from the rows' residuals, and cluster, robust, approximate and summary statistics "
            "replace the rows by estimates whose covariance is given. Use kernel='scan'."
        )
    return {
        "columns": whole_columns(units, rows, weights) if likelihood.needs_rows else units.compact(matrix, count),
        "rows": rows,
        "weights": None if rows is None else weights,
        "units": units,
        **prior_fields(prior, layout, likelihood, units, average, kernel),
        "layout": layout,
        "likelihood": likelihood,
        "kernel": kernel,
        "average": average,
        "centred": centred,
        "origin": Origin().with_prior(prior),
    }


def fields_from_rows(
    rows: Any, weights: Any, layout: Layout, likelihood: Likelihood, prior: Prior, average: bool, kernel: str
) -> dict[str, Any]:
    """Compute every field of a `Model` from the rows of [X, intercept, W, Z, y], and any weights."""
    mean = rows.mean(0) if weights is None else weights @ rows / weights.sum()
    centre = mean * layout.is_centred(layout.intercept and not prior.select_intercept).astype(rows.dtype)
    matrix, count = weighted(rows - centre[None], weights), present_rows(weights, len(rows))
    return build_fields(matrix, centre, count, rows, layout, likelihood, prior, average, kernel, weights=weights)


def whole_columns(units: Units, rows: Any, weights: Any) -> Columns:
    """Standardise the rows for a likelihood that reads them all. Its layer applies the weights."""
    columns = units.columns(rows)
    return columns if weights is None else dataclasses.replace(columns, count=present_rows(weights, len(rows)))


def prior_fields(
    prior: Prior, layout: Layout, likelihood: Likelihood, units: Units, average: bool, kernel: str
) -> dict[str, Any]:
    """Compute the fields of a `Model` that depend on the prior."""
    if prior.diffuse:
        is_gaussian = not (likelihood.needs_rows or likelihood.fixes_covariance)
        check_diffuse(prior, layout, units, average, kernel, is_gaussian)
    absorbs = any(layer.absorbs for layer in likelihood.layers)
    for layer in likelihood.layers:
        layer.check(prior, layout, likelihood.responses, absorbs)
    space = build_space(prior, layout, average, whole_stages=bool(bound_stages(prior, units).any()))
    learns_scale = learns_instrument_scale(prior, layout, space)
    pleiotropic = learnt_direct_effects(prior, layout, space.choices)
    space = keep_needed_controls(space, prior, layout, units)
    slab = flat_slab(layout, units) if prior.diffuse else build_slab(prior, layout, units, space.forced, learns_scale)
    slab = with_learnt_direct_effects(slab, prior, layout, units, pleiotropic, space.forced)
    for layer in likelihood.layers:
        slab, space = layer.adapt(slab, space, prior)
    slab = with_stated_priors(slab, prior, layout, units, likelihood.has_free_scale)

    error_prior = build_error_prior(prior, layout, units, likelihood.choices)
    if kernel == "mc3" and error_prior.variable_log_odds is not None:
        raise InputError(
            "exogeneity by variable is not supported with kernel='mc3', which draws Σ only given the effects, and "
            "they all but fix which variables are exogenous. Use kernel='scan'."
        )

    nearly_collinear = int((np.asarray(units.inflation) > NEARLY_COLLINEAR).sum()) if is_known(units.inflation) else 0
    least_in_block = 1 if prior.max_size is None else 2  # under a cap, two first stages may have to trade instruments
    block = max(min(nearly_collinear, _MOST_IN_BLOCK), least_in_block)
    return {"space": space, "slab": slab, "error_prior": error_prior, "block": min(block, layout.endogenous)}


def bound_stages(prior: Prior, units: Units) -> Bool[np.ndarray, " endogenous"]:
    """Mark the first stages that the others determine, exactly or nearly. If there are any, none is averaged.

    A variable could only join all of them at once, and would pay for it in each, so real instruments would be lost.
    """
    if not is_known(units.inflation):
        return np.zeros(len(units.inflation), bool)
    return np.asarray(units.inflation) > (_BOUND if prior.is_correlated else _IDENTITY)
