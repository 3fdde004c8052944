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
    """The fixed map to working units, (value - centre) / spread, and what else the prior takes from the data.

    Attributes:
        centre: the design's means if the intercept is always in, else zero.
        spread: root mean squares about the centre.
        residual: each equation's residual sd on all its candidates, in working units.
        gram: the design's cross-products.
        count: the number of observations.
        residual_correlation: of the first stages' residuals on all their candidates.
        inflation: each of those residuals' variance over what the others leave of it.
        dependent: the columns that each equation's earlier candidates determine.
        outcome_correlation: as `residual_correlation`, for the outcomes.
        design_effects: how much clustering multiplies the variance of each control's slope, in a regression of
            each first stage's index on the controls.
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

    @classmethod
    def measure(
        cls, centred: Float[Array, "rows width"], centre: Float[Array, " width"], count: Any, layout: Layout
    ) -> "Units":
        """From any matrix with the cross-products of the centred columns [X, intercept, W, Z, y]."""
        xp, r, m = namespace(centred), layout.endogenous, layout.outcomes
        largest = xp.abs(centred).max(0)
        largest = xp.where(largest > 0, largest, 1)  # so that no square overflows
        squares = ((centred / largest[None]) ** 2).sum(0)
        spread = largest * xp.sqrt(xp.where(squares > 0, squares / count, 1))
        columns = Columns.split(centred / spread[None], count, r, m)
        outcome = _regress(columns.design[:, : len(layout.outcome_terms)], columns.responses[:, :m], count)
        first_stages = _regress(columns.design[:, r:], columns.responses[:, m:], count)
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
            dependent=xp.stack(
                [
                    *[xp.pad(outcome.dependent, (0, len(spread) - m - len(outcome.dependent)))] * m,
                    *[xp.pad(first_stages.dependent, (r, 0))] * r,
                ]
            ),
            outcome_correlation=outcome.correlation,
            design_effects=xp.ones((r, len(spread) - m), spread.dtype),
        )

    def without_scale(self, shared: Bool[np.ndarray, "equations equations"]) -> "Units":
        """With some responses at scale 1, because what is observed of them says nothing about their latent scale.

        Those that share a scale are utilities less a common base's, so their errors are expected to correlate by ½.
        """
        xp, m, free = namespace(self), self.outcomes, shared.any(1)
        apart, expected = free[:, None] | free[None], np.maximum(shared / 2, np.eye(len(free))).astype(self.gram.dtype)
        return dataclasses.replace(
            self,
            response_centre=xp.where(free, 0, self.response_centre),
            response_spread=xp.where(free, 1, self.response_spread),
            residual=xp.where(free, 1, self.residual),
            residual_correlation=xp.where(apart[m:, m:], expected[m:, m:], self.residual_correlation),
            outcome_correlation=xp.where(apart[:m, :m], expected[:m, :m], self.outcome_correlation),
        )

    def columns(self, rows: Float[Array, "rows width"]) -> Columns:
        """Rows of [X, intercept, W, Z, y] in working units."""
        raw = self.split(rows, len(rows))
        design = (raw.design - self.centre[None]) / self.spread[None]
        responses = (raw.responses - self.response_centre[None]) / self.response_spread[None]
        return Columns(design, responses, design.T @ design, raw.count)

    def compact(self, centred: Float[Array, "rows width"], count: Any) -> Columns:
        """The centred columns in working units, with the rows replaced by their triangular factor."""
        scaled = centred / self.row_spread[None]
        factor = triangular_factor(scaled) if scaled.shape[0] > scaled.shape[1] else scaled
        return self.split(factor, count)

    def split(self, matrix: Float[Array, "rows width"], count: Any) -> Columns:
        return Columns.split(matrix, count, len(self.residual_correlation), self.outcomes)

    @property
    def outcomes(self) -> int:
        return len(self.outcome_correlation)

    @property
    def row_spread(self) -> Float[Array, " width"]:
        """Of [X, intercept, W, Z, y]."""
        return namespace(self).append(self.spread, self.response_spread[: self.outcomes])


class _Residuals(NamedTuple):
    sd: Float[Array, " responses"]
    correlation: Float[Array, "responses responses"]
    inflation: Float[Array, " responses"]
    dependent: Bool[Array, " terms"]


def _regress(design: Float[Array, "rows terms"], responses: Float[Array, "rows responses"], count: Any) -> _Residuals:
    xp, (terms, size) = namespace(design), (design.shape[1], responses.shape[1])
    eps, unit = float(np.finfo(design.dtype).eps), xp.eye(size, dtype=design.dtype)
    tiny = eps**0.75
    ridge = tiny * xp.eye(terms, terms + size, dtype=design.dtype)  # for collinear designs
    factor = triangular_factor(xp.concatenate([xp.concatenate([design, responses], axis=1), ridge]))
    df = xp.asarray(xp.maximum(count - terms, 0), design.dtype)
    errors = factor[terms:, terms:]
    squares = (errors**2).sum(0) + xp.maximum(_LEAST_RESIDUAL_DF - df, 0)
    shortfall = xp.sqrt(xp.maximum(_LEAST_RESIDUAL_DF + size - 1 - df, 0))  # each correlation takes one more
    root = triangular_factor(xp.concatenate([errors, (shortfall + tiny) * unit]))
    lengths = xp.sqrt((root**2).sum(0))
    nearly = (root / lengths[None]).T @ (root / lengths[None]) + eps**0.5 * unit

    # An error that the others determine exactly, as by an accounting identity, has no scale of its own to lend.
    root = xp.where((unit > 0) & (xp.abs(root) < eps**0.4 * lengths[None]), lengths[None], root)
    root = root / xp.sqrt((root**2).sum(0))[None]
    return _Residuals(
        sd=xp.maximum(xp.sqrt(squares / xp.maximum(df, _LEAST_RESIDUAL_DF)), tiny),
        correlation=root.T @ root,
        inflation=xp.diagonal(np.linalg.inv(nearly) if xp is np else inverse(nearly)),
        dependent=xp.diagonal(factor)[:terms] ** 2 < 10 * eps * count,
    )
