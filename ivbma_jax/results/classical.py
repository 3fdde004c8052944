"""Classical estimates on the full model, to set beside the posterior."""

import numpy as np
from jaxtyping import Float

from ..data.dataset import Dataset


def two_stage_least_squares(data: Dataset) -> Float[np.ndarray, "2 endogenous"]:
    """The endogenous variables' 2SLS coefficients and standard errors; NaN if the rows are too few."""
    reduction, q, r = data.reduction, data.z.shape[1], data.x.shape[1]
    matrix = (
        reduction.factor
        if data.intercept
        else np.vstack([np.sqrt(reduction.weight) * reduction.mean, reduction.factor])
    )
    exogenous, x, y = matrix[:, : -r - 1], matrix[:, -r - 1 : -1], matrix[:, -1]
    if reduction.count <= exogenous.shape[1] + data.intercept:
        return np.full((2, r), np.nan)
    basis, design = np.linalg.qr(exogenous)[0], np.hstack([x, exogenous[:, q:]])
    solver = np.linalg.pinv(basis.T @ design)
    coef = solver @ basis.T @ y
    variance = ((y - design @ coef) ** 2).sum() / (reduction.count - design.shape[1] - data.intercept)
    return np.array([coef, np.sqrt(variance * (solver**2).sum(1))])[:, :r]
