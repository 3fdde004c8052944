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

from ivbma_jax.likelihood.families.family import Family
from ivbma_jax.likelihood.families.prediction import Values
from ivbma_jax.likelihood.families.sampling import Column, ConditionalNormal, FamilyParameters
from ivbma_jax.numerics import special
from ivbma_jax.numerics.arrays import namespace
from ivbma_jax.numerics.location_scale import LocationScale, Nodes
from ivbma_jax.numerics.variates import Uniform, across, draw
from ivbma_jax.numerics.xla.barriers import as_float32, fusion_barrier

_NEWTON_STEPS, _LONGEST_STEP = 3, 1.5
_LOGISTIC_SCALE = 0.58  # at which a logistic is closest to a standard normal
_REACH = 3.2  # the nodes are sinh(u) approximate sds from the mode, for u up to this


class Linked(Family):
    """`start`, `log_probability` and `score` take NumPy's arrays as well as JAX's.

    If it has a parameter, that is a precision. `sampler/latent/noncentred.py` moves it.
    """

    has_link = True

    @abstractmethod
    def score(self, seen: Any, gap: Any, parameters: FamilyParameters) -> tuple[Any, Any]:
        """Roughly the slope of `log_probability` and its information, at `gap` above the `start`, which is `seen`."""

    def impute(
        self,
        key: PRNGKeyArray,
        observed: Column,
        latent: Column,
        mean: Column,
        sd: Column,
        parameters: FamilyParameters,
    ) -> Column:
        """A Metropolis step for each row, to the far side of a logistic, whose tails are heavier than the target's."""
        jitter, threshold = draw(key, (Uniform(len(observed)), Uniform(len(observed))), jnp.float32)
        mode, width = self.laplace(observed, mean, sd, parameters)
        distance = as_float32((latent - mode) / (_LOGISTIC_SCALE * width))
        odds = jnp.exp(-jnp.abs(distance))
        share = fusion_barrier(across(jitter, jnp.where(distance > 0, 1, odds) / (1 + odds)))
        proposed = fusion_barrier(mode + _LOGISTIC_SCALE * width * jnp.log(share / (1 - share)).astype(mode.dtype))
        gain = self.log_target(observed, proposed, mean, sd, parameters) - self.log_target(
            observed, latent, mean, sd, parameters
        )
        needed = jnp.log(threshold * share * (1 - share) * (1 + odds) ** 2) + jnp.abs(distance)
        return fusion_barrier(jnp.where(gain > fusion_barrier(needed).astype(gain.dtype), proposed, latent))

    def moments(
        self, observed: Column, normal: ConditionalNormal, parameters: FamilyParameters
    ) -> tuple[Column, Column]:
        mode, width = self.laplace(observed, *normal, parameters)
        return mode, width**2

    def log_target(
        self, observed: Column, latent: Column, mean: Column, sd: Column, parameters: FamilyParameters
    ) -> Column:
        return self.log_probability(observed, latent, parameters) - ((latent - mean) / sd) ** 2 / 2

    def laplace(self, observed: Any, mean: Any, sd: Any, parameters: FamilyParameters) -> tuple[Any, Any]:
        """The mode and the width. They do not depend on the current latent values, and need few digits."""
        xp, start = namespace(mean), self.start(observed, parameters)
        rough: Any = np.asarray if xp is np else as_float32
        seen, centre, precision = rough(start), rough(mean - start), rough(sd**-2)
        parameters = None if parameters is None else rough(parameters)
        gap = precision * centre / (precision + self.score(seen, xp.zeros_like(seen), parameters)[1])
        for _ in range(_NEWTON_STEPS):
            slope, information = self.score(seen, gap, parameters)
            step = (slope - precision * (gap - centre)) / (precision + information)
            gap = rough(gap + xp.clip(step, -_LONGEST_STEP, _LONGEST_STEP))
        return start + gap.astype(start.dtype), rough(1 / xp.sqrt(precision + information)).astype(start.dtype)

    def nodes(
        self, observed: Values, distribution: LocationScale, parameters: FamilyParameters, count: int
    ) -> tuple[Nodes, Nodes]:
        sd = distribution.scale
        if distribution.df is not None:  # a t lets a surprising value have its way
            surprise = distribution.standard(self.start(observed, parameters))  # type: ignore[arg-type]
            sd = sd * np.sqrt((distribution.df + surprise**2) / (distribution.df + 1))
        mode, width = self.laplace(observed, distribution.location, sd, parameters)
        grid, spacing = np.linspace(-_REACH, _REACH, count, retstep=True)
        latent = mode + width * np.sinh(grid)[:, None, None, None]
        log_weights = np.log(spacing * np.cosh(grid)[:, None, None, None] * width) + distribution.log_density(latent)
        return log_weights + self.log_probability(observed, latent, parameters), latent  # type: ignore[arg-type, return-value]


def gammaln(x: Any) -> Any:
    """For NumPy's arrays and for JAX's."""
    return scipy.special.gammaln(x) if namespace(x) is np else special.gammaln(x)
