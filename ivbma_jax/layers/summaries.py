"""Summary statistics: each variant's association with the outcome and with each exposure, from separate samples.

The outcome's estimates have the error ν = ε + η β, which is the kernel's ε - η φ when φ = -β. So φ gets a flat prior,
and a row of pseudo-data for each exposure ties it there.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..data.dataset import Dataset
from ..errors import InputError
from ..model.columns import Units
from ..model.covariance import Covariance, EndogeneityPrior, ErrorPrior
from ..model.evidence import Errors, Evidence, Loadings, Outcome, Vectors
from ..model.family import Family
from ..model.layer import Context, DataLayer, Draws, Work
from ..model.layout import Layout
from ..model.linalg import is_known, largest, namespace, take, tiled
from ..model.parameters import Parameters
from ..model.prior import Prior
from ..model.slab import Slab
from ..model.space import ModelSpace
from ..model.state import State
from ..model.variates import Uniform, draw, gumbel
from .estimates import Estimates, refuse_rows, working_columns, working_covariance

# The overdispersion multiplies the variance of the outcome's estimates. With even odds it is 1, and otherwise its
# inverse is uniform between 0 and 1.
OVERDISPERSIONS = np.geomspace(1, 1e4, 256)
_LOG_PRIOR = np.log(np.append(1, 1 / OVERDISPERSIONS[1:] / (1 / OVERDISPERSIONS[1:]).sum()) / 2)
_TIE = 1e4  # the slack in φ = -β changes the log likelihood by about the inverse of this
_LEAST_SCORE = 10  # the outcome's slab spans this many standard errors, however near zero its few estimates fall
_ALWAYS_JUMP = 50  # with more variants than this, jumps between modes are made rarer, since they take most of the time


class _Separate(Evidence):
    """Each equation has a sample of its own, with its precision multiplied by one of `weights`."""

    precision: Float[Array, "equations rows rows"]
    design_precision: Float[Array, "equations columns columns"]
    weights: Float[Array, " equations"]

    def endogeneity_prior(self, covariance: Covariance, prior: ErrorPrior) -> EndogeneityPrior:
        return super().endogeneity_prior(covariance, prior)._replace(moves=jnp.zeros(1, bool))

    def weigh(self, loadings: Loadings, residuals: Errors, covariance: Covariance) -> Float[Array, "loadings rows"]:
        return (loadings * self.weights[None]) @ jnp.einsum("eij,ej->ei", self.precision, residuals)

    def weigh_as_outcome(self, vectors: Vectors, covariance: Covariance, outcome: Outcome) -> Vectors:
        return self.weights[0] * (vectors @ self.precision[0])

    def gram(self, loadings: Loadings, runs: Sequence[slice], covariance: Covariance) -> Float[Array, "terms terms"]:
        parts = zip(self.weights, loadings.T, self.design_precision, strict=True)
        return functools.reduce(
            jnp.add, (tiled(weight * jnp.outer(own, own), gram, runs) for weight, own, gram in parts)
        )


class Summaries(Estimates, DataLayer):
    """Its `own` is the overdispersion.

    Attributes:
        narrowing: multiplies the precision of each equation's slab. A true association with an exposure is then
            about as large as the estimates typically are. The usual slab would let any one variant explain them all,
            and with many that pulls the effects towards zero.
    """

    parameters: ClassVar = {"overdispersion": ()}
    variants: Float[Array, ""]
    narrowing: Float[Array, " equations"]

    @classmethod
    def of(cls, data: Dataset, units: Units, families: tuple[Family, ...], reads_rows: bool) -> Self | None:
        if data.associations is None:
            return None
        refuse_rows("fit_summary", data, families, reads_rows)
        rows, covariances = data.associations.rows(data.y, data.x), data.associations.covariances()
        (count, width), r = rows.shape, len(covariances) - 1
        noise = np.trace(covariances, axis1=1, axis2=2)
        ties = np.eye(r, width) * np.sqrt(_TIE * noise[1:, None])
        columns = working_columns(np.vstack([rows, ties]), _TIE * count, units)
        precision: Any = np.pad(np.linalg.inv(covariances), ((0, 0), (0, r), (0, r)))
        precision[0, count:, count:] = np.eye(r)
        precision *= units.response_spread[:, None, None] ** 2
        evidence = _Separate(columns, precision, columns.design.T @ precision @ columns.design, np.ones(r + 1))  # type: ignore[arg-type]
        narrowing = np.append(1 / (1 + _LEAST_SCORE**2 / (rows[:, -1] @ rows[:, -1])), np.full(r, count))
        return cls(evidence, working_covariance(np.diag(noise / count), units), np.array(float(count)), narrowing)  # type: ignore[arg-type]

    def check(self, prior: Prior, layout: Layout, families: tuple[Family, ...], absorbs: bool) -> None:
        tests_exogeneity = is_known(prior.exogeneity) and float(prior.exogeneity) > 0
        for option, used in (("g_prior", prior.g_prior is not None), ("exogeneity", tests_exogeneity)):
            if used:
                raise InputError(
                    f"{option} is not supported with summary statistics: it needs the covariance of individuals' "
                    "errors, of which they say nothing. Leave it out."
                )

    def adapt(self, slab: Slab, space: ModelSpace, prior: Prior) -> tuple[Slab, ModelSpace]:
        xp = namespace((slab, self))
        narrowing = self.narrowing if prior.standardize else xp.ones_like(self.narrowing)
        rate = xp.minimum(space.jump_rate, _ALWAYS_JUMP / self.variants)
        slab = dataclasses.replace(slab, ridge=slab.ridge * narrowing[:, None], g=slab.g / narrowing)
        return slab, dataclasses.replace(space, jump_rate=rate)

    def start(self, work: Work, context: Context) -> Work:
        return self.with_covariance(work)._replace(own=jnp.ones_like(self.variants))

    def apply(self, work: Work, state: State, context: Context) -> Work:
        return self.with_covariance(work)._replace(own=state.overdispersion)

    def update(self, key: PRNGKeyArray, work: Work, context: Context) -> Work:
        dtype = work.parameters.coef.dtype
        grid = jnp.asarray(OVERDISPERSIONS, dtype)
        log_weights = _LOG_PRIOR.astype(dtype) + self._log_likelihood(work, grid, context)
        return work._replace(own=take(grid, largest(log_weights + gumbel(draw(key, Uniform(len(grid)), dtype)))))

    def reduce(self, work: Work, context: Context) -> Evidence:
        weights = jnp.append(1 / work.own, jnp.ones(context.layout.endogenous, work.own.dtype))
        return dataclasses.replace(self.evidence, weights=weights)  # type: ignore[call-arg]

    def store(self, work: Work, context: Context) -> tuple[Parameters, dict[str, Any]]:
        return work.parameters, {"overdispersion": work.own}

    def log_likelihood(self, work: Work, context: Context) -> Float[Array, ""]:
        raise InputError(
            "log_density is not supported with summary statistics: the state's error_cov is then a function of the "
            "effects, so it has no density."
        )

    def record(self, state: State) -> dict[str, Array]:
        assert state.overdispersion is not None
        return {"overdispersion": state.overdispersion}

    def monitored(self, draws: Draws) -> dict[str, np.ndarray]:
        return {"the overdispersion": draws["overdispersion"]}

    def _log_likelihood(self, work: Work, overdispersion: Float[Array, " grid"], context: Context) -> Array:
        """The ties are scaled along with the outcome's estimates, and so count among them."""
        count = self.variants + context.layout.endogenous
        return -(count * jnp.log(overdispersion) + self.squares(work)[0] / overdispersion) / 2
