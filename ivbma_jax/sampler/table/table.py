"""The sweep table, from which every conditional Bayes factor of one regression is read.

For a Gaussian regression with posterior precision A and linear term b, sweeping A on the included
columns leaves each column's precision given the others on the diagonal, and its share of b on the
right-hand side. Those give the Bayes factor for flipping any one column, and a flip is one more sweep.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ivbma_jax.numerics.linalg import diagonal
from ivbma_jax.numerics.variates import quick_log
from ivbma_jax.numerics.xla.indexing import positions, take
from ivbma_jax.sampler.table.swept import Active, Matrix, Swept, Vector

At = Callable[[Array], Array]  # reads a vector whole, or at one column


def everywhere(vector: Array) -> Array:
    """Read a vector whole: the `At` for all the columns."""
    return vector


class Regression(NamedTuple):
    """Some coefficients given the rest: log density -θᵀ(precision + prior)θ/2 + linearᵀθ.

    The prior precision is diag(ridge), plus `slab` if there is one. Where both are zero the prior is flat. A column
    cannot join the others if they leave it `least_pivot` or less of its prior precision. `prior_linear` is the part
    of `linear` that comes from a prior mean, which needs a `slab`.
    """

    precision: Matrix
    linear: Vector
    ridge: Vector
    slab: Matrix | None = None
    least_pivot: float = 0.0
    prior_linear: Vector | None = None


class Table(eqx.Module):
    """One regression at one model.

    Attributes:
        posterior: the posterior precision A, swept on the included columns.
        prior: the prior precision swept on the same columns, if it is not diagonal.
        baseline: the log ratio of prior to posterior precision for each column on its own.
        right_side: at an included column its posterior mean; elsewhere what is left of its linear term.
        noise: at the included columns a draw from their posterior, about its mean; elsewhere standard
            normal. A sweep maps one such vector to another, so the coefficients need no Cholesky factor.
        accumulated: while `accumulating`, the log Bayes factor of the flips so far.
        prior_right_side: the right-hand side of `prior`, if its mean is not zero.
    """

    posterior: Swept
    prior: Swept | None
    baseline: Vector
    included: Bool[Array, " terms"]
    right_side: Vector
    noise: Vector
    least_pivot: float = eqx.field(static=True)
    accumulated: Float[Array, ""] | None = None
    prior_right_side: Vector | None = None

    @classmethod
    def empty(cls, regression: Regression, normal: Vector, start: Callable[[Matrix, Vector], Swept]) -> "Table":
        """Build the table of the model with no columns. `start` stores a matrix with the given diagonal."""
        precision, slab = regression.precision, regression.slab
        prior_squares = regression.ridge
        if slab is not None:
            precision = precision + slab
            prior_squares = prior_squares + diagonal(slab)
        squares = diagonal(regression.precision) + prior_squares
        prior_squares = jnp.where(prior_squares > 0, prior_squares, 1)  # flat columns never move
        posterior = start(precision, jnp.where(squares > 0, squares, 1))
        prior = None if slab is None else start(slab, prior_squares)
        prior_right_side = None
        if prior is not None and regression.prior_linear is not None:
            prior_right_side = regression.prior_linear * prior.scale
        return cls(
            posterior=posterior,
            prior=prior,
            baseline=quick_log(prior_squares * posterior.scale**2),
            included=jnp.zeros(len(regression.linear), bool),
            right_side=regression.linear * posterior.scale,
            noise=normal,
            least_pivot=regression.least_pivot,
            prior_right_side=prior_right_side,
        )

    @property
    def log_bayes_factor(self) -> Float[Array, ""]:
        """The log Bayes factor of all the flips since `accumulating` was called."""
        assert self.accumulated is not None
        return self.accumulated

    def accumulating(self, accumulates: bool = True) -> "Table":
        """Start to add up the flips' log Bayes factors from zero, or stop doing so."""
        return dataclasses.replace(self, accumulated=jnp.zeros_like(self.right_side[0]) if accumulates else None)

    def shifted(self, coef: Vector) -> "Table":
        """Turn a table for the coefficients less `coef` into one for the coefficients themselves."""
        return dataclasses.replace(self, right_side=self.right_side + coef / self.posterior.scale)

    def flip(self, column: Int[Array, ""], active: Active = None) -> "Table":
        """Add one column to the model, or drop it. Nothing changes if `active` is false."""
        posterior, update, strength = self.posterior.sweep(column, active)
        number = posterior.number
        is_made = strength != 0
        here = (positions(len(self.included)) == column) & is_made

        # Adding a column draws its noise, which the other included columns follow by their regression on it.
        # Dropping one conditions the others on its noise, which becomes a standard normal again.
        sd = lax.sqrt(jnp.abs(strength))
        innovation = number(take(self.noise, column) * sd)
        multiple = number(innovation * jnp.where(strength > 0, 1, -sd))
        noise_change = jnp.where(self.included, update * multiple, 0)

        accumulated = self.accumulated
        if accumulated is not None:
            of_adding = self.log_bayes_factors(functools.partial(take, index=column))
            of_flip = jnp.where(take(self.included, column), -of_adding, of_adding)
            accumulated += jnp.where(is_made, of_flip, 0)

        # The prior's table is swept alongside.
        prior, prior_right_side = self.prior, self.prior_right_side
        if prior is not None:
            prior, prior_update, prior_strength = prior.sweep(column, active)
            if prior_right_side is not None:
                prior_right_side -= prior_update * number(take(prior_right_side, column) * prior_strength)
        return dataclasses.replace(
            self,
            posterior=posterior,
            prior=prior,
            prior_right_side=prior_right_side,
            included=self.included ^ here,
            right_side=self.right_side - update * number(take(self.right_side, column) * strength),
            noise=jnp.where(here, innovation, self.noise - noise_change),
            accumulated=accumulated,
        )

    def log_bayes_factors(self, at: At = everywhere) -> Float[Array, "*terms"]:
        """Return for each column, or only `at` one, the log marginal likelihood with it less that without it.

        For an excluded column that is (c² / d - log d + log λ) / 2, with c its right-hand side, d its pivot, and λ its
        prior precision given the included columns. It is -inf for one that is collinear with those.
        """
        pivots = at(self.posterior.pivots)
        twice = at(self.right_side) ** 2 / jnp.abs(pivots) - _log_precisions(pivots) + at(self.baseline)
        independent = pivots > 0  # fails only by rounding
        if self.prior is not None:
            twice += _log_precisions(at(self.prior.pivots))
            independent &= at(self.prior.pivots) > self.least_pivot
            if self.prior_right_side is not None:
                twice -= at(self.prior_right_side) ** 2 / jnp.abs(at(self.prior.pivots))
        return jnp.where(at(self.included) | independent, twice / 2, -jnp.inf)

    def interactions(self, these: slice, those: slice) -> Float[Array, " pairs"]:
        """Return the log Bayes factor for flipping these[i] and those[i] together, less that of each alone.

        The prior must treat the two as independent.
        """
        pivots, cross = self.posterior.pivots, self.posterior.paired(these, those)
        pivot = pivots[those] - cross**2 / pivots[these]
        right_side = self.right_side[those] - cross * self.right_side[these] / pivots[these]
        change_in_fit = right_side**2 / pivot - self.right_side[those] ** 2 / pivots[those]
        return (change_in_fit - quick_log(pivot / pivots[those])) / 2

    def keep_if(self, accepted: Bool[Array, ""], earlier: "Table") -> "Table":
        """Return this table if it is accepted, and else the earlier one. It accumulates only if that one did."""
        kept = {}
        for name in ("posterior", "prior", "included", "right_side", "noise", "accumulated", "prior_right_side"):
            new, old = getattr(self, name), getattr(earlier, name)
            if isinstance(old, Swept):
                kept[name] = new.keep_if(accepted, old)
            else:
                kept[name] = None if old is None else jnp.where(accepted, new, old)
        return dataclasses.replace(self, **kept)

    def draw(self) -> Vector:
        """Return the coefficients, drawn from their posterior under this model."""
        return jnp.where(self.included, (self.right_side + self.noise) * self.posterior.scale, 0)


def _log_precisions(pivots: Float[Array, "*terms"]) -> Float[Array, "*terms"]:
    """Return each column's log precision given the other swept ones, less that given none."""
    return jnp.sign(pivots) * quick_log(jnp.abs(pivots))
