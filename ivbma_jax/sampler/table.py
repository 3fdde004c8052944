"""The sweep table, from which every conditional Bayes factor of one equation is read.

For a Gaussian regression with posterior precision A and linear term b, sweeping A on the included
columns leaves each column's precision given the others on the diagonal, and its share of b on the
border. Those give the Bayes factor for flipping any one column, and a flip is one more sweep.

Only the diagonal, the border and the row of the next pivot are ever read. So the swept matrix is never
formed: it is A less the rank-one updates so far, and a sweep costs O(p × sweeps so far), not O(p²).
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..model.linalg import collinear_below, diagonal, first, positions, put, take
from .noise import quick_log

# A table sweeps each column in at most once, flips it at most once more, and then makes a few swaps.
_SPARE_SWEEPS = 8
_BLOCK = 4  # updates that a CPU applies in one pass over a row


class Regression(NamedTuple):
    """An equation's coefficients given the rest: log density -θᵀ(precision + prior)θ/2 + linearᵀθ.

    The prior precision is diag(ridge), plus `slab` if there is one. A ridge of zero is a flat prior.
    """

    precision: Float[Array, "terms terms"]
    linear: Float[Array, " terms"]
    ridge: Float[Array, " terms"]
    slab: Float[Array, "terms terms"] | None = None


class Swept(eqx.Module):
    """A positive definite matrix, scaled to a unit diagonal and swept on some of its columns.

    Attributes:
        matrix: the original; its diagonal is not read.
        pivots: the swept diagonal. It is negative at the swept columns.
        updates: row i is the vector c of the i-th update, which subtracted c cᵀ × `strengths[i]`.
        strengths: zero from `count` on.
    """

    matrix: Float[Array, "terms terms"]
    scale: Float[Array, " terms"]
    pivots: Float[Array, " terms"]
    updates: Float[Array, "capacity terms"]
    strengths: Float[Array, " capacity"]
    count: Int[Array, ""]

    @classmethod
    def start(cls, matrix: Float[Array, "terms terms"], squares: Float[Array, " terms"]) -> "Swept":
        capacity = (2 * len(squares) + _SPARE_SWEEPS) // _BLOCK * _BLOCK
        updates = jnp.zeros((capacity, len(squares)), squares.dtype)
        return cls(matrix, lax.rsqrt(squares), jnp.ones_like(squares), updates, updates[:, 0], jnp.int32(0))

    def row(self, column: Int[Array, ""]) -> Float[Array, " terms"]:
        """One row of the swept matrix, apart from its diagonal entry."""
        original = take(self.matrix, column) * self.scale * take(self.scale, column)

        def block_by_block() -> Array:
            def subtract(block: Array, row: Array) -> Array:
                updates = take(self.updates.reshape(-1, _BLOCK, len(row)), block)
                strengths = take(self.strengths.reshape(-1, _BLOCK), block)
                shares = take(updates.T, column) * strengths
                return row - sum(updates[index] * shares[index] for index in range(_BLOCK))

            return lax.fori_loop(jnp.int32(0), (self.count + _BLOCK - 1) // _BLOCK, subtract, original)

        def all_at_once() -> Array:
            return original - (take(self.updates.T, column) * self.strengths) @ self.updates

        # A CPU gains by skipping the unused capacity; an accelerator gains by launching one kernel.
        return lax.platform_dependent(cpu=block_by_block, default=all_at_once)

    def entries(self, rows: slice, columns: slice) -> Float[Array, " pairs"]:
        """The swept matrix at (rows[i], columns[i]), for two runs that do not overlap."""
        original = diagonal(self.matrix[rows, columns]) * self.scale[rows] * self.scale[columns]
        return original - self.strengths @ (self.updates[:, rows] * self.updates[:, columns])

    def sweep(self, column: Int[Array, ""]) -> tuple["Swept", Float[Array, " terms"]]:
        """Sweep a column in, or back out. Also returns the update's vector."""
        here = positions(len(self.pivots)) == column
        pivot = take(self.pivots, column)
        update = jnp.where(here, pivot - jnp.sign(pivot), self.row(column))
        strength = 1 / pivot
        updates = put(self.updates, self.count, update)
        update = take(updates, self.count)
        pivots = jnp.where(here, -strength, self.pivots - update * update * strength)
        return Swept(
            self.matrix,
            self.scale,
            pivots,
            updates,
            put(self.strengths, self.count, strength),
            self.count + 1,
        ), update

    def log_precisions(self) -> Float[Array, " terms"]:
        """Each column's log precision given the other swept ones, less that given none."""
        return jnp.sign(self.pivots) * quick_log(jnp.abs(self.pivots))


class Table(eqx.Module):
    """One equation at one model.

    Attributes:
        prior: the prior precision swept on the same columns, if it is not diagonal.
        baseline: the log ratio of prior to posterior precision for each column on its own.
        border: at an included column its posterior mean; elsewhere what is left of its linear term.
        noise: at the included columns a draw from their posterior, about its mean; elsewhere standard
            normal. A sweep maps one such vector to another, so the coefficients need no Cholesky factor.
    """

    posterior: Swept
    prior: Swept | None
    baseline: Float[Array, " terms"]
    included: Bool[Array, " terms"]
    border: Float[Array, " terms"]
    noise: Float[Array, " terms"]

    @classmethod
    def empty(cls, regression: Regression, normal: Float[Array, " terms"]) -> "Table":
        """The table of the model with no columns."""
        precision, linear, prior_squares, slab = regression
        if slab is not None:
            precision, prior_squares = precision + slab, prior_squares + diagonal(slab)
        squares = diagonal(regression.precision) + prior_squares
        prior_squares = jnp.where(prior_squares > 0, prior_squares, 1)  # flat columns never move
        posterior = Swept.start(precision, jnp.where(squares > 0, squares, 1))
        prior = None if slab is None else Swept.start(slab, prior_squares)
        baseline = jnp.log(prior_squares * posterior.scale**2)
        return cls(posterior, prior, baseline, jnp.zeros(len(linear), bool), linear * posterior.scale, normal)

    @jax.named_scope("move_to")
    def move_to(self, included: Bool[Array, " terms"]) -> "Table":
        """The table of another model."""

        def flip(carry: tuple[Table, Array]) -> tuple[Table, Array]:
            table = carry[0].flip(carry[1])
            return table, first(included != table.included)

        return lax.while_loop(lambda carry: carry[1] < len(included), flip, (self, first(included != self.included)))[0]

    def flip(self, column: Int[Array, ""]) -> "Table":
        """The table of the model with one column added or dropped."""
        here = positions(len(self.included)) == column
        pivot = take(self.posterior.pivots, column)
        posterior, update = self.posterior.sweep(column)
        sd = lax.rsqrt(jnp.abs(pivot))
        innovation = take(self.noise, column) * sd
        spill = jnp.where(self.included, update * (innovation * jnp.where(pivot > 0, 1, -sd)), 0)
        return Table(
            posterior=posterior,
            prior=None if self.prior is None else self.prior.sweep(column)[0],
            baseline=self.baseline,
            included=self.included ^ here,
            border=self.border - update * (take(self.border, column) / pivot),
            noise=jnp.where(here, innovation, self.noise - spill),
        )

    def log_bayes_factors(self) -> Float[Array, " terms"]:
        """For each column, the log marginal likelihood with it less that without it."""
        pivots = self.posterior.pivots
        twice = self.border**2 / jnp.abs(pivots) - self.posterior.log_precisions() + self.baseline
        independent = pivots > 0  # fails only by rounding
        if self.prior is not None:
            twice += self.prior.log_precisions()
            independent &= self.prior.pivots > collinear_below(pivots.dtype)
        return jnp.where(self.included | independent, twice / 2, -jnp.inf)

    def interactions(self, these: slice, those: slice) -> Float[Array, " pairs"]:
        """The log Bayes factor for flipping these[i] and those[i] together, less that of each alone.

        The prior must treat the two as independent.
        """
        pivots, cross = self.posterior.pivots, self.posterior.entries(these, those)
        pivot = pivots[those] - cross**2 / pivots[these]
        border = self.border[those] - cross * self.border[these] / pivots[these]
        return (border**2 / pivot - self.border[those] ** 2 / pivots[those] - quick_log(pivot / pivots[those])) / 2

    def keep_if(self, accepted: Bool[Array, ""], earlier: "Table") -> "Table":
        """This table, or else the one that it was flipped from. The stored updates serve either."""

        def choose(new: eqx.Module, old: eqx.Module, *names: str) -> dict[str, Any]:
            return {name: jnp.where(accepted, getattr(new, name), getattr(old, name)) for name in names}

        swept = {
            name: dataclasses.replace(new, **choose(new, getattr(earlier, name), "pivots", "strengths", "count"))
            for name in ("posterior", "prior")
            if (new := getattr(self, name)) is not None
        }
        return dataclasses.replace(self, **swept, **choose(self, earlier, "included", "border", "noise"))

    def draw(self) -> Float[Array, " terms"]:
        """The coefficients, drawn from their posterior under this model."""
        return jnp.where(self.included, (self.border + self.noise) * self.posterior.scale, 0)
