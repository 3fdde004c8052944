"""Fixed effects drawn in the chain, for likelihoods under which subtracting means is not enough.

The regressors are demeaned, so only variation within a level informs their coefficients, and the effects may
depend on them in any way. A level's effects on all the equations are normal, with a mean and covariance learnt for
each factor. Flat priors would be improper for a unit whose outcomes are all 1, and biased in a short panel.

A Gaussian endogenous variable enters the outcome equation less its own drawn effects. The outcome's effects then
belong to the reduced form, so they do not hold β in place.
"""

import math
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import multigammaln
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ivbma_jax.data.dataset import Dataset
from ivbma_jax.equations.parameters import Parameters
from ivbma_jax.equations.units import Units
from ivbma_jax.likelihood.families.base.family import Family
from ivbma_jax.likelihood.layers.layer import Context, DataLayer, Work
from ivbma_jax.likelihood.observations import Observations
from ivbma_jax.numerics.arrays import namespace
from ivbma_jax.numerics.linalg import diagonal, inverse, inverse_cholesky, log_determinant
from ivbma_jax.numerics.variates import GammaNoise, Normal, Uniform, draw, gamma
from ivbma_jax.numerics.wishart import Wishart
from ivbma_jax.numerics.xla.indexing import positions
from ivbma_jax.numerics.xla.products import dot
from ivbma_jax.numerics.xla.rowwise import RowProducts, inner

MEAN_PRECISION = 0.05  # a factor's mean is N(centre, T / MEAN_PRECISION), where T is its effects' covariance
SPARE_DF = 2  # T is inverse Wishart, with this many more degrees of freedom than there are equations
_SAMPLED = 64  # levels that are kept of each draw, so that memory does not grow with levels × draws

Values = Float[Array, "levels equations"]


class Effects(eqx.Module):
    """Fixed effects that are drawn in the chain, for every level of each absorbed factor in turn.

    Attributes:
        values: in the reduced form: the outcome's include what passes through a Gaussian endogenous variable's.
        means: the mean of each factor's effects, and `covs` their covariance.
        totals: the effects as they add to the fit of the demeaned columns. The first factor's hold the overall mean.
        sampled_levels: the few levels, consecutive from a random one, whose totals are recorded.
    """

    values: Float[Array, "levels equations"]
    means: Float[Array, "factors equations"]
    covs: Float[Array, "factors equations equations"]
    totals: Float[Array, "levels equations"]
    sampled_levels: Int[Array, " sampled"]


class _LevelEffects(NamedTuple):
    """The layer's state: `Effects` in standardised units, with precisions for covariances."""

    values: Values
    means: Float[Array, "factors equations"]
    precisions: Float[Array, "factors equations equations"]
    first_sampled: Int[Array, ""]


class FixedEffects(DataLayer):
    """The layer of `absorb=`, where a step reads the rows. All is in standardised units.

    Attributes:
        codes: each row's level of each factor.
        fitted: the responses' effects by least squares; zero where the data do not show the latent scale.
        removed: the same for the endogenous variables as regressors.
        centre: the prior mean of each factor's effects, and `scale` the diagonal of the scale of their covariance.
        sizes: the number of levels of each factor.
        is_gaussian: whether each endogenous variable is observed as it is. As a regressor it then loses its drawn
            effects, and otherwise those in `removed`.
    """

    codes: Int[Array, "factors rows"]
    fitted: Values
    removed: Float[Array, "levels endogenous"]
    centre: Float[Array, "factors equations"]
    scale: Float[Array, "factors equations"]
    sizes: tuple[int, ...] = eqx.field(static=True)
    is_gaussian: tuple[bool, ...] = eqx.field(static=True)
    state_name: ClassVar[str] = "effects"
    absorbs: ClassVar[bool] = True
    statistics: ClassVar = {"effect_sample": ("sampled_level", "equation"), "effect_levels": ("sampled_level",)}

    @classmethod
    def of(cls, data: Dataset, units: Units, families: tuple[Family, ...], reads_rows: bool) -> Self | None:
        if not reads_rows or data.groups is None or data.observed is None:
            return None
        from ivbma_jax.data.projections.absorb import remove_effects

        sizes = tuple((data.groups.max(0) + 1).tolist())
        m = units.outcomes
        latent = []
        for family, values in zip(families, data.observed.T, strict=True):
            if family.has_link:
                values = family.start(values, None)
                if family.takes_exposure and data.exposure is not None:
                    values = values - np.log(data.exposure)
            latent.append(values)
        columns = np.column_stack([*latent, data.observed[:, m:]]).astype(float)
        effects = _centred(remove_effects(columns, data.groups, data.weights, data.absorbed), sizes)
        fitted, removed = np.split(effects, [len(families)], axis=1)
        shows_scale = [not family.has_free_scale for family in families]
        fitted = fitted / units.response_spread * shows_scale
        by_factor = np.split(fitted, np.cumsum(sizes)[:-1])
        noise = units.residual**2 * len(data.y) / data.reduction.weight  # of a row of average weight
        arrays: dict[str, Any] = {
            "codes": data.groups.T.astype(np.int32),
            "fitted": fitted,
            "removed": removed / units.spread[: len(families) - m],
            "centre": np.array([values.mean(0) for values in by_factor]),
            "scale": np.array([values.var(0) + noise for values in by_factor]),
        }
        return cls(**arrays, sizes=sizes, is_gaussian=tuple(not family.is_latent for family in families[m:]))

    def start(self, work: Work, context: Context) -> Work:
        return work._replace(
            layer_state=_LevelEffects(self.fitted, self.centre, jax.vmap(jnp.diag)(1 / self.scale), jnp.int32(0))
        )

    def apply(self, work: Work, stored: Effects, context: Context) -> Work:
        spread = context.units.response_spread
        precisions = jax.vmap(inverse)(stored.covs / jnp.outer(spread, spread)[None])
        effects = _LevelEffects(
            stored.values / spread[None], stored.means / spread[None], precisions, stored.sampled_levels[0]
        )
        observations = _subtract_from_regressors(work.observations, self._by_row(self._of_regressors(effects.values)))
        return Work(observations.replace(offsets=self._by_row(effects.values)), work.parameters, effects)

    def update(self, key: PRNGKeyArray, work: Work, context: Context) -> Work:
        """Draw for each factor in turn the mean and covariance of its effects, and then the effects of all its levels.

        Target: the posterior of those, given the coefficients, Σ, the rows' weights and the other factors' effects.
        Proposal: exact draws. The mean and covariance are normal-inverse-Wishart given the effects. The levels are
            then independent, and each has a normal vector of effects on all the equations.
        Acceptance: 1.
        """
        observations, parameters, effects = work
        levels, equations = effects.values.shape
        factors, dtype = len(self.sizes), effects.values.dtype
        requests = (
            GammaNoise.request(factors, equations),
            Normal(factors, equations + 1, equations),
            Normal(levels, equations),
            Uniform(),
        )
        gammas, hyper_normal, normal, uniform = draw(key, requests, dtype)
        df = equations + SPARE_DF + np.array(self.sizes)[:, None] - np.arange(equations)[::-1]
        chi_squares = 2 * gamma(gammas, jnp.asarray(df / 2, dtype))

        # Raising a level's effects by d lowers its rows' errors by `loadings @ d`.
        m, r = context.layout.outcomes, len(self.is_gaussian)
        beta = jnp.where(np.array(self.is_gaussian)[None], parameters.coef[:m, :r], 0)
        loadings = jnp.eye(equations, dtype=dtype) - jnp.pad(beta, ((0, r), (m, 0)))
        row_precisions = observations.row_precisions(parameters.covariance)
        deviations = observations.deviations(parameters.coef)

        drawn = []
        moved = jnp.zeros_like(deviations)  # the change so far in each row's effects
        for factor, span in enumerate(self._spans()):
            old, codes = effects.values[span], self.codes[factor]
            mean, precision = self._draw_distribution(factor, old, chi_squares[factor], hyper_normal[factor])
            residuals = deviations - dot(loadings, moved)
            scores, informations = _sum_by_level(residuals, row_precisions, codes, len(old), observations.row_products)
            linear = scores @ loadings + (mean[None] - old) @ precision
            change = _draw_changes(normal[span], linear, informations, loadings, precision)
            moved += change[codes].T
            drawn.append((old + change, mean[None], precision[None]))

        observations = _subtract_from_regressors(observations, moved[m:] * np.array(self.is_gaussian)[:, None])
        values, means, precisions = map(jnp.concatenate, zip(*drawn, strict=True))
        effects = _LevelEffects(values, means, precisions, (uniform * levels).astype(jnp.int32))
        return Work(observations.replace(offsets=self._by_row(values)), parameters, effects)

    def store(self, work: Work, context: Context) -> tuple[Parameters, Effects]:
        _, parameters, effects = work
        spread, levels = context.units.response_spread, len(effects.values)
        m, r = context.layout.outcomes, len(self.is_gaussian)
        # The data's X were demeaned by least squares, so the reported totals take up what the drawn effects add.
        beyond = (self._of_regressors(effects.values) - self.removed) @ parameters.coef[:m, :r].T
        totals = _centred(jnp.hstack([effects.values[:, :m] - beyond, effects.values[:, m:]]), self.sizes)
        if context.error_mean is not None:
            in_first_factor = positions(levels) < self.sizes[0]
            totals += in_first_factor[:, None] * context.error_mean[None]
        sampled = (effects.first_sampled + positions(min(levels, _SAMPLED))) % levels
        covs = jax.vmap(inverse)(effects.precisions) * jnp.outer(spread, spread)[None]
        stored = Effects(
            effects.values * spread[None], effects.means * spread[None], covs, totals * spread[None], sampled
        )
        return parameters, stored

    def log_prior(self, work: Work, context: Context) -> Float[Array, ""]:
        effects, equations = work.layer_state, self.scale.shape[1]
        df, log_spread = equations + SPARE_DF, jnp.log(context.units.response_spread).sum()
        total = -(len(effects.values) + len(self.sizes) * (equations + 2)) * log_spread
        for factor, span in enumerate(self._spans()):
            mean, precision, scale = effects.means[factor], effects.precisions[factor], self.scale[factor]
            points = jnp.vstack(
                [effects.values[span] - mean[None], MEAN_PRECISION**0.5 * (mean - self.centre[factor])[None]]
            )
            twice = (len(points) + df + equations + 1) * log_determinant(precision) + df * jnp.log(scale / 2).sum()
            twice -= ((points @ precision) * points).sum() + scale @ diagonal(precision)
            twice += equations * (math.log(MEAN_PRECISION) - len(points) * math.log(2 * math.pi))
            total += twice / 2 - multigammaln(df / 2, equations)
        return total

    def scale_prior(self, work: Work) -> tuple[float, Float[Array, " equations"]]:
        power = -len(self.sizes) * (self.scale.shape[1] + SPARE_DF)
        return float(power), (self.scale * jax.vmap(diagonal)(work.layer_state.precisions)).sum(0)

    def record(self, stored: Effects) -> dict[str, Array]:
        return {"effect_sample": stored.totals[stored.sampled_levels], "effect_levels": stored.sampled_levels}

    def _spans(self) -> Iterator[slice]:
        """Yield where each factor's levels lie among all the levels."""
        ends = np.cumsum(self.sizes).tolist()
        return map(slice, [0, *ends], ends)

    def _by_row(self, values: Float[Array, "levels width"]) -> Float[Array, "width rows"]:
        """Add up, for each row, the values of its level of every factor."""
        return sum(values[span][codes] for span, codes in zip(self._spans(), self.codes, strict=True)).T  # type: ignore[union-attr]

    def _of_regressors(self, values: Values) -> Float[Array, "levels endogenous"]:
        """Return the effects that the endogenous variables lose as regressors."""
        return jnp.where(np.array(self.is_gaussian)[None], values[:, -len(self.is_gaussian) :], self.removed)

    def _draw_distribution(
        self, factor: int, values: Values, chi_squares: Float[Array, " equations"], normal: Array
    ) -> tuple[Float[Array, " equations"], Float[Array, "equations equations"]]:
        """Draw the mean and the precision of one factor's effects, from their normal-inverse-Wishart posterior."""
        weight, average = len(values) + MEAN_PRECISION, values.mean(0)
        centred, gap = values - average[None], average - self.centre[factor]
        scatter = centred.T @ centred + jnp.outer(gap, gap) * (len(values) * MEAN_PRECISION / weight)
        precision = Wishart(len(average)).draw(chi_squares, normal[1:], scatter + jnp.diag(self.scale[factor]))
        posterior_mean = average - gap * (MEAN_PRECISION / weight)
        return posterior_mean + normal[0] @ inverse_cholesky(weight * precision), precision


def _sum_by_level(
    residuals: Float[Array, "equations rows"],
    precisions: Float[Array, "equations equations #rows"],
    codes: Int[Array, " rows"],
    levels: int,
    row_products: RowProducts,
) -> tuple[Values, Float[Array, "levels entries"]]:
    """Sum over each level's rows their precision times their residuals, and their flattened precision."""
    equations = len(residuals)
    scores = jnp.stack([inner(row, residuals) for row in precisions])
    informations = jnp.broadcast_to(precisions.reshape(equations**2, -1), (equations**2, len(codes)))
    sums = row_products.sum_by_level(jnp.vstack([scores, informations]).T, codes, levels)
    return sums[:, :equations], sums[:, equations:]


def _draw_changes(
    normal: Values,
    linear: Values,
    informations: Float[Array, "levels entries"],
    loadings: Float[Array, "equations equations"],
    prior_precision: Float[Array, "equations equations"],
) -> Values:
    """Draw each level's change from N(A⁻¹ linear, A⁻¹), where A = loadingsᵀ information loadings + the prior's."""

    def inverse_root(information: Array) -> Array:
        return inverse_cholesky(loadings.T @ information.reshape(loadings.shape) @ loadings + prior_precision)

    inverse_roots = jax.vmap(inverse_root)(informations)
    standardised = (inverse_roots * linear[:, None]).sum(2) + normal
    return (standardised[..., None] * inverse_roots).sum(1)


def _centred(values: Any, sizes: tuple[int, ...]) -> Any:
    """Move the later factors' means into the first factor's effects, which leaves every row's sum the same."""
    xp = namespace(values)
    first, *later = xp.split(values, np.cumsum(sizes)[:-1].tolist())
    means = [part.mean(0, keepdims=True) for part in later]
    return xp.concatenate([first + sum(means), *(part - mean for part, mean in zip(later, means, strict=True))])


def _subtract_from_regressors(observations: Observations, effects: Float[Array, "endogenous rows"]) -> Observations:
    """Subtract some effects from the endogenous variables in the design."""
    design = observations.design
    changed = design[:, : len(effects)] - effects.T
    return observations.replace(design=lax.dynamic_update_slice_in_dim(design, changed, 0, 1), gram=None)
