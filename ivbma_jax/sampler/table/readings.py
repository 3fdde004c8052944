"""What a sweep table says of each column, and how the flip of one column changes that for the others.

Every formula here treats the columns one by one. So it serves the vectors of a whole table, and just as well the
numbers of a single column.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ivbma_jax.numerics.variates import quick_log
from ivbma_jax.numerics.xla.indexing import take

Values = Float[Array, "*terms"]
Number = Float[Array, ""]
Active = Bool[Array, ""] | None  # whether a flip is made at all; None is yes
Where = Bool[Array, "*terms"] | None  # marks a column; None if it is not among those at hand


class Sweep(NamedTuple):
    """The sweep of one column in one matrix. It subtracts `strength` × c cᵀ, where the update c is that column's row.

    Attributes:
        strength: the inverse of the pivot, or zero if the sweep is not made.
        shift: the multiple of c that leaves the right-hand side.
    """

    strength: Number
    shift: Number | None


class Margin(NamedTuple):
    """The diagonal of a swept matrix, which is negative at the swept columns, and its right-hand side if it has one."""

    pivots: Values
    right_side: Values | None

    def sweep(self, active: Active) -> Sweep:
        """Return the sweep of this one column."""
        strength = 1 / self.pivots if active is None else active / jnp.where(active, self.pivots, 1)
        return Sweep(strength, None if self.right_side is None else self.right_side * strength)

    def after(self, sweep: Sweep, update: Values, is_flipped: Where) -> "Margin":
        """Return the margin after a sweep."""
        pivots = _put(is_flipped, -sweep.strength, self.pivots - update * update * sweep.strength)
        if self.right_side is None or sweep.shift is None:
            return Margin(pivots, None)
        return Margin(pivots, self.right_side - update * sweep.shift)

    def twice_log_gain(self) -> Values:
        """Return c² / d - log d, where d is a column's precision given the other swept ones and c its right side."""
        fit = 0 if self.right_side is None else self.right_side**2 / jnp.abs(self.pivots)
        return fit - jnp.sign(self.pivots) * quick_log(jnp.abs(self.pivots))


class Flip(NamedTuple):
    """The numbers by which one column's flip changes a table.

    Adding a column draws its noise, which the other included columns follow by their regression on it. Dropping one
    conditions the others on its noise, which becomes a standard normal again.

    Attributes:
        sweeps: one for each of the table's matrices.
        noise: the column's new noise.
        noise_shift: the multiple of the update that leaves the other included columns' noise.
    """

    sweeps: tuple[Sweep, ...]
    noise: Number
    noise_shift: Number

    @property
    def is_made(self) -> Bool[Array, ""]:
        """Whether the column flips at all."""
        return self.sweeps[0].strength != 0


class Readings(eqx.Module):
    """All that a table holds for each column.

    Attributes:
        margins: of the posterior precision A, and then of the prior precision unless that is diagonal. A's right-hand
            side is at an included column its posterior mean, and elsewhere what is left of its linear term.
        baseline: the log ratio of prior to posterior precision for each column on its own.
        noise: at the included columns a draw from their posterior, about its mean; elsewhere standard
            normal. A sweep maps one such vector to another, so the coefficients need no Cholesky factor.
        least_pivot: see `Regression`.
    """

    margins: tuple[Margin, ...]
    baseline: Values
    included: Bool[Array, "*terms"]
    noise: Values
    least_pivot: float = eqx.field(static=True)

    def at(self, column: Int[Array, ""]) -> "Readings":
        """Return one column's."""
        return jax.tree.map(functools.partial(take, index=column), self)

    def log_bayes_factors(self) -> Values:
        """Return for each column the log marginal likelihood with it, less that without it.

        For an excluded column that is (c² / d - log d + log λ) / 2, with c its right-hand side, d its pivot, and λ its
        prior precision given the included columns. It is -inf for one that is collinear with those.
        """
        posterior, *priors = self.margins
        twice = posterior.twice_log_gain() + self.baseline
        is_independent = posterior.pivots > 0  # fails only by rounding
        for prior in priors:
            twice -= prior.twice_log_gain()
            is_independent &= prior.pivots > self.least_pivot
        return jnp.where(self.included | is_independent, twice / 2, -jnp.inf)

    def flip(self, active: Active) -> Flip:
        """Return the flip of this one column: in if it is out, and out if it is in."""
        sweeps = tuple(margin.sweep(active) for margin in self.margins)
        sd = lax.sqrt(jnp.abs(sweeps[0].strength))
        noise = self.noise * sd
        return Flip(sweeps, noise, noise * jnp.where(sweeps[0].strength > 0, 1, -sd))

    def accumulate(self, total: Number | None, flip: Flip) -> Number | None:
        """Add the log Bayes factor of this one column's flip to a total, if one is kept."""
        if total is None:
            return None
        of_adding = self.log_bayes_factors()
        return total + jnp.where(flip.is_made, jnp.where(self.included, -of_adding, of_adding), 0)

    def after(self, flip: Flip, updates: Sequence[Values], is_column: Where) -> "Readings":
        """Return the readings after a flip, given each matrix's update and which column is the flipped one."""
        is_flipped = None if is_column is None else is_column & flip.is_made
        each = zip(self.margins, flip.sweeps, updates, strict=True)
        noise_change = jnp.where(self.included, updates[0] * flip.noise_shift, 0)
        return dataclasses.replace(
            self,
            margins=tuple(margin.after(sweep, update, is_flipped) for margin, sweep, update in each),
            included=self.included if is_flipped is None else self.included ^ is_flipped,
            noise=_put(is_flipped, flip.noise, self.noise - noise_change),
        )


def _put(where: Where, value: Number, values: Values) -> Values:
    return values if where is None else jnp.where(where, value, values)
