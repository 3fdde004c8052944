"""The slab: the normal prior of the coefficients that a model includes, in standardised units."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ivbma_jax.equations.parameters import InstrumentCorrelation, Parameters
from ivbma_jax.numerics.linalg import collinear_below, diagonal, inverse_cholesky, on_columns
from ivbma_jax.numerics.xla.assembly import block_diagonal
from ivbma_jax.numerics.xla.indexing import positions, select_rows, take
from ivbma_jax.numerics.xla.products import dot
from ivbma_jax.prior.direct_effects import DirectEffectSlab

Gram = Float[Array, "columns columns"]
Coefficients = Float[Array, "equations columns"]
Equation = Int[Array, ""] | int


class InstrumentSlab(eqx.Module):
    """How a first stage's prior precision splits, so that the instruments have a scale of their own.

    Write the instruments as Z = F Γ + Z̃, where F holds the controls that are in every first stage. The two matrices
    act on different coefficients, τ + Γ δ and δ. So in any model the prior's determinant is the product of theirs.

    Attributes:
        columns: the instruments.
        gram: the cross-products of Z̃, and zero elsewhere.
        control_gram: the design's cross-products, with F Γ in place of Z.
        root: R with Rᵀ R = `gram`, if the correlation between the first stages' coefficients is learnt.
        are_orthogonal: whether `gram` is known to be diagonal, which makes the methods O(p).
    """

    columns: Bool[Array, " columns"]
    gram: Gram
    control_gram: Gram
    root: Gram | None
    are_orthogonal: bool = eqx.field(static=True, default=False)

    def squares(self, coef: Float[Array, "endogenous columns"]) -> Float[Array, " endogenous"]:
        """Compute θᵀ `gram` θ for each first stage."""
        return (coef * (coef * diagonal(self.gram)[None] if self.are_orthogonal else coef @ self.gram)).sum(1)

    def coordinates(self, coef: Float[Array, "endogenous columns"]) -> Float[Array, "endogenous first_stage_terms"]:
        """Compute R θ: each first stage's index, in an orthonormal basis of the instruments."""
        assert self.root is not None
        r = len(coef)
        return (coef * diagonal(self.root)[None])[:, r:] if self.are_orthogonal else coef[:, r:] @ self.root[r:, r:].T

    def products(self, coordinates: Float[Array, "endogenous first_stage_terms"]) -> Float[Array, "endogenous columns"]:
        """Compute Rᵀ c: the products of the columns with vectors that are given in that basis."""
        assert self.root is not None
        r = len(coordinates)
        if self.are_orthogonal:
            return jnp.pad(coordinates, ((0, 0), (r, 0))) * diagonal(self.root)[None]
        return coordinates @ self.root[r:]


class StatedPrior(eqx.Module):
    """The coefficients that have normal priors of their own. Their precisions are in the slab's `ridge`.

    Attributes:
        places: the outcome and the column of each.
        mean: their prior means, and zero elsewhere.
        gram: takes the place of the slab's in each outcome equation. It is net of these columns, and zero at them.
    """

    places: tuple[tuple[int, int], ...] = eqx.field(static=True)
    mean: Coefficients
    gram: Float[Array, "outcomes columns columns"] | None

    @property
    def columns(self) -> Bool[np.ndarray, "equations columns"]:
        """The places, as a mask."""
        mask = np.zeros(self.mean.shape[-2:], bool)
        mask[tuple(zip(*self.places, strict=True))] = True
        return mask


class Slab(eqx.Module):
    """The fixed numbers of the prior. `given` adds the hyperparameters.

    An equation's prior precision is diag(ridge) + gram / g. Under Zellner's prior the second part is also divided by
    the equation's error variance: for an outcome given all the other errors, and for a first stage given the other
    first stages'.

    Attributes:
        ridge: zero for a flat intercept, and for what `gram` covers unless that is singular.
        gram: the design's cross-products, with zeros for an intercept that is always in. None if independent.
        covered: the columns that have the slab, which is all but such an intercept.
        g: the number of rows for the default slab, or Zellner's g; under the hyper-g/n prior, its scale n.
        learns_g: whether g has the hyper-g/n prior.
        scales_with_error: whether this is Zellner's prior.
        instruments: takes the place of `gram` in the first stages, if the instruments' scale is learnt.
        stated: the coefficients that `Prior(coefficients=...)` names, if there are any.
        direct_effects: the prior of the doubtful instruments in the outcome equations, if that is learnt. `gram` then
            holds only their fit on the controls that are always in.
    """

    ridge: Coefficients
    gram: Gram | None
    covered: Bool[Array, " columns"]
    g: Float[Array, " equations"]
    learns_g: bool = eqx.field(static=True)
    scales_with_error: bool = eqx.field(static=True, default=False)
    instruments: InstrumentSlab | None = None
    stated: StatedPrior | None = None
    direct_effects: DirectEffectSlab | None = None

    def given(self, parameters: Parameters) -> "CoefficientPrior":
        """Condition the prior on a state's hyperparameters and error covariance."""
        prior = self._given_variances(parameters)
        if self.direct_effects is None:
            return prior
        precision, linear = self.direct_effects.normal(parameters.direct_effects)
        linear = jnp.pad(linear, ((0, len(self.g) - prior.outcomes), (0, 0)))
        return prior._replace(direct=precision, linear=linear if prior.linear is None else prior.linear + linear)

    def _given_variances(self, parameters: Parameters) -> "CoefficientPrior":
        covariance, factor = parameters.covariance, parameters.g_factor
        m = len(covariance.endogeneity)
        if self.instruments is None:
            strength = covariance.noise_precision / (self.g * factor) if self.scales_with_error else 1 / self.g
            return CoefficientPrior(self, m, strength)
        variance = self.g[m:] * factor[m:]
        if (correlation := parameters.instrument_correlation) is None:
            return CoefficientPrior(self, m, 1 / self.g, 1 / variance)

        # The common parts give the instruments' coefficients a prior mean, and only the unique parts vary about it.
        unique = unique_variances(correlation.matrix)
        linear = self.instruments.products(correlation.common) / (unique * jnp.sqrt(variance))[:, None]
        return CoefficientPrior(self, m, 1 / self.g, 1 / (variance * unique), jnp.pad(linear, ((m, 0), (0, 0))))

    def about_mean(self, coef: Coefficients) -> Coefficients:
        """Subtract the stated prior means."""
        return coef if self.stated is None else coef - self.stated.mean

    def sizes(self, included: Bool[Array, "equations columns"]) -> Float[Array, " equations"]:
        """Count each equation's included coefficients that have the slab."""
        covered = self.covered[None] if self.stated is None else self.covered[None] & ~self.stated.columns
        return (included & covered).sum(1).astype(self.ridge.dtype)

    def gram_times(self, coef: Float[Array, "leading_equations columns"]) -> Float[Array, "leading_equations columns"]:
        """Multiply each equation's coefficients by its `gram`. The outcomes' come first."""
        assert self.gram is not None
        if self.stated is None or self.stated.gram is None:
            return coef @ self.gram
        m = len(self.stated.gram)
        return jnp.vstack([(coef[:m, :, None] * self.stated.gram).sum(1), coef[m:] @ self.gram])

    @property
    def least_pivot(self) -> float:
        """The share of its prior precision that a column must have left, given the others, to join them."""
        return collinear_below(self.ridge.dtype) if self.scales_with_error else 0.0

    def is_collinear(self, included: Bool[Array, " columns"]) -> Bool[Array, ""]:
        """Tell whether a model's columns are so collinear that Zellner's prior gives it no probability."""
        assert self.gram is not None
        block = on_columns(self.gram, included & self.covered)
        return ~(diagonal(inverse_cholesky(block)) ** -2 > self.least_pivot * diagonal(block)).all()


class CoefficientPrior(NamedTuple):
    """Given the hyperparameters, an equation's included θ has log density -θᵀ Λ θ / 2 + linearᵀ θ + constant.

    A coefficient with a stated prior is measured from its mean there.

    Attributes:
        outcomes: how many of the equations are outcomes'.
        strength: what multiplies the slab's `gram`, or in a first stage its `control_gram`.
        instrument_strength: what multiplies the instruments' `gram`.
        linear: None if the prior mean is zero.
        direct: the precision of the direct effects whose prior is learnt, and zero elsewhere.
    """

    slab: Slab
    outcomes: int
    strength: Float[Array, " equations"]
    instrument_strength: Float[Array, " endogenous"] | None = None
    linear: Coefficients | None = None
    direct: Float[Array, "outcomes columns"] | None = None

    def of_outcome(self, equation: Equation, terms: slice) -> Float[Array, "terms terms"] | None:
        """Return an outcome's Λ less its ridge, on a run of the columns. It is None if Λ is diagonal."""
        stated = self.slab.stated
        gram = self.slab.gram if stated is None or stated.gram is None else take(stated.gram, equation)
        if gram is None:
            return None
        precision = take(self.strength, equation) * gram[terms, terms]
        return precision if self.direct is None else precision + jnp.diag(take(self.direct, equation)[terms])

    def of_first_stage(self, equation: Equation, terms: slice) -> Float[Array, "terms terms"] | None:
        """Return a first stage's Λ less its ridge, on a run of the columns. It is None if Λ is diagonal."""
        gram, instruments = self.slab.gram, self.slab.instruments
        if instruments is None or self.instrument_strength is None:
            return None if gram is None else take(self.strength, equation) * gram[terms, terms]
        controls = take(self.strength, equation) * instruments.control_gram[terms, terms]
        return controls + take(self.instrument_strength, equation - self.outcomes) * instruments.gram[terms, terms]

    def of_block(self, picks: Bool[Array, "block equations"], runs: Sequence[slice]) -> Array | None:
        """Return Λ less its ridge for some equations side by side: all the outcomes, and then some first stages."""
        slab, m = self.slab, self.outcomes
        if slab.gram is None:
            return None
        equations = select_rows(picks, positions(picks.shape[1]))
        parts = [self.of_outcome] * m + [self.of_first_stage] * (len(runs) - m)
        return block_diagonal([part(equation, run) for part, equation, run in zip(parts, equations, runs, strict=True)])

    def times(self, coef: Coefficients) -> Coefficients:
        """Compute each equation's Λ θ."""
        slab, m = self.slab, self.outcomes
        if slab.gram is None:
            return slab.ridge * coef
        if slab.instruments is None or self.instrument_strength is None:
            return slab.ridge * coef + self.strength[:, None] * slab.gram_times(coef)
        outcomes = self.strength[:m, None] * slab.gram_times(coef[:m])
        if self.direct is not None:
            outcomes += self.direct * coef[:m]
        stages = self.strength[m:, None] * (coef[m:] @ slab.instruments.control_gram)
        stages += self.instrument_strength[:, None] * (coef[m:] @ slab.instruments.gram)
        return slab.ridge * coef + jnp.vstack([outcomes, stages])

    def score(self, coef: Coefficients) -> Coefficients:
        """Compute the gradient of the log density."""
        coef = self.slab.about_mean(coef)
        return -self.times(coef) if self.linear is None else self.linear - self.times(coef)

    def log_kernel(self, coef: Coefficients) -> Float[Array, ""]:
        """Compute the log density of all the equations' coefficients, less its constant."""
        coef = self.slab.about_mean(coef)
        log_kernel = -(coef * self.times(coef)).sum() / 2
        return log_kernel if self.linear is None else log_kernel + (self.linear * coef).sum()


def unique_variances(correlation: Float[Array, "size size"]) -> Float[Array, " size"]:
    """Find variances d for which correlation - diag(d) is positive definite, nearly as large as that allows.

    Gershgorin's theorem bounds the precision by a diagonal matrix, whose inverse then bounds the correlation.
    """
    root = inverse_cholesky(correlation)
    precision = dot(root.T, root)
    scale = jnp.sqrt(diagonal(precision))
    return 0.9 / (scale * (jnp.abs(precision) / scale[None]).sum(1))


def uncorrelated(slab: Slab, endogenous: int) -> InstrumentCorrelation | None:
    """Return the correlation at which a chain starts, or None if none is learnt."""
    if slab.instruments is None or slab.instruments.root is None:
        return None
    dtype, terms = slab.ridge.dtype, len(slab.covered) - endogenous
    return InstrumentCorrelation(jnp.eye(endogenous, dtype=dtype), jnp.zeros((endogenous, terms), dtype))
