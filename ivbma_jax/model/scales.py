"""The prior on coefficients and errors, resolved to numbers in working units."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..errors import InputError
from .columns import Units
from .layout import Layout
from .linalg import collinear_below, diagonal, is_known, namespace, whitener
from .prior import Prior


class Slab(eqx.Module):
    """The normal prior of the included coefficients.

    Its precision is diag(ridge), plus, under a g-prior, `gram` / (g × the equation's error variance).
    That variance is ξ for the outcome and, for a first stage, its error's given the other first stages'.

    Attributes:
        ridge: zero for a flat intercept, and for whatever the g-prior covers.
        gram: the design's cross-products under a g-prior, with zeros for an intercept that is always in.
        covered: the columns that have the slab, which is all but such an intercept.
        g: Zellner's g; under the hyper-g/n prior, its scale n.
        learns_g: whether g has the hyper-g/n prior.
    """

    ridge: Float[Array, "equations columns"]
    gram: Float[Array, "columns columns"] | None
    covered: Bool[Array, " columns"]
    g: Float[Array, " equations"]
    learns_g: bool = eqx.field(static=True)

    def log_determinant(self, included: Bool[Array, " columns"]) -> Float[Array, ""]:
        """Of `gram` on the included columns that it covers; -inf if they are collinear."""
        assert self.gram is not None
        squares = diagonal(self.gram)
        covered = included & self.covered
        block = jnp.where(jnp.outer(covered, covered), self.gram, jnp.eye(len(covered), dtype=squares.dtype))
        pivots = diagonal(whitener(block)) ** -2
        independent = (pivots > collinear_below(squares.dtype) * diagonal(block)).all()
        return jnp.where(independent, jnp.log(pivots).sum(), -jnp.inf)


class ErrorPrior(eqx.Module):
    """An inverse Wishart prior on Σ with diagonal scale, whose φ may be wider, heavy-tailed or zero.

    Attributes:
        scale: the diagonal of S, outcome first.
        df: degrees of freedom.
        endogeneity_variance: multiplies the variance ξ S₂₂⁻¹ of φ.
        endogeneity_df: makes φ Student t; None leaves it normal.
        exogeneity_log_odds: prior log odds that φ = 0; None if it never is.
    """

    scale: Float[Array, " equations"]
    df: Float[Array, ""]
    endogeneity_variance: Float[Array, ""]
    endogeneity_df: Float[Array, ""] | None
    exogeneity_log_odds: Float[Array, ""] | None


def build_slab(prior: Prior, layout: Layout, units: Units) -> Slab:
    xp = namespace((prior, units))
    equations = len(layout.equations)
    ratio = units.response_spread[:, None] / units.spread[None]
    unit_precision = xp.ones_like(ratio) if prior.standardize else ratio**2
    fixed_intercept = layout.is_intercept & (not prior.select_intercept)
    intercept = 0 if prior.intercept_scale is None else unit_precision / prior.intercept_scale**2
    if prior.g_prior is None:
        ridge = xp.where(fixed_intercept[None], intercept, unit_precision / prior.slab_scale**2)
        return Slab(ridge, None, ~fixed_intercept, xp.ones(equations), False)

    terms = np.array([len(layout.outcome_terms), *[len(layout.first_stage_terms)] * layout.endogenous])
    g = xp.ones(equations) * (units.count if isinstance(prior.g_prior, str) else prior.g_prior)
    if prior.g_prior == "bric":
        g = xp.maximum(g, (terms - float(fixed_intercept.any())) ** 2)
    ridge = xp.where(fixed_intercept[None], intercept, xp.zeros_like(ratio))
    gram = xp.where(np.outer(~fixed_intercept, ~fixed_intercept), units.gram, 0)
    return Slab(ridge, gram, ~fixed_intercept, g * prior.slab_scale**2, prior.g_prior == "hyper")


def build_error_prior(prior: Prior, layout: Layout, units: Units) -> ErrorPrior:
    xp = namespace((prior, units))
    df = layout.endogenous + 3 if prior.error_df is None else prior.error_df
    if is_known(df) and float(df) < layout.endogenous + 1:
        raise InputError(f"error_df must be at least {layout.endogenous + 1}, the number of equations; got {df}.")
    multiple = xp.stack([1.0 * value for value in layout.by_equation(prior.error_scale, 1, "error_scale")])
    sd = units.residual if prior.standardize else 1 / units.response_spread
    never = is_known(prior.exogeneity) and float(prior.exogeneity) == 0
    return ErrorPrior(
        scale=(multiple * sd) ** 2,
        df=xp.asarray(1.0 * df),
        endogeneity_variance=xp.asarray(1.0 * prior.endogeneity_scale**2),
        endogeneity_df=None if prior.endogeneity_df is None else xp.asarray(1.0 * prior.endogeneity_df),
        exogeneity_log_odds=None if never else xp.log(prior.exogeneity / (1 - prior.exogeneity)),
    )
