"""What the likelihoods of estimates share: the rows give way to a few normal statistics with a given precision."""

import dataclasses
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ivbma_jax.data.dataset import Dataset
from ivbma_jax.equations.columns import Columns
from ivbma_jax.equations.covariance import Covariance
from ivbma_jax.equations.units import Units
from ivbma_jax.errors import InputError
from ivbma_jax.likelihood.clustering.reduced_form import ReducedForm
from ivbma_jax.likelihood.families.base.family import Family
from ivbma_jax.likelihood.layers.layer import Context, Layer, Work
from ivbma_jax.likelihood.sufficient_statistics import KnownPrecision, SufficientStatistics


class Estimates(Layer):
    """A layer that replaces the rows by normal estimates with a given precision.

    The kernel draws the coefficients and φ as ever. ξ and Σ₂₂ stay at values that only give the priors their scale.

    Attributes:
        sufficient_statistics: with a `precision` between its rows and a `design_precision` between its columns.
        covariance: the fixed ξ and Σ₂₂.
    """

    needs_rows: ClassVar[bool] = False
    fixes_covariance: ClassVar[bool] = True
    sufficient_statistics: SufficientStatistics
    covariance: Covariance

    def padded(self, extra: int) -> Self:
        def grown(array: Array, *axes: int) -> Array:
            return np.pad(array, [(0, extra if axis in axes else 0) for axis in range(array.ndim)])  # type: ignore[return-value]

        old: Any = self.sufficient_statistics
        columns = old.columns
        last = (old.precision.ndim - 2, old.precision.ndim - 1)
        statistics = dataclasses.replace(
            old,
            columns=Columns(
                grown(columns.design, 0, 1), grown(columns.responses, 0), grown(columns.gram, 0, 1), columns.count
            ),
            precision=grown(old.precision, *last),
            design_precision=grown(old.design_precision, *last),
        )
        return dataclasses.replace(self, sufficient_statistics=statistics)

    def with_covariance(self, work: Work) -> Work:
        """Put ξ and Σ₂₂ at their fixed values, and keep φ."""
        covariance = self.covariance.with_endogeneity(work.parameters.covariance.endogeneity)
        return work._replace(parameters=work.parameters.replace(covariance=covariance))

    def start(self, work: Work, context: Context) -> Work:
        return self.with_covariance(work)

    def apply(self, work: Work, stored: Any, context: Context) -> Work:
        return self.with_covariance(work)

    def reduce(self, work: Work, context: Context) -> SufficientStatistics:
        return self.sufficient_statistics

    def log_likelihood(self, work: Work, context: Context) -> Float[Array, ""]:
        return -self.squares(work).sum() / 2

    def squares(self, work: Work) -> Float[Array, " equations"]:
        """Compute each equation's share of the quadratic form."""
        statistics = self.sufficient_statistics
        coef, covariance = work.parameters.coef, work.parameters.covariance
        residuals = statistics.residuals(statistics.columns.errors(coef), covariance.endogeneity)
        return (statistics.weigh(jnp.eye(len(coef), dtype=coef.dtype), residuals, covariance) * residuals).sum(1)


def first_stage_scale(units: Units) -> Float[np.ndarray, "endogenous endogenous"]:
    """Return the covariance of the first stages' residuals, in the data's units."""
    sd = (units.residual * units.response_spread)[units.outcomes :]
    return np.outer(sd, sd) * np.asarray(units.residual_correlation)


def standardised_estimates(
    found: ReducedForm, matrix: Float[np.ndarray, "coordinates width"], units: Units
) -> tuple[KnownPrecision, Covariance]:
    """Standardise a reduced form, given the coordinates of the centred [X, intercept, W, Z, y] in its basis."""
    columns, spread = standardised_columns(matrix, found.count, units), units.response_spread
    precision: Any = found.precision * np.outer(spread, spread)[:, :, None, None]
    statistics = KnownPrecision(columns, precision, columns.design.T @ precision @ columns.design)
    return statistics, standardised_covariance(found.covariance, units)


def standardised_columns(matrix: Float[np.ndarray, "rows width"], count: float, units: Units) -> Columns:
    """Standardise a matrix of the centred [X, intercept, W, Z, y]."""
    scaled: Any = matrix / units.row_spread
    return units.split(scaled, count)


def standardised_covariance(matrix: Float[np.ndarray, "equations equations"], units: Units) -> Covariance:
    """Standardise the covariance of (ν, η), and return it with φ = 0."""
    scaled: Any = matrix / np.outer(units.response_spread, units.response_spread)
    m = units.outcomes
    precisions: Any = [np.linalg.inv(block) for block in (scaled[m:, m:], scaled[:m, :m])]
    return Covariance(precisions[0], 0 * scaled[:m, m:], precisions[1])


def refuse_rows(option: str, data: Dataset, families: tuple[Family, ...], reads_rows: bool) -> None:
    """Refuse the families and error models that need each row's density."""
    if reads_rows:
        responses = zip((*data.names.outcomes, *data.names.endogenous), families, strict=True)
        latent = [f"the {family.text} response {name!r}" for name, family in responses if family.is_latent]
        raise InputError(
            f"{option} cannot be combined with {latent[0] if latent else 't or mixture errors'}, for which each row "
            "needs a density: it rests on linear estimates alone. "
            f"Leave out {'families' if latent else 'errors'}; those estimates do not assume normal errors."
        )
