"""Where a model wants φ: near its two-stage least squares estimate, by the control function."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from ..model.covariance import Covariance, Endogeneity
from ..model.linalg import diagonal, dot, inverse, whitener
from ..model.parameters import Parameters
from .problem import Problem
from .rules import Masks
from .swept import Swept

_WIDENING = 1.2  # of the standard error
_FACTOR = 4.0  # in φ's prior variance, to stand in for its heavy tails


class Guide(NamedTuple):
    """Each outcome's φ is its `mean` + z @ its `root`, for z that vary between the outcomes as ν does."""

    mean: Endogeneity
    root: Float[Array, "outcomes endogenous endogenous"]

    def at(self, standard: Endogeneity, covariance: Covariance) -> Endogeneity:
        """φ, from variates of about unit variance."""
        return self.mean + jax.vmap(dot)(dot(_spread(covariance), standard), self.root)

    def standardised(self, covariance: Covariance) -> Endogeneity:
        """The inverse of `at`, at this covariance's own φ."""
        gaps = covariance.endogeneity - self.mean
        return _solve(_spread(covariance).T, jax.vmap(_solve)(self.root, gaps))

    @property
    def log_volume(self) -> Float[Array, ""]:
        """The log Jacobian of `at`, but for the part that all models share."""
        return jnp.log(jax.vmap(diagonal)(self.root)).sum()

    def log_jacobian(self, covariance: Covariance) -> Float[Array, ""]:
        """The whole log Jacobian of `at`."""
        return self.log_volume + self.mean.shape[1] * jnp.log(diagonal(_spread(covariance))).sum()


class Products(NamedTuple):
    """The cross-products of [exogenous columns, X, the first stages' responses, y], at the precision of the first ν.

    The first stages' responses differ from X where they are latent.
    """

    matrix: Float[Array, "size size"]
    endogenous: int

    @classmethod
    def of(cls, parameters: Parameters, problem: Problem) -> "Products":
        evidence, covariance, (m, r) = problem.evidence, parameters.covariance, parameters.covariance.endogeneity.shape
        design, responses = evidence.columns.design, evidence.columns.responses.T
        outcomes = evidence.residuals(responses, jnp.zeros_like(covariance.endogeneity))[:m]
        vectors = jnp.vstack([design[:, :r].T, responses[m:], outcomes])
        weighed = evidence.weigh_as_outcome(vectors, covariance, 0)
        gram, cross = evidence.gram(covariance.loadings()[:1], [slice(r, None)], covariance), (weighed @ design)[:, r:]
        return cls(jnp.block([[gram, cross.T], [cross, weighed @ vectors.T]]), r)

    def stored(self, problem: Problem) -> Swept:
        """With a tiny ridge, in case the columns are dependent."""
        squares = diagonal(self.matrix) * (1 + float(np.finfo(self.matrix.dtype).eps) ** 0.6)
        return problem.schedule.store(self.matrix, jnp.where(squares > 0, squares, 1))

    def left_by(self, included: Masks, problem: Problem) -> Float[Array, "2 outcomes tail tail"]:
        """What is left of the last columns: given each outcome's controls, and given those and the instruments."""
        r, m, schedule = self.endogenous, problem.model.layout.outcomes, problem.schedule
        columns = jnp.vstack([included[:m, r:], included[:m, r:] | included[m:, r:].any(0)[None]])
        left = schedule.each(
            lambda columns: schedule.eliminate(self.stored(problem), columns).corner(2 * r + m), columns
        )
        return left.reshape(2, m, *left.shape[1:])


def guide(products: Products, included: Masks, parameters: Parameters, problem: Problem) -> Guide:
    """Regress each y on X and on the first stages' residuals. Of `parameters`, only what a jump keeps is read."""
    covariance, slab, prior = parameters.covariance, problem.model.slab, problem.endogeneity_prior(parameters)
    m, r = covariance.endogeneity.shape
    effects = slab.ridge[:m, :r]
    if slab.gram is not None:
        effects += jnp.outer(problem.coefficient_prior(parameters).strength[:m], diagonal(slab.gram)[:r] / 100)
    shrinkage = prior.normal(jnp.full(len(prior.moves), _FACTOR, effects.dtype), covariance.endogeneity, 0)[0]
    tail = np.arange(2 * r + m)
    is_controlled = np.outer(tail < r, (tail < r) | (tail >= 2 * r))

    def regress(controlled: Array, residual: Array, own: Array, mask: Array, effects: Array, variance: Array) -> Guide:
        left, used = jnp.where(is_controlled, controlled, residual)[: 2 * r], jnp.append(mask, jnp.ones(r, bool))
        precision = left[:, : 2 * r] + block_diag(jnp.diag(effects * variance), shrinkage)
        root = whitener(jnp.where(jnp.outer(used, used), precision, jnp.eye(2 * r, dtype=left.dtype)))
        mean = dot(root, jnp.where(used, dot(left[:, 2 * r :], own), 0), root[:, r:])
        # Its standard errors take ν for the error, where they should take ε.
        squares = dot(mean, residual[r : 2 * r, r : 2 * r], mean) / variance
        return Guide(mean, root[r:, r:] * (_WIDENING * jnp.sqrt(1 + squares / problem.evidence.columns.count.clip(1))))

    controlled, residual = products.left_by(included, problem)
    each = jnp.eye(m, dtype=effects.dtype), included[:m, :r], effects, (_spread(covariance) ** 2).sum(1)
    return jax.vmap(regress)(controlled, residual, *each)


def _spread(covariance: Covariance) -> Float[Array, "outcomes outcomes"]:
    """A root of ξ, in the units of `Products`."""
    precision = covariance.outcome_precision
    return jnp.ones_like(precision) if len(precision) == 1 else whitener(precision / precision[0, 0]).T


def _solve(root: Float[Array, "size size"], values: Float[Array, "size ..."]) -> Float[Array, "size ..."]:
    """The z for which rootᵀ z = values."""
    return dot(root, inverse(dot(root.T, root)), values)
