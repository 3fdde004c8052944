"""Each exposure's prior given the others' associations, with the common parts integrated out.

Given the common parts of `moves/instrument_covariance.py`, an association has only its unique variance. With many
exposures that is small, so a variant that has left a first stage would seldom come back. Independent variants need no
such split: each one's associations are N(0, H), and so any one of them is normal given the others.

Target: the posterior of the first stages, the associations that they leave out, and the common parts.
Proposal: an exact draw of the excluded associations given the common parts. Then the scans of `moves.py`, in which
    those are integrated out and drawn afresh. Last, an exact draw of the common parts.
Acceptance: as the scans state it, and 1 for the draws.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ivbma_jax.equations.parameters import InstrumentCorrelation, Parameters
from ivbma_jax.numerics.linalg import diagonal, inverse
from ivbma_jax.numerics.xla.indexing import put, take
from ivbma_jax.prior.slab import Slab
from ivbma_jax.sampler.moves.instrument_covariance import draw_common_parts, draw_given_common_parts

Vector = Float[Array, " variants"]
ByExposure = Float[Array, "exposures variants"]


class CompleteAssociations(NamedTuple):
    """Every variant's association with every exposure, whether or not the first stage includes it.

    Attributes:
        standardised: the associations over their prior sds.
        inverse_sd: what a coefficient is multiplied by for that. It is zero for padding.
        correlation: the prior correlation between exposures, and `precision` its inverse.
    """

    standardised: ByExposure
    inverse_sd: ByExposure
    correlation: Float[Array, "exposures exposures"]
    precision: Float[Array, "exposures exposures"]

    @classmethod
    def impute(cls, normal: ByExposure, parameters: Parameters, slab: Slab) -> "CompleteAssociations":
        """Take the included associations from the parameters, and draw the others given the common parts."""
        correlation, r = parameters.instrument_correlation, len(normal)
        assert correlation is not None and slab.instruments is not None and slab.instruments.root is not None
        inverse_sd = jnp.outer(lax.rsqrt(slab.g * parameters.g_factor)[1:], diagonal(slab.instruments.root)[r:])
        imputed = draw_given_common_parts(normal, correlation)
        standardised = jnp.where(parameters.included[1:, r:], parameters.coef[1:, r:] * inverse_sd, imputed)
        return cls(standardised, inverse_sd, correlation.matrix, inverse(correlation.matrix))

    def prior(self, exposure: Int[Array, ""]) -> tuple[Vector, Vector]:
        """Return the prior precision and linear term of one exposure's coefficients, given the other exposures'."""
        mean, precision = self._conditional(exposure)
        inverse_sd = take(self.inverse_sd, exposure)
        return precision * inverse_sd**2, precision * inverse_sd * mean

    def with_exposure(
        self, exposure: Int[Array, ""], coef: Vector, included: Bool[Array, " variants"], normal: Vector
    ) -> "CompleteAssociations":
        """Put in one exposure's new coefficients, and draw its excluded associations from their prior."""
        mean, precision = self._conditional(exposure)
        values = jnp.where(included, coef * take(self.inverse_sd, exposure), mean + normal * lax.rsqrt(precision))
        return self._replace(standardised=put(self.standardised, exposure, values))

    def with_common_parts(self, normal: ByExposure) -> InstrumentCorrelation:
        """Draw the common parts, which the other moves condition on."""
        common = draw_common_parts(normal, self.standardised, self.correlation)
        return InstrumentCorrelation(self.correlation, jnp.where(self.inverse_sd != 0, common, 0))

    def _conditional(self, exposure: Int[Array, ""]) -> tuple[Vector, Float[Array, ""]]:
        """Return the mean and the precision of one exposure's standardised associations, given the others'."""
        row = take(self.precision, exposure)
        precision = take(row, exposure)
        return -put(row, exposure, 0 * precision) @ self.standardised / precision, precision
