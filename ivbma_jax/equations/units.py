"""The fixed map from the data's units to standardised ones, and the scales that the prior takes from the data."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from ivbma_jax.equations.columns import Columns
from ivbma_jax.equations.layout import Layout
from ivbma_jax.numerics.arrays import namespace
from ivbma_jax.numerics.linalg import inverse, triangular_factor

# With fewer residual degrees of freedom than this, the response's own spread makes up the shortfall.
_LEAST_RESIDUAL_DF = 5


class Units(eqx.Module):
    """The fixed map to standardised units, (value - centre) / spread, and what else the prior takes from the data.

    Attributes:
        centre: the design's means if the intercept is always in, else zero.
        spread: root mean squares about the centre.
        response_centre: the same as `centre` for the responses, and `response_spread` the same as `spread`.
        residual: each equation's residual sd on all its candidates, in standardised units.
        gram: the design's cross-products.
        count: the number of observations.
        residual_correlation: of the first stages' residuals on all their candidates.
        inflation: each of those residuals' variance over what the others leave of it.
        dependent: the columns that each equation's earlier candidates determine.
        outcome_correlation: as `residual_correlation`, for the outcomes.
        design_effects: how much clustering multiplies the variance of each control's slope, in a regression of
            each first stage's index on the controls.
        collinearity: the largest squared correlation between two endogenous columns, or between two others.
    """

    centre: Float[Array, " columns"]
    spread: Float[Array, " columns"]
    response_centre: Float[Array, " equations"]
    response_spread: Float[Array, " equations"]
    residual: Float[Array, " equations"]
    gram: Float[Array, "columns columns"]
    count: Float[Array, ""]
    residual_correlation: Float[Array, "endogenous endogenous"]
    inflation: Float[Array, " endogenous"]
    dependent: Bool[Array, "equations columns"]
    outcome_correlation: Float[Array, "outcomes outcomes"]
    design_effects: Float[Array, "endogenous columns"]
    collinearity: Float[Array, ""]

    @classmethod
    def measure(
        cls, centred: Float[Array, "rows width"], centre: Float[Array, " width"], count: Any, layout: Layout
    ) -> "Units":
        """Take the scales from any matrix with the cross-products of the centred columns [X, intercept, W, Z, y]."""
        xp = namespace(centred)
        r, m = layout.endogenous, layout.outcomes
        largest = xp.abs(centred).max(0)
        largest = xp.where(largest > 0, largest, 1)  # so that no square overflows
        squares = ((centred / largest[None]) ** 2).sum(0)
        spread = largest * xp.sqrt(xp.where(squares > 0, squares / count, 1))

        columns = Columns.split(centred / spread[None], count, r, m)
        outcome = _regress(columns.design[:, : len(layout.outcome_terms)], columns.responses[:, :m], count)
        first_stages = _regress(columns.design[:, r:], columns.responses[:, m:], count)
        width = columns.design.shape[1]
        dependent_in_outcome = xp.pad(outcome.dependent, (0, width - len(outcome.dependent)))
        dependent_in_stage = xp.pad(first_stages.dependent, (r, 0))
        is_endogenous = np.arange(width) < r
        are_rivals = np.triu(is_endogenous[:, None] == is_endogenous[None], 1)
        return cls(
            centre=centre[:-m],
            spread=spread[:-m],
            response_centre=centre[layout.responses],
            response_spread=spread[layout.responses],
            residual=xp.concatenate([outcome.sd, first_stages.sd]),
            gram=columns.gram,
            count=columns.count,
            residual_correlation=first_stages.correlation,
            inflation=first_stages.inflation,
            dependent=xp.stack([dependent_in_outcome] * m + [dependent_in_stage] * r),
            outcome_correlation=outcome.correlation,
            design_effects=xp.ones((r, width), spread.dtype),
            collinearity=xp.asarray((xp.where(are_rivals, columns.gram / columns.count, 0) ** 2).max()),
        )

    def without_scale(self, shared: Bool[np.ndarray, "equations equations"]) -> "Units":
        """Put some responses at scale 1, because what is observed of them says nothing about their latent scale.

        Those that share a scale are utilities less a common base's, so their errors are expected to correlate by ½.
        """
        xp, m = namespace(self), self.outcomes
        free = shared.any(1)
        unmeasured = free[:, None] | free[None]
        expected = np.maximum(shared / 2, np.eye(len(free))).astype(self.gram.dtype)
        return dataclasses.replace(
            self,
            response_centre=xp.where(free, 0, self.response_centre),
            response_spread=xp.where(free, 1, self.response_spread),
            residual=xp.where(free, 1, self.residual),
            residual_correlation=xp.where(unmeasured[m:, m:], expected[m:, m:], self.residual_correlation),
            outcome_correlation=xp.where(unmeasured[:m, :m], expected[:m, :m], self.outcome_correlation),
        )

    def columns(self, rows: Float[Array, "rows width"]) -> Columns:
        """Standardise rows of [X, intercept, W, Z, y]."""
        raw = self.split(rows, len(rows))
        design = (raw.design - self.centre[None]) / self.spread[None]
        responses = (raw.responses - self.response_centre[None]) / self.response_spread[None]
        return Columns(design, responses, design.T @ design, raw.count)

    def compact(self, centred: Float[Array, "rows width"], count: Any) -> Columns:
        """Standardise the centred columns, and replace their rows by their triangular factor."""
        scaled = centred / self.row_spread[None]
        factor = triangular_factor(scaled) if scaled.shape[0] > scaled.shape[1] else scaled
        return self.split(factor, count)

    def split(self, matrix: Float[Array, "rows width"], count: Any) -> Columns:
        """Part the matrix [X, intercept, W, Z, y] into the design and the responses."""
        return Columns.split(matrix, count, len(self.residual_correlation), self.outcomes)

    @property
    def outcomes(self) -> int:
        """The number of outcome equations."""
        return len(self.outcome_correlation)

    @property
    def row_spread(self) -> Float[Array, " width"]:
        """The spread of each of [X, intercept, W, Z, y]."""
        return namespace(self).append(self.spread, self.response_spread[: self.outcomes])


class _Residuals(NamedTuple):
    """What `Units` keeps of a regression: see its `residual`, `residual_correlation`, `inflation` and `dependent`."""

    sd: Float[Array, " responses"]
    correlation: Float[Array, "responses responses"]
    inflation: Float[Array, " responses"]
    dependent: Bool[Array, " terms"]


def _regress(design: Float[Array, "rows terms"], responses: Float[Array, "rows responses"], count: Any) -> _Residuals:
    """Regress some responses on a design, in a way that stays defined with collinear columns and with few rows."""
    xp = namespace(design)
    terms, size = design.shape[1], responses.shape[1]
    eps = float(np.finfo(design.dtype).eps)
    tiny = eps**0.75
    identity = xp.eye(size, dtype=design.dtype)
    ridge = tiny * xp.eye(terms, terms + size, dtype=design.dtype)  # for collinear designs
    factor = triangular_factor(xp.concatenate([xp.concatenate([design, responses], axis=1), ridge]))

    df = xp.asarray(xp.maximum(count - terms, 0), design.dtype)
    errors = factor[terms:, terms:]
    squares = (errors**2).sum(0) + xp.maximum(_LEAST_RESIDUAL_DF - df, 0)
    shortfall = xp.sqrt(xp.maximum(_LEAST_RESIDUAL_DF + size - 1 - df, 0))  # each correlation takes one more
    root = triangular_factor(xp.concatenate([errors, (shortfall + tiny) * identity]))
    lengths = xp.sqrt((root**2).sum(0))
    raw_correlation = (root / lengths[None]).T @ (root / lengths[None]) + eps**0.5 * identity

    # An error that the others determine exactly, as by an accounting identity, has no scale of its own to lend.
    is_determined = (identity > 0) & (xp.abs(root) < eps**0.4 * lengths[None])
    root = xp.where(is_determined, lengths[None], root)
    root = root / xp.sqrt((root**2).sum(0))[None]
    return _Residuals(
        sd=xp.maximum(xp.sqrt(squares / xp.maximum(df, _LEAST_RESIDUAL_DF)), tiny),
        correlation=root.T @ root,
        inflation=xp.diagonal(np.linalg.inv(raw_correlation) if xp is np else inverse(raw_correlation)),
        dependent=xp.diagonal(factor)[:terms] ** 2 < 10 * eps * count,
    )
