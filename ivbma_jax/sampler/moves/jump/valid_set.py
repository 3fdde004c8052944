"""A proposal of the jump for which doubtful instruments are valid.

Instruments that agree on an effect form a mode, in which they are out of the outcome equation and the rest are in. So
the proposal trusts just enough instruments to identify the effects, chosen uniformly. It then makes each other one
invalid independently, at odds that reflect how far it disagrees with those.

The trusted set is an auxiliary variable. The reverse move draws its own, uniformly among the currently valid
instruments, so the ratio holds the number of ways to choose each set.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ivbma_jax.numerics.linalg import inverse
from ivbma_jax.numerics.special import gammaln
from ivbma_jax.numerics.xla.indexing import ranks
from ivbma_jax.sampler.moves.jump.block import Block
from ivbma_jax.sampler.moves.jump.products import Products
from ivbma_jax.sampler.moves.rules import Masks
from ivbma_jax.sampler.problem import Problem

Columns = Bool[Array, " columns"]


class _ReducedForm(NamedTuple):
    """Least squares on every column in use, which is the same whichever instruments are valid.

    Attributes:
        on_x: each column's coefficient for each endogenous variable, and `on_y` that for the outcome.
        precision: of each column's coefficient, for an error of unit variance.
        error_cov: of the residuals of the products' tail.
        outcome: picks the outcome from among all.
    """

    on_x: Float[Array, "columns endogenous"]
    on_y: Float[Array, " columns"]
    precision: Float[Array, " columns"]
    error_cov: Float[Array, "tail tail"]
    outcome: Float[Array, " outcomes"]

    @classmethod
    def of(cls, included: Masks, block: Block, products: Products, problem: Problem) -> "_ReducedForm":
        r, m = products.endogenous, block.outcomes
        tail, in_use = 2 * r + m, included[:, r:].any(0)
        swept = problem.schedule.visit(products.unswept(problem), lambda view: view.at(in_use))
        scale = swept.scale[:-tail]
        coef = swept.entries(slice(-tail), slice(-tail, None)) * jnp.outer(scale, 1 / swept.scale[-tail:])
        coef = jnp.pad(coef, ((r, 0), (0, 0)))
        precision = jnp.pad(1 / jnp.abs(swept.pivots[:-tail] * scale**2), (r, 0), constant_values=1)
        outcome = block.picks[0][:m].astype(coef.dtype)
        error_cov = swept.corner(tail) / jnp.maximum(problem.statistics.columns.count, 1)
        return cls(coef[:, :r], coef[:, -m:] @ outcome, precision, error_cov, outcome)

    def log_bayes_factors(self, trusted: Columns) -> Float[Array, " columns"]:
        """Approximate each column's log Bayes factor for a direct effect, if the trusted instruments are valid."""
        r = self.on_x.shape[1]
        weighted = jnp.where(trusted[:, None], self.on_x * self.precision[:, None], 0)
        effect_cov = inverse(weighted.T @ self.on_x + jnp.eye(r, dtype=weighted.dtype) / 100)
        effect = effect_cov @ (self.on_y @ weighted)
        structural = jnp.concatenate([-effect, jnp.zeros_like(effect), self.outcome])  # y - X β, from the tail
        error_variance = jnp.maximum(structural @ self.error_cov @ structural, 1)
        variance = error_variance * (1 / self.precision + ((self.on_x @ effect_cov) * self.on_x).sum(1))
        return ((self.on_y - self.on_x @ effect) ** 2 / variance - jnp.log1p(1 / variance)) / 2


def propose_valid_set(
    trust_uniforms: Float[Array, "2 columns"],
    validity_uniforms: Float[Array, " columns"],
    included: Masks,
    block: Block,
    products: Products,
    problem: Problem,
) -> tuple[Masks, Float[Array, ""]]:
    """Propose new instruments for the block's first outcome equation: return the masks and the log proposal ratio."""
    space, dtype = problem.model.space, products.matrix.dtype
    leaders, together = space.leads_term, space.term[:, None] == space.term[None]
    outcome, relevant = block.rows(included)[0], included[block.outcomes :].any(0)
    doubtful = space.doubtful & block.rows(space.choices.free)[0]
    is_regressor = (block.picks[0][: block.outcomes, None] & space.regressors(included)).any(0)
    in_question, surely_valid = relevant & doubtful, relevant & ~doubtful & ~is_regressor
    needed = jnp.maximum(products.endogenous - (surely_valid & leaders).sum(), 0)
    reduced_form = _ReducedForm.of(included, block, products, problem)

    def choose_trusted(uniform: Float[Array, " columns"], among: Columns) -> Columns:
        return (among & leaders & (ranks(uniform, among & leaders) < needed))[space.term]

    def log_ways_to_choose(among: Columns) -> Float[Array, ""]:
        count = (among & leaders).sum()
        return gammaln((count + 1).astype(dtype)) - gammaln((count - needed + 1).astype(dtype))

    def log_odds_of_invalid(trusted: Columns) -> Float[Array, " columns"]:
        by_column = reduced_form.log_bayes_factors(trusted | surely_valid)
        by_term = jnp.where(together & in_question[None], by_column[None], 0).sum(1)
        return by_term + block.rows(space.choices.log_odds)[0]

    def log_probability(invalid: Columns, trusted: Columns, log_odds: Array) -> Float[Array, ""]:
        each = jax.nn.log_sigmoid(jnp.where(invalid, log_odds, -log_odds))
        return jnp.where(in_question & leaders & ~trusted, each, 0).sum()

    now_valid = in_question & ~outcome
    trusted = choose_trusted(trust_uniforms[0], in_question)
    trusted_in_reverse = choose_trusted(trust_uniforms[1], now_valid)
    log_odds, reverse_log_odds = jax.vmap(log_odds_of_invalid)(jnp.stack([trusted, trusted_in_reverse]))
    is_invalid = ~trusted & (validity_uniforms < jax.nn.sigmoid(log_odds))[space.term]
    proposed = jnp.where(in_question, is_invalid, outcome)

    log_ratio = log_probability(outcome, trusted_in_reverse, reverse_log_odds)
    log_ratio -= log_probability(proposed, trusted, log_odds)
    log_ratio += log_ways_to_choose(now_valid) - log_ways_to_choose(in_question & ~proposed)
    is_reversible = (now_valid & leaders).sum() >= needed
    return jnp.where(block.picks[0][:, None], proposed[None], included), jnp.where(is_reversible, log_ratio, -jnp.inf)
