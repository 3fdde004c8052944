"""Clustered and heteroskedastic errors: the likelihood of the reduced form's estimates, in place of the rows'.

Were the estimates' covariance Ω ⊗ I, this would be the rows' likelihood with ξ and Σ₂₂ held at their estimates.
"""

from typing import Self

from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.reduction import arrange
from ivbma_jax.equations.units import Units
from ivbma_jax.likelihood.clustering.reduced_form import reduced_form
from ivbma_jax.likelihood.families.base.family import Family
from ivbma_jax.likelihood.layers.estimates import Estimates, first_stage_scale, standardised_estimates
from ivbma_jax.likelihood.layers.layer import DataLayer


class Clustered(Estimates, DataLayer):
    """The layer of `cluster=` and `robust=True`, for linear equations."""

    @classmethod
    def of(cls, data: Dataset, units: Units, families: tuple[Family, ...], reads_rows: bool) -> Self | None:
        if not (data.robust or data.clustered):
            return None
        centred = bool(units.centre.any() | units.response_centre.any())
        found = reduced_form(data, first_stage_scale(units))
        matrix = found.basis @ arrange(data.reduction, data.names, data.intercept, centred)[0]
        return cls(*standardised_estimates(found, matrix, units))
