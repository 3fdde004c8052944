"""Clustered and heteroskedastic errors: the likelihood of the reduced form's estimates, in place of the rows'.

Were the estimates' covariance Ω ⊗ I, this would be the rows' likelihood with ξ and Σ₂₂ held at their estimates.
"""

from typing import Any, Self

import numpy as np

from ..data.dataset import Dataset
from ..data.reduced_form import reduced_form
from ..data.reduction import arrange
from ..model.columns import Units
from ..model.evidence import Correlated
from ..model.family import Family
from ..model.layer import DataLayer
from .estimates import Estimates, refuse_rows, working_columns, working_covariance


class Clustered(Estimates, DataLayer):
    @classmethod
    def of(cls, data: Dataset, units: Units, families: tuple[Family, ...], reads_rows: bool) -> Self | None:
        if not (data.robust or data.clustered):
            return None
        refuse_rows("cluster" if data.clustered else "robust", data, families, reads_rows)
        spread, centred = units.response_spread, bool(units.centre.any() | units.response_centre.any())
        sd = (units.residual * spread)[units.outcomes :]
        found = reduced_form(data, np.outer(sd, sd) * units.residual_correlation)
        matrix = found.basis @ arrange(data.reduction, data.names, data.intercept, centred)[0]
        columns = working_columns(matrix, found.count, units)
        precision: Any = found.precision * np.outer(spread, spread)[:, :, None, None]
        evidence = Correlated(columns, precision, columns.design.T @ precision @ columns.design)
        return cls(evidence, working_covariance(found.covariance, units))
