"""Find columns that other columns determine, from the reduction alone and whatever their units."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from ivbma_jax.data.reduction import Reduction

TOLERANCE = 1e-7  # a residual this far below a column's spread is no information, as in R's lm
ROUNDING = 2 * np.finfo(float).eps  # relative error of a stored value


class UnitColumns:
    """A reduction's columns, scaled to unit length and centred if there is an intercept.

    The methods refer to columns by their positions.
    """

    def __init__(self, reduction: Reduction, intercept: bool) -> None:
        level, matrix = np.sqrt(reduction.weight) * reduction.mean, reduction.factor
        spread = np.linalg.norm(matrix, axis=0)
        size = np.hypot(spread, level)
        self.is_constant: Bool[np.ndarray, " columns"] = spread <= ROUNDING * size
        # Without an intercept, a constant stands in for one.
        self.is_empty: Bool[np.ndarray, " columns"] = self.is_constant if intercept else size == 0
        length = np.where(self.is_empty, np.inf, spread if intercept else size)
        self.matrix: Float[np.ndarray, "rank columns"] = (matrix if intercept else np.vstack([level, matrix])) / length
        self.rounding = ROUNDING * size / length
        # A large mean must not make a column look dependent, so the tolerance is a share of its spread.
        self.tolerance = TOLERANCE * spread / length + 1e-14

    def fit(self, index: int, others: Sequence[int]) -> list[int] | None:
        """Return those of the `others` that fit a column to within rounding, or None if they do not fit it."""
        if not others:
            return None
        # A QR decomposition clears most columns at a small part of the cost of least squares.
        if len(others) < len(self.matrix) and not self._nearly_dependent([*others, index])[-1]:
            return None
        basis, target = self.matrix[:, others], self.matrix[:, index]
        coefficients = np.linalg.lstsq(basis, target, rcond=None)[0]
        return self._fitted_by(index, others, coefficients, float(np.linalg.norm(target - basis @ coefficients)))

    def _nearly_dependent(self, indices: Sequence[int]) -> Bool[np.ndarray, " indices"]:
        """Mark the columns that the ones before them come close to fitting."""
        residuals = np.abs(np.diag(np.linalg.qr(self.matrix[:, indices], mode="r")))
        return residuals <= self.tolerance[indices] + 100 * np.maximum.accumulate(self.rounding[indices])

    def _fitted_by(
        self, index: int, others: Sequence[int], coefficients: Float[np.ndarray, " others"], residual: float
    ) -> list[int] | None:
        """Return the columns with a coefficient that matters, or None if the residual is more than rounding."""
        sizes = np.abs(coefficients)
        noise = self.tolerance[index] + self.rounding[index] + sizes @ self.rounding[others]
        if residual > noise:
            return None
        return np.asarray(others, dtype=int)[sizes >= min(100 * noise, 0.01 * sizes.max(initial=0))].tolist()

    def dependent(self, indices: Sequence[int]) -> dict[int, list[int]]:
        """Map each column that earlier ones fit exactly to those earlier ones.

        There must be at least as many rows as columns.
        """
        if not indices or not self._nearly_dependent(indices).any():
            return {}
        # Gram-Schmidt, passing over the dependent columns, with the inverse of its triangle for the coefficients.
        basis, inverse = np.zeros((len(indices), len(self.matrix))), np.zeros((len(indices), len(indices)))
        kept: list[int] = []
        found = {}
        for index in indices:
            rank, remainder = len(kept), self.matrix[:, index].copy()
            projection = np.zeros(rank)
            for _ in range(2):  # once loses orthogonality
                step = basis[:rank] @ remainder
                projection, remainder = projection + step, remainder - step @ basis[:rank]
            coefficients, residual = inverse[:rank, :rank] @ projection, float(np.linalg.norm(remainder))
            if (sources := self._fitted_by(index, kept, coefficients, residual)) is not None:
                found[index] = sources
                continue
            basis[rank], inverse[: rank + 1, rank] = remainder / residual, np.append(-coefficients, 1) / residual
            kept.append(index)
        return found

    def copies(self, indices: Sequence[int]) -> dict[int, list[int]]:
        """Map each column that is an earlier one in other units to that earlier one."""
        chosen = self.matrix[:, indices]
        found: dict[int, list[int]] = {}
        for later, earlier in np.argwhere(np.abs(np.tril(chosen.T @ chosen, -1)) > 1 - 1e-6).tolist():
            if indices[later] not in found and (sources := self.fit(indices[later], [indices[earlier]])):
                found[indices[later]] = sources
        return found

    def sparse_fit(self, index: int, others: Sequence[int], free: int) -> list[int] | None:
        """Seek an exact fit by a few of the `others`, when any `free` of them would fit the column trivially.

        Trying every subset is impossible. Forward selection finds the short ones, and stops at half
        the rows, beyond which it would come to fit noise.
        """
        if np.linalg.matrix_rank(self.matrix[:, others], tol=TOLERANCE) < free:
            return self.fit(index, others)
        rest, chosen = self.matrix[:, [*others, index]], set()
        for _ in range(min(free // 2, len(others), 30)):
            lengths = np.linalg.norm(rest[:, :-1], axis=0)
            lengths[lengths <= TOLERANCE] = np.inf
            best = int(np.argmax(np.abs(rest[:, -1] @ rest[:, :-1]) / lengths))
            chosen.add(others[best])
            direction = rest[:, best] / lengths[best]
            rest -= np.outer(direction, direction @ rest)
        return self.fit(index, sorted(chosen))
