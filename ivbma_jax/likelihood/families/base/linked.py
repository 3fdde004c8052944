"""What the families share in which the observed value is random given the latent one.

The latent value's conditional distribution is then nearly normal. Its Laplace approximation gives the sampler
a proposal, and prediction its nodes.
"""

from abc import abstractmethod
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import PRNGKeyArray

from ivbma_jax.likelihood.families.base.family import Family
from ivbma_jax.likelihood.families.base.prediction import Values
from ivbma_jax.likelihood.families.base.sampling import Column, ConditionalNormal, FamilyParameters
from ivbma_jax.numerics import special
from ivbma_jax.numerics.arrays import namespace
from ivbma_jax.numerics.location_scale import LocationScale, Nodes
from ivbma_jax.numerics.variates import Uniform, draw, overrelax
from ivbma_jax.numerics.xla.barriers import as_float32, fusion_barrier

_NEWTON_STEPS, _LONGEST_STEP = 3, 1.5
_MOST_STEPS, _NEAR = 100, 0.25  # in NumPy, where the last step's squared length in sds must be below this
_LOGISTIC_SCALE = 0.58  # at which a logistic is closest to a standard normal
_NODE_LIMIT = 3.2  # the nodes are sinh(u) approximate sds from the mode, for u up to this


class Linked(Family):
    """A family whose observed value is random given the latent one, through a link function.

    `start`, `log_probability` and `score` take NumPy's arrays as well as JAX's. If the family has a parameter, that is
    a precision, and `sampler/latent/noncentred.py` updates it.
    """

    has_link = True

    @abstractmethod
    def score(self, start: Any, gap: Any, parameters: FamilyParameters) -> tuple[Any, Any]:
        """Approximate the slope of `log_probability` and its information, at the latent value `start + gap`.

        `start` is what the method of that name makes of the observed value.
        """

    def impute(
        self,
        key: PRNGKeyArray,
        observed: Column,
        latent: Column,
        mean: Column,
        sd: Column,
        parameters: FamilyParameters,
    ) -> Column:
        """Update each row's latent value by an overrelaxed Metropolis step.

        Target: N(mean, sd²) times the probability of the observed value.
        Proposal: take a logistic distribution q about the Laplace approximation, whose tails are heavier than the
            target's. A value at its quantile u moves to quantile 1 - u, with a symmetric jitter.
        Acceptance: the ratio of target / q at the new value to the same at the old. q is proportional to u (1 - u).
        """
        jitter, threshold = draw(key, (Uniform(len(observed)), Uniform(len(observed))), jnp.float32)
        mode, width = self.laplace(observed, mean, sd, parameters)
        distance = as_float32((latent - mode) / (_LOGISTIC_SCALE * width))
        odds = jnp.exp(-jnp.abs(distance))
        old_quantile = jnp.where(distance > 0, 1, odds) / (1 + odds)
        quantile = fusion_barrier(overrelax(jitter, old_quantile))
        logit = jnp.log(quantile / (1 - quantile))
        proposed = fusion_barrier(mode + _LOGISTIC_SCALE * width * logit.astype(mode.dtype))

        log_ratio = self.log_target(observed, proposed, mean, sd, parameters)
        log_ratio -= self.log_target(observed, latent, mean, sd, parameters)
        # The log of the uniform times q(new) / q(old), where q(old) = odds / (1 + odds)².
        least = jnp.log(threshold * quantile * (1 - quantile) * (1 + odds) ** 2) + jnp.abs(distance)
        accepted = log_ratio > fusion_barrier(least).astype(log_ratio.dtype)
        return fusion_barrier(jnp.where(accepted, proposed, latent))

    def moments(
        self, observed: Column, normal: ConditionalNormal, parameters: FamilyParameters
    ) -> tuple[Column, Column]:
        mode, width = self.laplace(observed, *normal, parameters)
        return mode, width**2

    def log_target(
        self, observed: Column, latent: Column, mean: Column, sd: Column, parameters: FamilyParameters
    ) -> Column:
        """Return each latent value's log conditional density, up to a constant."""
        return self.log_probability(observed, latent, parameters) - ((latent - mean) / sd) ** 2 / 2

    def laplace(self, observed: Any, mean: Any, sd: Any, parameters: FamilyParameters) -> tuple[Any, Any]:
        """Find the mode and the sd of each latent value's Laplace approximation, by a few Newton steps.

        They do not depend on the current latent values, and need few digits. In NumPy the steps go on until every row
        is near its mode, since a quadrature has no Metropolis step to correct it.
        """
        xp, start = namespace(mean), self.start(observed, parameters)
        rough: Any = np.asarray if xp is np else as_float32
        rough_start, centre, precision = rough(start), rough(mean - start), rough(sd**-2)
        parameters = None if parameters is None else rough(parameters)
        gap = precision * centre / (precision + self.score(rough_start, xp.zeros_like(rough_start), parameters)[1])
        for count in range(1, 1 + (_MOST_STEPS if xp is np else _NEWTON_STEPS)):
            slope, information = self.score(rough_start, gap, parameters)
            step = (slope - precision * (gap - centre)) / (precision + information)
            gap = rough(gap + xp.clip(step, -_LONGEST_STEP, _LONGEST_STEP))
            if xp is np and count >= _NEWTON_STEPS and not (step**2 * (precision + information) > _NEAR).any():
                break
        return start + gap.astype(start.dtype), rough(1 / xp.sqrt(precision + information)).astype(start.dtype)

    def nodes(
        self, observed: Values, distribution: LocationScale, parameters: FamilyParameters, count: int
    ) -> tuple[Nodes, Nodes]:
        sd = distribution.scale
        if distribution.df is not None:  # under a t, an outlying value widens its latent value's distribution
            surprise = distribution.standard(self.start(observed, parameters))  # type: ignore[arg-type]
            sd = sd * np.sqrt((distribution.df + surprise**2) / (distribution.df + 1))
        mode, width = self.laplace(observed, distribution.location, sd, parameters)
        grid, spacing = np.linspace(-_NODE_LIMIT, _NODE_LIMIT, count, retstep=True)
        latent = mode + width * np.sinh(grid)[:, None, None, None]
        log_weights = np.log(spacing * np.cosh(grid)[:, None, None, None] * width) + distribution.log_density(latent)
        return log_weights + self.log_probability(observed, latent, parameters), latent  # type: ignore[arg-type, return-value]


def gammaln(x: Any) -> Any:
    """Compute log Γ(x), for NumPy's arrays or for JAX's."""
    return scipy.special.gammaln(x) if namespace(x) is np else special.gammaln(x)
