"""The full linear IV model, in which every variable is included, on compressed data.

Least squares needs only the columns' cross-products. So each column is replaced by a compressed vector, about as long
as there are columns, and these vectors have the same cross-products as the data. Projections and residuals of them
stand for those of the rows, and `sandwich.row_expander` recovers the rows where they are needed.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ivbma_jax.analysis.memo import memoise
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.reduction import arrange

NEGLIGIBLE = 1e-9


class CompressedData(NamedTuple):
    """The columns [X, intercept, W, Z, y] as compressed vectors of length 1.

    Attributes:
        matrix: the vectors.
        centre: what was subtracted from each column.
        lengths: what each column was then divided by.
    """

    matrix: Float[np.ndarray, "compressed width"]
    centre: Float[np.ndarray, " width"]
    lengths: Float[np.ndarray, " width"]


@memoise
def compress(data: Dataset) -> CompressedData:
    """Compress the data's columns, which are centred if there is an intercept."""
    matrix, centre = arrange(data.reduction, data.names, data.intercept, data.intercept)
    matrix, lengths = unit_columns(matrix)
    return CompressedData(matrix, centre, lengths)


class FullModel(NamedTuple):
    """A linear IV model without selection, once the intercept and the controls are partialled out.

    Attributes:
        data: the data set, which has one outcome.
        instruments: an orthonormal basis, so that a redundant instrument does not count.
        x: the endogenous variables' residuals, from columns of unit length.
        y: the outcome's residuals, likewise.
        units: the factors that take coefficients back to the data's units.
        residual_df: the residual degrees of freedom of a first stage.
        controls: an orthonormal basis of what was partialled out.
    """

    data: Dataset
    instruments: Float[np.ndarray, "compressed rank"]
    x: Float[np.ndarray, "compressed endogenous"]
    y: Float[np.ndarray, " compressed"]
    units: Float[np.ndarray, " endogenous"]
    residual_df: float
    controls: Float[np.ndarray, "compressed controls"]

    @classmethod
    def of(cls, data: Dataset, instruments: Collection[str], controls: Collection[str]) -> "FullModel":
        """Build the model with these exogenous columns in each role, and the others left out."""
        matrix, _, lengths = compress(data)
        r = len(data.names.endogenous)
        names = (*data.names.controls, *data.names.instruments)
        intercept = matrix[:, r : r + data.intercept]
        exogenous = matrix[:, r + data.intercept : -1]
        control_basis = basis(np.c_[intercept, exogenous[:, np.isin(names, list(controls))]])
        instrument_basis = basis(residual(exogenous[:, np.isin(names, list(instruments))], control_basis))
        return cls(
            data=data,
            instruments=instrument_basis,
            x=residual(matrix[:, :r], control_basis),
            y=residual(matrix[:, -1], control_basis),
            units=lengths[-1] / lengths[:r],
            residual_df=data.reduction.count - control_basis.shape[1] - instrument_basis.shape[1],
            controls=control_basis,
        )

    @property
    def outcome_df(self) -> float:
        """The residual degrees of freedom of the outcome equation."""
        return self.residual_df + self.restrictions

    @property
    def restrictions(self) -> int:
        """The number of over-identifying restrictions: instruments less endogenous variables."""
        return self.instruments.shape[1] - self.x.shape[1]

    @property
    def fitted(self) -> Float[np.ndarray, "compressed endogenous"]:
        """The first stages' fitted values."""
        return self.x - residual(self.x, self.instruments)

    @property
    def identified(self) -> bool:
        """Whether 2SLS exists."""
        return self.residual_df >= 1 and self.restrictions >= 0 and basis(self.fitted).shape[1] == self.x.shape[1]


@memoise
def full_model(data: Dataset) -> FullModel:
    """Build the model with every variable in the role that the formula gives it.

    In a plain regression every regressor is its own instrument, so that 2SLS is OLS.
    """
    if not data.names.endogenous:
        matrix, _, lengths = compress(data)
        intercept, w = matrix[:, : int(data.intercept)], slice(int(data.intercept), -1)
        centred = residual(matrix, intercept)
        span = basis(centred[:, w])
        df = data.reduction.count - data.intercept - span.shape[1]
        return FullModel(data, span, centred[:, w], centred[:, -1], lengths[-1] / lengths[w], df, intercept)
    return FullModel.of(data, data.names.instruments, data.names.controls)


def unit_columns(matrix: Float[np.ndarray, "rows columns"]) -> tuple[np.ndarray, np.ndarray]:
    """Scale the columns to length 1, and return them with what they were divided by."""
    lengths = np.linalg.norm(matrix, axis=0)
    lengths = np.where(lengths > 0, lengths, 1)
    return matrix / lengths, lengths


def basis(matrix: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, "rows rank"]:
    """Return an orthonormal basis of the columns' span. Its tolerance is for residuals of columns of length 1."""
    left, singular, _ = np.linalg.svd(matrix, full_matrices=False)
    return left[:, singular > NEGLIGIBLE]


def residual(
    values: Float[np.ndarray, "rows ..."], orthonormal: Float[np.ndarray, "rows rank"]
) -> Float[np.ndarray, "rows ..."]:
    """Return the residuals of `values` after projection on an orthonormal basis."""
    return values - orthonormal @ (orthonormal.T @ values)
