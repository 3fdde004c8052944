"""One model for each site, all of one shape, so that they stack."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import scipy
from jaxtyping import Bool

from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.reduction import arrange
from ivbma_jax.equations.columns import Columns
from ivbma_jax.equations.units import Units
from ivbma_jax.errors import InputError
from ivbma_jax.likelihood.layers.clustered import Clustered
from ivbma_jax.likelihood.sufficient_statistics import KnownPrecision
from ivbma_jax.model.model import Model
from ivbma_jax.prior.errors import build_error_prior
from ivbma_jax.prior.prior import Prior
from ivbma_jax.prior.slab_builder import build_slab
from ivbma_jax.prior.stated import with_stated_priors

_LEAST_SPARE_ROWS = 10  # beyond one for each column, for a site to give the prior its own scales
_NO_VARIATION = 1e-5  # a spread within a site, over that within all; and a residual sd, over the response's
LEAST_CLUSTERS = 5


def site_models(together: Model, sites: Sequence[Dataset], prior: Prior) -> tuple[Model, Bool[np.ndarray, " sites"]]:
    """Build each site's model, given the model of all their rows under the same prior.

    All share its prior over models. A control that the instruments need is thus kept at every site, although a site
    may be too small to show that need: the bias from leaving it out would not average away.

    Returns:
        A model whose leaves are NumPy doubles with a first axis of sites, and which sites are too small, or vary too
        little, to give their prior its scales. Those borrow the scales of all the rows.
    """
    own = [_on_own_scales(data, together, prior) for data in sites]
    common = _common_units(together.units, len(sites))
    models = [model or _on_common_scales(data, common, together, prior) for model, data in zip(own, sites, strict=True)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *models)
    return stacked, np.array([model is None for model in own])


def _on_own_scales(data: Dataset, together: Model, prior: Prior) -> Model | None:
    """Build the model that the site would have alone, or return None if it could not be fitted alone."""
    (matrix, centre), count = arrange(data.reduction, data.names, False, False), data.reduction.count
    if count < matrix.shape[1] + _LEAST_SPARE_ROWS or _fewest_clusters(data) < LEAST_CLUSTERS:
        return None
    if (np.linalg.norm(matrix, axis=0) < _NO_VARIATION * np.sqrt(count) * together.units.row_spread).any():
        return None
    units = Units.measure(matrix, centre, count, together.layout)  # type: ignore[arg-type]
    if units.dependent.any() or units.residual.min() < _NO_VARIATION:
        return None
    try:
        layer = Clustered.of(data, units, together.likelihood.responses, reads_rows=False)
    except InputError:  # too few residuals
        return None
    return _assemble(units.compact(matrix, count), units, layer, together, prior)  # type: ignore[arg-type]


def _on_common_scales(data: Dataset, units: Units, together: Model, prior: Prior) -> Model:
    """Build a site's model on the scales of all the rows.

    Under `robust` or clusters its errors get the covariance of all the rows'. Its estimates' covariance is multiplied
    by the size of its clusters, as if the rows of each were perfectly correlated.
    """
    matrix: Any = arrange(data.reduction, data.names, False, False)[0]
    columns, layer = units.compact(matrix, data.reduction.count), None
    for common in together.likelihood.data_layers:
        assert isinstance(common, Clustered)
        ways: Any = [] if data.clusters is None else data.clusters.T
        design_effect = max(((np.bincount(codes) ** 2).sum() / len(codes) for codes in ways), default=1.0)
        of_row = scipy.linalg.block_diag(common.covariance.outcome_precision, common.covariance.first_stage_precision)
        precision: Any = np.multiply.outer(of_row / design_effect, np.eye(len(columns.design)))
        statistics = KnownPrecision(columns, precision, columns.design.T @ precision @ columns.design)
        layer = Clustered(statistics, common.covariance)
    return _assemble(columns, units, layer, together, prior)


def _common_units(units: Units, sites: int) -> Units:
    """Turn the units of all the rows into those of a site of average size."""
    count: Any = np.maximum(units.count / sites, len(units.gram) + 1.0)
    return dataclasses.replace(units, gram=units.gram * (count / units.count), count=count)


def _fewest_clusters(data: Dataset) -> float:
    return np.inf if data.clusters is None else data.clusters.max(0).min() + 1


def _assemble(columns: Columns, units: Units, layer: Clustered | None, together: Model, prior: Prior) -> Model:
    """Put a site's data and scales into the model of all the rows."""
    layout, likelihood = together.layout, together.likelihood
    slab = build_slab(prior, layout, units, together.space.forced, together.slab.instruments is not None)
    model = dataclasses.replace(
        together,
        columns=columns,
        units=units,
        slab=with_stated_priors(slab, prior, layout, units, likelihood.has_free_scale),
        error_prior=build_error_prior(prior, layout, units, likelihood.choices),
        likelihood=likelihood.with_layers(layer),
    )
    return model.astype(np.float64, np)
