"""The cross-products from which the jump's proposals take their least squares estimates."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ivbma_jax.equations.parameters import Parameters
from ivbma_jax.numerics.linalg import diagonal
from ivbma_jax.numerics.xla.assembly import bordered
from ivbma_jax.sampler.moves.rules import Masks
from ivbma_jax.sampler.problem import Problem
from ivbma_jax.sampler.table.table import Table


class Products(NamedTuple):
    """The cross-products of [exogenous columns, X, the first stages' responses, y], at the precision of the first ν.

    The first stages' responses differ from X where they are latent. The last 2r + m columns are called the tail.
    Nothing here depends on what a jump changes, so a proposal and its reverse see the same numbers.
    """

    matrix: Float[Array, "size size"]
    endogenous: int

    @classmethod
    def of(cls, parameters: Parameters, problem: Problem) -> "Products":
        """Compute them from a step's sufficient statistics."""
        statistics, covariance = problem.statistics, parameters.covariance
        m, r = covariance.endogeneity.shape
        design, responses = statistics.columns.design, statistics.columns.responses.T
        outcomes = statistics.residuals(responses, jnp.zeros_like(covariance.endogeneity))[:m]
        tail = jnp.vstack([design[:, :r].T, responses[m:], outcomes])
        weighted = statistics.weigh_as_outcome(tail, covariance, 0)
        gram = statistics.gram(covariance.loadings()[:1], [slice(r, None)], covariance)
        cross = (weighted @ design)[:, r:]
        return cls(bordered(gram, cross, weighted @ tail.T), r)

    def unswept(self, problem: Problem) -> Table:
        """Store the matrix for sweeping, with a tiny ridge in case the columns are dependent."""
        squares = diagonal(self.matrix) * (1 + float(np.finfo(self.matrix.dtype).eps) ** 0.6)
        return problem.schedule.store(self.matrix, jnp.where(squares > 0, squares, 1))

    def residual_tails(self, included: Masks, problem: Problem) -> Float[Array, "2 outcomes tail tail"]:
        """Compute the tail's residual cross-products given each outcome's controls, and given the instruments too."""
        r, m, schedule = self.endogenous, problem.model.layout.outcomes, problem.schedule
        controls = problem.model.space.regressors(included)[:, r:]
        regressors = jnp.vstack([controls, controls | included[m:, r:].any(0)[None]])
        tails = schedule.each(
            lambda mask: schedule.eliminate(self.unswept(problem), mask).corner(2 * r + m), regressors
        )
        return tails.reshape(2, m, *tails.shape[1:])
