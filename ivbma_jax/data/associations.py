"""The sampling errors of published estimates, and rows that stand in for the samples behind them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float


class Associations(NamedTuple):
    """What a data set of summary statistics holds besides the estimates, which are its `y` and `x`.

    Attributes:
        errors: the standard errors, the outcome's first.
        correlation: of the variants; None if they are independent.
        columns: where the standard errors came from. An exposure with None is taken as exact: its standard errors are
            too small to matter.
        variants: the column that named the variants, if one did.
        error_correlation: of the errors of a variant's estimates, the outcome's first; None for separate samples.
    """

    errors: Float[np.ndarray, "variants equations"]
    correlation: Float[np.ndarray, "variants variants"] | None
    columns: tuple[str | None, ...]
    variants: str | None = None
    error_correlation: tuple[tuple[float, ...], ...] | None = None

    @property
    def is_exact(self) -> Bool[np.ndarray, " exposures"]:
        """Which exposures came without standard errors."""
        return np.array([column is None for column in self.columns[1:]])

    def between_responses(self) -> Float[np.ndarray, "equations equations"]:
        """Return `error_correlation` as a matrix."""
        return np.eye(len(self.columns)) if self.error_correlation is None else np.array(self.error_correlation)

    def whitened(self, estimates: Float[np.ndarray, "variants columns"]) -> Float[np.ndarray, "variants columns"]:
        """Transform some columns as makes the outcome's errors independent, of variance 1."""
        scaled = estimates / self.errors[:, :1]
        return scaled if self.correlation is None else np.linalg.solve(self._root(), scaled)

    def rows(
        self, y: Float[np.ndarray, " variants"], x: Float[np.ndarray, "variants exposures"]
    ) -> Float[np.ndarray, "variants width"]:
        """Return [X, Z, y] with y's errors made independent of variance 1, and with joint effects as Z's coefficients.

        A marginal estimate has the mean S R S⁻¹ b and the covariance S R S, for standard errors S, correlation R and
        joint effects b (Zhu and Stephens, 2017). The means take S from the outcome.
        """
        whitened = self.whitened(np.column_stack([x, y]))
        return np.hstack([whitened[:, :-1], self._root().T / self.errors[:, :1].T, whitened[:, -1:]])

    def roots(self) -> Float[np.ndarray, "equations variants variants"]:
        """Return the matrices F for which responses j and k have the covariance `between_responses`[j, k] F_j F_kᵀ."""
        return self._in_rows(self.errors / self.errors[:, :1])

    def inverse_roots(self) -> Float[np.ndarray, "equations variants variants"]:
        """Return the inverses of `roots`."""
        return self._in_rows(self.errors[:, :1] / self.errors)

    def covariances(self) -> Float[np.ndarray, "equations variants variants"]:
        """Return the covariance matrix of each response's errors in those rows."""
        roots = self.roots()
        return roots**2 if self.correlation is None else roots @ roots.swapaxes(1, 2)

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

    def _root(self) -> Float[np.ndarray, "variants variants"]:
        return np.eye(len(self.errors)) if self.correlation is None else np.linalg.cholesky(self.correlation)

    def _in_rows(
        self, factors: Float[np.ndarray, "variants equations"]
    ) -> Float[np.ndarray, "equations variants variants"]:
        """Return what multiplying each variant's estimate by a factor does to the transformed rows."""
        root = self._root()
        scaled = factors.T[:, :, None] * root
        return scaled if self.correlation is None else np.linalg.solve(root, scaled)
