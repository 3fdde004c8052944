"""One linear IV model, as short vectors that have the cross-products of the data's columns."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ivbma_jax.analysis.memo import memoise
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.reduction import arrange

NEGLIGIBLE = 1e-9


class Compact(NamedTuple):
    """[X, intercept, W, Z, y], less `centre` and divided by `lengths`, with the rows reduced to a few."""

    matrix: Float[np.ndarray, "short width"]
    centre: Float[np.ndarray, " width"]
    lengths: Float[np.ndarray, " width"]


@memoise
def compact(data: Dataset) -> Compact:
    matrix, centre = arrange(data.reduction, data.names, data.intercept, data.intercept)
    matrix, lengths = unit_columns(matrix)
    return Compact(matrix, centre, lengths)


class FullModel(NamedTuple):
    """A model with all its variables in, once the intercept and the controls are partialled out.

    Attributes:
        instruments: an orthonormal basis, so that a redundant instrument does not count.
        x, y: from columns of unit length.
        units: what takes a coefficient back to the data's units.
        residual_df: of a first stage.
        controls: an orthonormal basis of what was partialled out.
    """

    data: Dataset
    instruments: Float[np.ndarray, "short rank"]
    x: Float[np.ndarray, "short endogenous"]
    y: Float[np.ndarray, " short"]
    units: Float[np.ndarray, " endogenous"]
    residual_df: float
    controls: Float[np.ndarray, "short held"]

    @classmethod
    def of(cls, data: Dataset, instruments: Collection[str], controls: Collection[str]) -> "FullModel":
        """With these exogenous columns in each role, and the others left out."""
        (matrix, _, lengths), names = compact(data), data.names
        r, exogenous = len(names.endogenous), (*names.controls, *names.instruments)
        columns = matrix[:, r + data.intercept : -1]
        held = basis(np.c_[matrix[:, r : r + data.intercept], columns[:, np.isin(exogenous, list(controls))]])
        excluded = basis(residual(columns[:, np.isin(exogenous, list(instruments))], held))
        df = data.reduction.count - held.shape[1] - excluded.shape[1]
        x, y = residual(matrix[:, :r], held), residual(matrix[:, -1], held)
        return cls(data, excluded, x, y, lengths[-1] / lengths[:r], df, held)

    @property
    def outcome_df(self) -> float:
        return self.residual_df + self.restrictions

    @property
    def restrictions(self) -> int:
        """How many instruments there are to spare."""
        return self.instruments.shape[1] - self.x.shape[1]

    @property
    def fitted(self) -> Float[np.ndarray, "short endogenous"]:
        return self.x - residual(self.x, self.instruments)

    @property
    def identified(self) -> bool:
        """Whether 2SLS exists."""
        return self.residual_df >= 1 and self.restrictions >= 0 and basis(self.fitted).shape[1] == self.x.shape[1]


@memoise
def full_model(data: Dataset) -> FullModel:
    """Every variable in the role that the formula gives it."""
    return FullModel.of(data, data.names.instruments, data.names.controls)


def unit_columns(matrix: Float[np.ndarray, "rows columns"]) -> tuple[np.ndarray, np.ndarray]:
    """The columns scaled to length 1, and what they were divided by."""
    lengths = np.linalg.norm(matrix, axis=0)
    lengths = np.where(lengths > 0, lengths, 1)
    return matrix / lengths, lengths


def basis(matrix: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, "rows rank"]:
    """An orthonormal basis for what is left of columns that began with length 1."""
    left, singular, _ = np.linalg.svd(matrix, full_matrices=False)
    return left[:, singular > NEGLIGIBLE]


def residual(
    values: Float[np.ndarray, "rows ..."], orthonormal: Float[np.ndarray, "rows rank"]
) -> Float[np.ndarray, "rows ..."]:
    return values - orthonormal @ (orthonormal.T @ values)
