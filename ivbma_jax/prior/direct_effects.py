"""The prior of doubtful instruments' direct effects, where their mean, their scale and their share are learnt.

Turn each instrument so that its least-squares coefficient in the first stage is positive, and measure its direct effect
in standard errors. Then, for each outcome:

    an instrument has a direct effect with probability π,   π ~ Beta(1, b), with the prior's `inclusion` as its mean;
    a direct effect is N(μ, s²),                            log s uniform from half a standard error to the slab's sd;
    μ = 0 with probability ½,                               and otherwise μ ~ N(0, 4 s²).

With r endogenous variables, each first stage turns the instruments in its own way and adds a mean of variance 4 s² / r.
"""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ivbma_jax.equations.parameters import DirectEffects

MEAN_VARIANCE = 4.0  # of a mean that is not zero, as a multiple of s²


class DirectEffectSlab(eqx.Module):
    """The fixed numbers of that prior, in standardised units.

    Attributes:
        columns: the instruments that have it.
        signs: of their least-squares coefficients in each first stage, and zero elsewhere.
        lengths: their root sums of squares, net of the controls that are always in, and zero elsewhere.
        noise: each outcome's error sd. Over an instrument's length, it is that instrument's standard error.
        least: the lower end of the scale's range, in standard errors.
        most: its upper end, for each outcome.
    """

    columns: Bool[Array, " columns"]
    signs: Float[Array, "endogenous columns"]
    lengths: Float[Array, " columns"]
    noise: Float[Array, " outcomes"]
    least: Float[Array, ""]
    most: Float[Array, " outcomes"]

    @property
    def inverse_errors(self) -> Float[Array, "outcomes columns"]:
        """The inverse of each direct effect's standard error."""
        return self.lengths[None] / self.noise[:, None]

    @property
    def least_precision(self) -> Float[Array, "outcomes columns"]:
        """Each direct effect's prior precision at the largest scale."""
        return (self.inverse_errors / self.most[:, None]) ** 2

    def normal(self, learnt: DirectEffects | None) -> tuple[Float[Array, "outcomes columns"], Array]:
        """Return each direct effect's prior precision, and that times its prior mean. None is the widest, at zero."""
        if learnt is None:
            return self.least_precision, jnp.zeros_like(self.least_precision)
        ratios = self.inverse_errors / learnt.scale[:, None]
        means = (learnt.mean[:, :, None] * self.signs[None]).sum(1)
        return ratios**2, ratios * means / learnt.scale[:, None]

    def log_prior(self, learnt: DirectEffects) -> Float[Array, ""]:
        """Compute the log density of the scales and of the means. A mean that is zero has its probability."""
        is_within = (self.least <= learnt.scale) & (learnt.scale <= self.most)
        of_scale = jnp.where(is_within, -jnp.log(learnt.scale * jnp.log(self.most / self.least)), -jnp.inf)
        return (of_scale + math.log(0.5) + log_mean_density(learnt.mean, learnt.scale)).sum()


def mean_sd(scale: Float[Array, "*outcomes"], endogenous: int) -> Float[Array, "*outcomes"]:
    """Return the prior sd of each first stage's part of a mean that is not zero."""
    return scale * math.sqrt(MEAN_VARIANCE / endogenous)


def log_mean_density(mean: Float[Array, "*outcomes endogenous"], scale: Float[Array, "*outcomes"]) -> Array:
    """Compute the normal log density of a mean, or 0 if the mean is zero."""
    r = mean.shape[-1]
    sd = mean_sd(scale, r)
    log_density = -(mean**2).sum(-1) / (2 * sd**2) - r * jnp.log(sd * math.sqrt(2 * math.pi))
    return jnp.where((mean != 0).any(-1), log_density, 0)
