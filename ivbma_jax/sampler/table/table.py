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
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ivbma_jax.numerics.linalg import diagonal
from ivbma_jax.numerics.variates import quick_log
from ivbma_jax.sampler.table.readings import Active, Margin, Number, Readings
from ivbma_jax.sampler.table.swept import Matrix, Swept, Vector
from ivbma_jax.sampler.table.view import Mask, View

Store = Callable[[Matrix, Vector], Swept]  # stores a matrix that has the given diagonal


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

    def for_drawing(self) -> "Regression":
        """Add the slab into the precision. The table then has one matrix to sweep, but no valid Bayes factors."""
        if self.slab is None:
            return self
        return Regression(self.precision + self.slab, self.linear, self.ridge)


class Table(eqx.Module):
    """One regression at one model.

    Attributes:
        matrices: the posterior precision A, and then the prior precision unless that is diagonal. Both are swept on the
            included columns.
        readings: their diagonals and right-hand sides, with the mask and the noise.
        accumulated: while `accumulating`, the log Bayes factor of the flips so far.
    """

    matrices: tuple[Swept, ...]
    readings: Readings
    accumulated: Number | None = None

    @classmethod
    def empty(cls, regression: Regression, normal: Vector, store: Store) -> "Table":
        """Build the table of the model with no columns."""
        precision, slab = regression.precision, regression.slab
        prior_squares = regression.ridge
        if slab is not None:
            precision = precision + slab
            prior_squares = prior_squares + diagonal(slab)
        squares = diagonal(regression.precision) + prior_squares
        prior_squares = jnp.where(prior_squares > 0, prior_squares, 1)  # flat columns never move
        matrices = [store(precision, jnp.where(squares > 0, squares, 1))]
        linears: list[Vector | None] = [regression.linear]
        if slab is not None:
            matrices.append(store(slab, prior_squares))
            linears.append(regression.prior_linear)
        margins = tuple(
            Margin(jnp.ones_like(normal), None if linear is None else linear * matrix.scale)
            for matrix, linear in zip(matrices, linears, strict=True)
        )
        baseline = quick_log(prior_squares * matrices[0].scale ** 2)
        readings = Readings(margins, baseline, jnp.zeros(len(normal), bool), normal, regression.least_pivot)
        return cls(tuple(matrices), readings)

    @classmethod
    def of_matrix(cls, matrix: Swept) -> "Table":
        """Build a table whose only use is to sweep a matrix."""
        zeros = jnp.zeros_like(matrix.scale)
        return cls((matrix,), Readings((Margin(zeros + 1, None),), zeros, zeros != 0, zeros, 0.0))

    @property
    def included(self) -> Mask:
        """The model."""
        return self.readings.included

    @property
    def scale(self) -> Vector:
        """What each row and column of A was multiplied by."""
        return self.matrices[0].scale

    @property
    def pivots(self) -> Vector:
        """The diagonal of the scaled and swept A."""
        return self.readings.margins[0].pivots

    @property
    def right_side(self) -> Vector:
        """The right-hand side of the scaled and swept A."""
        right_side = self.readings.margins[0].right_side
        assert right_side is not None
        return right_side

    @property
    def view(self) -> View:
        """The view of all the columns."""
        return View(self.readings, self.included, self.accumulated)

    @property
    def log_bayes_factor(self) -> Number:
        """The log Bayes factor of all the flips since `accumulating` was called."""
        assert self.accumulated is not None
        return self.accumulated

    def accumulating(self, accumulates: bool = True) -> "Table":
        """Start to add up the flips' log Bayes factors from zero, or stop doing so."""
        return dataclasses.replace(self, accumulated=jnp.zeros_like(self.scale[0]) if accumulates else None)

    def shifted(self, coef: Vector) -> "Table":
        """Turn a table for the coefficients less `coef` into one for the coefficients themselves."""
        margins = (Margin(self.pivots, self.right_side + coef / self.scale), *self.readings.margins[1:])
        return dataclasses.replace(self, readings=dataclasses.replace(self.readings, margins=margins))

    def flip(self, column: Int[Array, ""], active: Active = None) -> "Table":
        """Add one column to the model, or drop it. Nothing changes if `active` is false."""
        of_column, is_column = self.readings.at(column), self.matrices[0].mark(column)
        # With this as the update's own entry, one formula sweeps the pivot's row and column like all the others.
        own_entries = [margin.pivots - jnp.sign(margin.pivots) for margin in of_column.margins]
        flip, own_entries = self.matrices[0].numbers((of_column.flip(active), own_entries))
        swept = [
            matrix.less(jnp.where(is_column, own_entry, matrix.row(column)), sweep.strength)
            for matrix, own_entry, sweep in zip(self.matrices, own_entries, flip.sweeps, strict=True)
        ]
        matrices, updates = zip(*swept, strict=True)
        readings = self.readings.after(flip, updates, is_column)
        return Table(matrices, readings, of_column.accumulate(self.accumulated, flip))

    def log_bayes_factors(self) -> Vector:
        """Return for each column the log marginal likelihood with it, less that without it."""
        return self.readings.log_bayes_factors()

    def interactions(self, these: slice, those: slice) -> Float[Array, " pairs"]:
        """Return the log Bayes factor for flipping these[i] and those[i] together, less that of each alone.

        The prior must treat the two as independent.
        """
        pivots, cross = self.pivots, self.matrices[0].paired(these, those)
        pivot = pivots[those] - cross**2 / pivots[these]
        right_side = self.right_side[those] - cross * self.right_side[these] / pivots[these]
        change_in_fit = right_side**2 / pivot - self.right_side[those] ** 2 / pivots[those]
        return (change_in_fit - quick_log(pivot / pivots[those])) / 2

    def entries(self, rows: slice, columns: slice) -> Float[Array, "rows columns"]:
        """Return a block of the scaled and swept A. Any entries on its diagonal are not valid."""
        return self.matrices[0].entries(rows, columns)

    def corner(self, size: int) -> Float[Array, "size size"]:
        """Return what is left of A's last columns, which are not swept, in the original scale."""
        last, on_diagonal = slice(-size, None), jnp.eye(size, dtype=bool)
        left = jnp.where(on_diagonal, self.pivots[None, last], self.entries(last, last))
        return left / jnp.outer(self.scale[last], self.scale[last])

    def keep_if(self, accepted: Bool[Array, ""], earlier: "Table") -> "Table":
        """Return this table if it is accepted, and else the earlier one. It does not accumulate."""
        matrices = (new.keep_if(accepted, old) for new, old in zip(self.matrices, earlier.matrices, strict=True))
        readings = jax.tree.map(functools.partial(jnp.where, accepted), self.readings, earlier.readings)
        return Table(tuple(matrices), readings)

    def draw(self) -> Vector:
        """Return the coefficients, drawn from their posterior under this model."""
        return jnp.where(self.included, (self.right_side + self.readings.noise) * self.scale, 0)
