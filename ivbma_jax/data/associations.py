"""The sampling errors of published estimates, and rows that stand in for the samples behind them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class Associations(NamedTuple):
    """What a data set of summary statistics holds besides the estimates, which are its `y` and `x`.

    Attributes:
        errors: the standard errors, the outcome's first.
        correlation: of the variants; None if they are independent.
        columns: where the standard errors came from.
        variants: the column that named the variants, if one did.
    """

    errors: Float[np.ndarray, "variants equations"]
    correlation: Float[np.ndarray, "variants variants"] | None
    columns: tuple[str, ...]
    variants: str | None = None

    def rows(
        self, y: Float[np.ndarray, " variants"], x: Float[np.ndarray, "variants exposures"]
    ) -> Float[np.ndarray, "variants width"]:
        """Return [X, Z, y] with y's errors made independent of variance 1, and with joint effects as Z's coefficients.

        A marginal estimate has the mean S R S⁻¹ b and the covariance S R S, for standard errors S, correlation R and
        joint effects b (Zhu and Stephens, 2017). The means take S from the outcome.
        """
        errors = self.errors[:, :1]
        whitened, root = np.column_stack([x, y]) / errors, np.eye(len(errors))
        if self.correlation is not None:
            root = np.linalg.cholesky(self.correlation)
            whitened = np.linalg.solve(root, whitened)
        return np.hstack([whitened[:, :-1], root.T / errors.T, whitened[:, -1:]])

    def covariances(self) -> Float[np.ndarray, "equations variants variants"]:
        """Return the covariance matrix of each response's errors in those rows."""
        ratios = (self.errors / self.errors[:, :1]).T[:, :, None]
        if self.correlation is None:
            return ratios**2 * np.eye(len(self.errors))
        root = np.linalg.cholesky(self.correlation)
        factors = np.linalg.solve(root, ratios * root)
        return factors @ factors.swapaxes(1, 2)

    def variances(self) -> Float[np.ndarray, "equations variants"]:
        """Return the diagonals of `covariances`."""
        if self.correlation is None:
            return (self.errors / self.errors[:, :1]).T ** 2
        return np.diagonal(self.covariances(), axis1=1, axis2=2)

    def precisions(self) -> Float[np.ndarray, "equations variants variants"]:
        """Return the inverses of `covariances`."""
        if self.correlation is None:
            return np.eye(len(self.errors)) / self.variances()[:, :, None]
        return np.linalg.inv(self.covariances())
