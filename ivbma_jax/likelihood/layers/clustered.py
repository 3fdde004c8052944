"""Clustered and heteroskedastic errors: the likelihood of the reduced form's estimates, in place of the rows'.

Were the estimates' covariance Ω ⊗ I, this would be the rows' likelihood with ξ and Σ₂₂ held at their estimates.
"""

from typing import Any, Self

import numpy as np

from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.reduction import arrange
from ivbma_jax.equations.units import Units
from ivbma_jax.likelihood.clustering.reduced_form import reduced_form
from ivbma_jax.likelihood.families.base.family import Family
from ivbma_jax.likelihood.layers.estimates import Estimates, refuse_rows, standardised_columns, standardised_covariance
from ivbma_jax.likelihood.layers.layer import DataLayer
from ivbma_jax.likelihood.sufficient_statistics import KnownPrecision


class Clustered(Estimates, DataLayer):
    """The layer of `cluster=` and `robust=True`."""

    @classmethod
    def of(cls, data: Dataset, units: Units, families: tuple[Family, ...], reads_rows: bool) -> Self | None:
        if not (data.robust or data.clustered):
            return None
        refuse_rows("cluster" if data.clustered else "robust", data, families, reads_rows)
        spread = units.response_spread
        centred = bool(units.centre.any() | units.response_centre.any())
        sd = (units.residual * spread)[units.outcomes :]
        found = reduced_form(data, np.outer(sd, sd) * units.residual_correlation)
        matrix = found.basis @ arrange(data.reduction, data.names, data.intercept, centred)[0]
        columns = standardised_columns(matrix, found.count, units)
        precision: Any = found.precision * np.outer(spread, spread)[:, :, None, None]
        statistics = KnownPrecision(columns, precision, columns.design.T @ precision @ columns.design)
        return cls(statistics, standardised_covariance(found.covariance, units))
