"""The outcome equations and a few first stages as one regression, which they are given Σ."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Shaped

from ivbma_jax.equations.parameters import Parameters
from ivbma_jax.model.build import NEARLY_COLLINEAR
from ivbma_jax.numerics.variates import gumbel
from ivbma_jax.numerics.xla.indexing import positions, ranks, select_rows
from ivbma_jax.sampler.problem import Problem
from ivbma_jax.sampler.table.table import Regression


class Block(NamedTuple):
    """Some equations' coefficients side by side, the outcomes' first.

    Attributes:
        picks: for each equation of the block, which of the model's it is.
        terms: its columns.
        outcomes: how many places are outcomes', and so the place of the first of the first stages.
    """

    picks: Bool[Array, "block equations"]
    terms: tuple[slice, ...]
    outcomes: int

    @classmethod
    def choose(cls, uniform: Float[Array, " equations"], problem: Problem) -> "Block":
        """Take the outcomes in a random order, and first stages at random, preferring those with collinear errors."""
        model, layout = problem.model, problem.model.layout
        m, r = layout.outcomes, layout.endogenous
        terms = (slice(0, len(layout.outcome_terms)),) * m + (slice(r, len(layout.columns)),) * model.block
        if m == r == 1:
            return cls(jnp.eye(2, dtype=bool), terms, m)
        keys = jnp.log(jnp.minimum(model.units.inflation, NEARLY_COLLINEAR)) + gumbel(uniform[m:])
        order = ranks(uniform[:m], jnp.ones(m, bool)) if m > 1 else 0
        places = jnp.append(order, m + ranks(keys, jnp.ones(r, bool)))
        return cls(positions(len(terms))[:, None] == places[None], terms, m)

    @property
    def equations(self) -> Bool[Array, " equations"]:
        """A mask of the model's equations that are in the block."""
        return self.picks.any(0)

    def offset(self, place: int) -> int:
        """Return where the exogenous columns of the block's equation in this place begin."""
        start = sum(terms.stop - terms.start for terms in self.terms[:place])
        endogenous_columns = self.terms[-1].start - self.terms[place].start  # none in a first stage
        return start + endogenous_columns

    def rows(self, whole: Shaped[Array, "equations ..."]) -> Shaped[Array, "block ..."]:
        """Pick the block's rows from an array that has one for every equation."""
        return select_rows(self.picks, whole)

    def side_by_side(self, rows: Shaped[Array, "block columns"]) -> Shaped[Array, " terms"]:
        """Join the block's rows into one vector, each cut to its equation's candidates."""
        return jnp.concatenate([row[terms] for row, terms in zip(rows, self.terms, strict=True)])

    def pack(self, whole: Shaped[Array, "equations columns"]) -> Shaped[Array, " terms"]:
        """Gather the block's entries of an array over all equations and columns into one vector."""
        return self.side_by_side(self.rows(whole))

    def unpack(
        self, packed: Shaped[Array, " terms"], whole: Shaped[Array, "equations columns"]
    ) -> Shaped[Array, "equations columns"]:
        """Undo `pack`: return `whole` with the block's equations replaced."""
        parts = jnp.split(packed, np.cumsum([terms.stop - terms.start for terms in self.terms])[:-1])
        for pick, part, terms in zip(self.picks, parts, self.terms, strict=True):
            whole = jnp.where(pick[:, None], jnp.pad(part, (terms.start, whole.shape[1] - terms.stop))[None], whole)
        return whole

    def regression(self, parameters: Parameters, problem: Problem) -> Regression:
        """Set up the regression for the block's coefficients less those of `parameters`, given Σ and the rest."""
        statistics, prior, covariance = problem.statistics, problem.coefficient_prior(parameters), parameters.covariance
        loadings = self.rows(covariance.loadings())
        residuals = statistics.residuals(statistics.columns.errors(parameters.coef), covariance.endogeneity)
        gradient = statistics.weigh(loadings, residuals, covariance) @ statistics.columns.design
        return Regression(
            precision=statistics.gram(loadings, self.terms, covariance),
            linear=self.side_by_side(gradient + self.rows(prior.score(parameters.coef))),
            ridge=self.pack(prior.slab.ridge),
            slab=prior.of_block(self.picks, self.terms),
            least_pivot=prior.slab.least_pivot,
            prior_linear=None if prior.linear is None else self.pack(prior.linear),
        )
