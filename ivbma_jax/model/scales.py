"""The prior on coefficients and errors, resolved to numbers in working units."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..errors import InputError
from .columns import Units
from .covariance import Covariance, ErrorPrior
from .layout import Layout
from .linalg import collinear_below, diagonal, is_known, namespace, whitener
from .prior import Prior
from .wishart import Wishart

# With more candidates than rows the correlation matrix is singular. This ridge allows coefficients of about 30.
_RIDGE_IF_WIDE = 1e-3


class Slab(eqx.Module):
    """The normal prior of the included coefficients, with precision diag(ridge) + strength × gram.

    The strength is 1 / g. Under Zellner's prior it is also divided by the equation's error variance: for an
    outcome given all the other errors, and for a first stage given the other first stages'.

    Attributes:
        ridge: zero for a flat intercept, and for what `gram` covers unless that is singular.
        gram: the design's cross-products, with zeros for an intercept that is always in. None if independent.
        covered: the columns that have the slab, which is all but such an intercept.
        g: the number of rows for the default slab, or Zellner's g; under the hyper-g/n prior, its scale n.
        learns_g: whether g has the hyper-g/n prior.
        scales_with_error: whether this is Zellner's prior.
    """

    ridge: Float[Array, "equations columns"]
    gram: Float[Array, "columns columns"] | None
    covered: Bool[Array, " columns"]
    g: Float[Array, " equations"]
    learns_g: bool = eqx.field(static=True)
    scales_with_error: bool = eqx.field(static=True, default=False)

    def strength(self, covariance: Covariance, g_factor: Float[Array, " equations"]) -> Float[Array, " equations"]:
        return covariance.noise_precision / (self.g * g_factor) if self.scales_with_error else 1 / self.g

    def times(
        self, coef: Float[Array, "equations columns"], strength: Float[Array, " equations"]
    ) -> Float[Array, "equations columns"]:
        """Each equation's prior precision times its coefficients."""
        return self.ridge * coef + (0 if self.gram is None else strength[:, None] * (coef @ self.gram))

    @property
    def least_pivot(self) -> float:
        """A column with less than this share of its prior precision left, given the others, cannot join them."""
        return collinear_below(self.ridge.dtype) if self.scales_with_error else 0.0

    def log_determinant(
        self, included: Bool[Array, " columns"], ridge: Float[Array, " columns"] | None = None
    ) -> Float[Array, ""]:
        """Of `gram`, plus any ridge, on the included columns that it covers; -inf if they are collinear."""
        assert self.gram is not None
        covered, matrix = included & self.covered, self.gram if ridge is None else self.gram + jnp.diag(ridge)
        block = jnp.where(jnp.outer(covered, covered), matrix, jnp.eye(len(covered), dtype=matrix.dtype))
        pivots = diagonal(whitener(block)) ** -2
        return jnp.where((pivots > self.least_pivot * diagonal(block)).all(), jnp.log(pivots).sum(), -jnp.inf)


def build_slab(prior: Prior, layout: Layout, units: Units) -> Slab:
    xp = namespace((prior, units))
    ones = xp.ones(len(layout.equations))
    ratio = units.response_spread[:, None] / units.spread[None]
    unit_precision = xp.ones_like(ratio) if prior.standardize else ratio**2
    covered = ~layout.is_intercept | prior.select_intercept
    intercept = 0 if prior.intercept_scale is None else unit_precision / prior.intercept_scale**2
    if prior.g_prior is None and not prior.is_correlated:
        return Slab(
            xp.where(covered[None], unit_precision / prior.slab_scale**2, intercept), None, covered, ones, False
        )

    gram = xp.where(np.outer(covered, covered), units.gram, 0)
    g = ones * (prior.g_prior if isinstance(prior.g_prior, int | float | np.number) else units.count)
    terms = np.repeat([len(layout.outcome_terms), len(layout.first_stage_terms)], [layout.outcomes, layout.endogenous])
    if prior.g_prior == "bric":
        g = xp.maximum(g, (terms - float((~covered).any())) ** 2)
    # A column that others determine, such as a dummy that is constant in a fold, keeps a prior of its own.
    share = xp.where((terms > units.count)[:, None], _RIDGE_IF_WIDE, units.dependent) * (prior.g_prior is None)
    ridge = share / prior.slab_scale**2
    return Slab(
        ridge=xp.where(covered[None], ridge, intercept),
        gram=gram,
        covered=covered,
        g=g * prior.slab_scale**2,
        learns_g=prior.g_prior == "hyper",
        scales_with_error=prior.g_prior is not None,
    )


def build_error_prior(prior: Prior, layout: Layout, units: Units, choices: Sequence[tuple[int, ...]]) -> ErrorPrior:
    xp, m, equations = namespace((prior, units)), layout.outcomes, len(layout.equations)
    df = equations + 2 if prior.error_df is None else prior.error_df
    if is_known(df) and float(df) < equations:
        raise InputError(f"error_df must be at least {equations}, the number of equations; got {df}.")
    multiple = xp.stack([1.0 * value for value in layout.by_equation(prior.error_scale, 1, "error_scale")])
    sd = multiple * (units.residual if prior.standardize else 1 / units.response_spread)
    outcomes, stages = (
        correlation if prior.is_correlated else xp.eye(len(correlation))
        for correlation in (units.outcome_correlation, units.residual_correlation)
    )
    # By name, so that the order in which two choices are written does not matter.
    shaped = [] if prior.correlated_utilities else sorted(choices, key=lambda choice: layout.equations[choice[0]])
    never = is_known(prior.exogeneity) and float(prior.exogeneity) == 0
    return ErrorPrior(
        scale=sd**2,
        df=xp.asarray(1.0 * df),
        endogeneity_variance=xp.asarray(1.0 * prior.endogeneity_scale**2),
        endogeneity_df=None if prior.endogeneity_df is None else xp.asarray(1.0 * prior.endogeneity_df),
        exogeneity_log_odds=None if never else xp.log(prior.exogeneity / (1 - prior.exogeneity)),
        first_stage_scale=stages * xp.outer(sd[m:], sd[m:]),
        outcome_scale=outcomes * xp.outer(sd[:m], sd[:m]),
        first_stage_shape=Wishart(layout.endogenous, tuple(tuple(j - m for j in own) for own in shaped if own[0] >= m)),
        outcome_shape=Wishart(m, tuple(own for own in shaped if own[0] < m)),
    )
