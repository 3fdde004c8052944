"""Summary statistics: each variant's association with the outcome and with each exposure.

The outcome's estimates have the error ν = ε + η β, which is the kernel's ε - η φ when φ = -β. So φ gets a flat prior,
and a row of pseudo-data for each exposure ties it there.
"""

import dataclasses
from collections.abc import Iterable
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ivbma_jax.data.dataset import Dataset
from ivbma_jax.equations.layout import Layout
from ivbma_jax.equations.parameters import Parameters
from ivbma_jax.equations.units import Units
from ivbma_jax.errors import InputError
from ivbma_jax.likelihood.families.base.family import Family
from ivbma_jax.likelihood.layers.estimates import Estimates, refuse_rows, standardised_columns, standardised_covariance
from ivbma_jax.likelihood.layers.layer import Context, DataLayer, Layer, Work
from ivbma_jax.likelihood.layers.overlapping_samples import OverlappingSamples
from ivbma_jax.likelihood.layers.reporting import Draws
from ivbma_jax.likelihood.layers.separate_samples import SeparateSamples, Variants
from ivbma_jax.likelihood.sufficient_statistics import SufficientStatistics
from ivbma_jax.numerics.arrays import namespace
from ivbma_jax.numerics.variates import Uniform, draw, gumbel
from ivbma_jax.numerics.xla.indexing import largest, take
from ivbma_jax.prior.direct_effects_builder import with_outcome_noise
from ivbma_jax.prior.models.space import ModelSpace
from ivbma_jax.prior.prior import Prior
from ivbma_jax.prior.slab import Slab

# The overdispersion multiplies the variance of the outcome's estimates. With even odds it is 1, and otherwise its
# inverse is uniform between 0 and 1.
OVERDISPERSIONS = np.geomspace(1, 1e4, 256)
_LOG_PRIOR = np.log(np.append(1, 1 / OVERDISPERSIONS[1:] / (1 / OVERDISPERSIONS[1:]).sum()) / 2)
_TIE = 1e4  # the slack in φ = -β changes the log likelihood by about the inverse of this
_LEAST_SCORE = 10  # the outcome's slab spans this many standard errors, however near zero its few estimates fall
MANY_VARIANTS = 60  # more than this, if they are independent, get a kernel of their own
_ALWAYS_JUMP = 50  # with more variants than this, jumps between modes are made rarer, since they take most of the time


class Summaries(Estimates, DataLayer):
    """The layer of `fit_summary`. Its `layer_state` is the overdispersion.

    Attributes:
        variants: their number.
        narrowing: multiplies the precision of each equation's slab. A true association with an exposure is then
            about as large as the estimates typically are. The usual slab would let any one variant explain them all,
            and with many that pulls the effects towards zero.
    """

    state_name: ClassVar[str] = "overdispersion"
    parameters: ClassVar = {"overdispersion": ()}
    variants: Float[Array, ""]
    narrowing: Float[Array, " equations"]

    @classmethod
    def of(cls, data: Dataset, units: Units, families: tuple[Family, ...], reads_rows: bool) -> Self | None:
        if data.associations is None:
            return None
        refuse_rows("fit_summary", data, families, reads_rows)
        rows, variances = data.associations.rows(data.y, data.x), data.associations.variances()
        count, width = rows.shape
        r, noise = len(variances) - 1, variances.sum(1)
        ties = np.eye(r, width) * np.sqrt(_TIE * noise[1:, None])
        columns = standardised_columns(np.vstack([rows, ties]), _TIE * count, units)
        scale = units.response_spread**2
        precision: Any = np.pad(data.associations.precisions(), ((0, 0), (0, r), (0, r)))
        precision[0, count:, count:] = np.eye(r)
        precision *= scale[:, None, None]
        design_precision = columns.design.T @ precision @ columns.design
        independent = None
        if data.associations.correlation is None and count > MANY_VARIANTS:
            design = np.diagonal(columns.design[:, r:]).copy()
            independent = Variants(design, columns.responses[:count].T.copy(), scale[:, None] / variances)  # type: ignore[arg-type]
        statistics = SeparateSamples(columns, precision, design_precision, np.ones(r + 1), independent)  # type: ignore[arg-type]
        if data.associations.error_correlation is not None:
            statistics = OverlappingSamples.of(statistics, data.associations, units.response_spread)
        outcome_squares = rows[:, -1] @ rows[:, -1]
        variants: Any = np.array(float(count))
        narrowing: Any = np.append(1 / (1 + _LEAST_SCORE**2 / outcome_squares), np.full(r, count))
        return cls(statistics, standardised_covariance(np.diag(noise / count), units), variants, narrowing)

    @property
    def samples(self) -> SeparateSamples:
        """The sufficient statistics, without overdispersion."""
        assert isinstance(self.sufficient_statistics, SeparateSamples)
        return self.sufficient_statistics

    @property
    def independent(self) -> Variants | None:
        """The estimates as vectors, if the variants are many and independent."""
        return self.samples.variants

    def padded(self, extra: int) -> Self:
        padded = super().padded(extra)
        return dataclasses.replace(padded, sufficient_statistics=padded.samples.padded(extra))

    def check(self, prior: Prior, layout: Layout, families: tuple[Family, ...], absorbs: bool) -> None:
        for option, used in (("g_prior", prior.g_prior is not None), ("exogeneity", prior.allows_exogeneity)):
            if used:
                raise InputError(
                    f"{option} is not supported with summary statistics: it needs the covariance of individuals' "
                    "errors, of which they say nothing. Leave it out."
                )

    def adapt(self, slab: Slab, space: ModelSpace, prior: Prior) -> tuple[Slab, ModelSpace]:
        xp = namespace((slab, self))
        narrowing = self.narrowing if prior.standardize else xp.ones_like(self.narrowing)
        slab = dataclasses.replace(slab, ridge=slab.ridge * narrowing[:, None], g=slab.g / narrowing)
        slab = with_outcome_noise(slab, self.covariance.outcome_precision[0] ** -0.5)
        if slab.instruments is not None and self.independent is not None:
            slab = dataclasses.replace(slab, instruments=dataclasses.replace(slab.instruments, are_orthogonal=True))
        return slab, dataclasses.replace(space, most_jumps=_ALWAYS_JUMP / self.variants)

    def start(self, work: Work, context: Context) -> Work:
        return self.with_covariance(work)._replace(layer_state=jnp.ones_like(self.variants))

    def apply(self, work: Work, stored: Any, context: Context) -> Work:
        return self.with_covariance(work)._replace(layer_state=stored)

    def update(self, key: PRNGKeyArray, work: Work, context: Context) -> Work:
        """Draw the overdispersion by Gibbs.

        Target: its prior on a grid, times the normal likelihood of the outcome's estimates given the coefficients.
        Proposal: an exact draw over the whole grid.
        Acceptance: 1.
        """
        dtype = work.parameters.coef.dtype
        grid = jnp.asarray(OVERDISPERSIONS, dtype)
        log_weights = _LOG_PRIOR.astype(dtype) + self._log_likelihood(work, grid, context)
        index = largest(log_weights + gumbel(draw(key, Uniform(len(grid)), dtype)))
        return work._replace(layer_state=take(grid, index))

    def reduce(self, work: Work, context: Context) -> SufficientStatistics:
        weights = jnp.append(1 / work.layer_state, jnp.ones(context.layout.endogenous, work.layer_state.dtype))
        return dataclasses.replace(self.sufficient_statistics, weights=weights)  # type: ignore[call-arg]

    def store(self, work: Work, context: Context) -> tuple[Parameters, Any]:
        return work.parameters, work.layer_state

    def log_likelihood(self, work: Work, context: Context) -> Float[Array, ""]:
        raise InputError(
            "log_density is not supported with summary statistics: the state's error_cov is then a function of the "
            "effects, so it has no density."
        )

    def record(self, stored: Any) -> dict[str, Array]:
        return {"overdispersion": stored}

    def monitored(self, draws: Draws) -> dict[str, np.ndarray]:
        return {"the overdispersion": draws["overdispersion"]}

    def _log_likelihood(self, work: Work, overdispersion: Float[Array, " grid"], context: Context) -> Array:
        """Compute the log likelihood of each overdispersion."""
        samples, coef = self.samples, work.parameters.coef
        if self.independent is None:  # it scales the rows of pseudo-data too, so they count
            residuals = samples.residuals(samples.columns.errors(coef), work.parameters.covariance.endogeneity)
            count, squares = self.variants + context.layout.endogenous, samples.outcome_squares(residuals)
        else:
            variants = samples.variants_given(coef)
            count, squares = self.variants, variants.precision[0] @ variants.residuals(coef) ** 2
        return -(count * jnp.log(overdispersion) + squares / overdispersion) / 2


def has_many_independent_variants(layers: Iterable[Layer]) -> bool:
    """Tell whether a likelihood's layers are those of many independent variants."""
    return any(isinstance(layer, Summaries) and layer.independent is not None for layer in layers)
