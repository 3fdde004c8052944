"""The outcome equations' columns in the fitted rows, as functions of the formula's variables."""

import copy
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ivbma_jax.analysis.draws.observed import regressors
from ivbma_jax.data.checks.values import listing
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.encoding.allowlist import is_allowed
from ivbma_jax.data.encoding.factors import Factor, Values
from ivbma_jax.data.encoding.terms import Piece, Term, design
from ivbma_jax.data.encoding.variables import split_lags
from ivbma_jax.data.frames.values import Categories, Column, as_number
from ivbma_jax.equations.layout import Layout

Columns = Mapping[str, Float[np.ndarray, " rows"]]


class Shift(NamedTuple):
    """A change in some of the outcome equations' columns, or a rate of change."""

    positions: Int[np.ndarray, " moved"]
    values: Float[np.ndarray, "rows moved"]


class Product(NamedTuple):
    """A product of coded factors: which of its columns the outcome equations hold, and in what positions."""

    piece: Piece
    kept: list[int]
    positions: list[int]


@dataclass(frozen=True)
class Regressors:
    """The outcome equations' columns, which are products of factors, which are functions of variables.

    Whatever cannot be computed from the formula's variables is a variable itself: each column of a fit to arrays, and
    a factor that depends on other rows, uses dates, runs code that is not trusted or was saved without its variables.

    Attributes:
        variables: their values in each row.
        factors: by name, with variables as their sources.
        products: of those factors.
        context: the caller's objects that the factors use.
        notes: on the columns that do not move with a variable that they are built from.
    """

    variables: dict[str, Column]
    factors: dict[str, Factor]
    products: list[Product]
    context: Mapping[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    _values: dict[str, Values] = field(default_factory=dict, init=False)

    @classmethod
    def by_column(cls, data: Dataset, layout: Layout) -> "Regressors":
        """Take each column as a variable, which moves alone."""
        return cls({}, {}, [])._with_other_columns(regressors(data), layout)

    @classmethod
    def by_variable(
        cls, data: Dataset, layout: Layout, trust: bool = False, context: Mapping[str, Any] | None = None
    ) -> "Regressors":
        """Follow the formula as far as that is possible. `trust` and `context` are as for `Dataset.encode`."""
        if (encoding := data.encoding) is None:
            return cls.by_column(data, layout)
        context, columns = {**encoding.context, **(context or {})}, regressors(data)
        position = {name: index for index, name in enumerate(layout.outcome_terms)}
        products, alone = [], {}
        for piece in (piece for term in encoding.terms for piece in term.pieces):
            labels = Term("", [piece]).labels(encoding.factors)
            if kept := [index for index, label in enumerate(labels) if label in position]:
                products.append(Product(piece, kept, [position[labels[index]] for index in kept]))
            # An early release saved the columns without their fixed effects.
            if len(piece) == 1 and set(labels) <= columns.keys() and (data.groups is not None or not data.absorbed):
                alone[next(iter(piece))] = piece

        written = {name: encoding.factors[name] for product in products for name in product.piece}
        variables, factors, held = dict(data.variables), {}, set()
        # A factor that is its variable comes first, since others may need the values that its columns give.
        split = {name: split_lags(factor, context)[0] for name, factor in written.items()}
        for name, factor in sorted(split.items(), key=lambda item: (bool(item[1].code), not is_variable(item[1]))):
            is_row_wise = not factor.relative and (
                is_allowed(factor.code or "0") or ((trust or encoding.trusted) and not written[name].is_lagged)
            )
            if is_row_wise and set(factor.sources) <= variables.keys():
                factors[name] = factor
            elif name in alone and (values := _read_back(factor, alone[name], columns)) is not None:
                source = factor.sources[0] if is_variable(factor) else name
                variables[source], factors[name] = values, replace(factor, sources=[source], code=None)
                held |= set() if is_variable(factor) else {name}

        followed = [product for product in products if product.piece.keys() <= factors.keys()]
        fixed = {name: set(split[name].sources) for name in held}
        for piece in (product.piece for product in products if product not in followed):
            fixed[":".join(piece)] = {source for name in piece for source in split[name].sources}
        factors = {name: factors[name] for product in followed for name in product.piece}
        notes = _held_notes(fixed, {name: set(split[name].sources) for name in factors}, trust or encoding.trusted)
        return cls(variables, factors, followed, context, notes)._with_other_columns(columns, layout)

    def _with_other_columns(self, columns: Columns, layout: Layout) -> "Regressors":
        """Add each column that no product gives as a variable of its own."""
        given = {position for product in self.products for position in product.positions}
        variables, factors, products = dict(self.variables), dict(self.factors), list(self.products)
        for position, name in enumerate(layout.outcome_terms):
            if position not in given and name in columns:
                variables[name], factors[name] = np.asarray(columns[name], float), Factor(name, [name])
                products.append(Product({name: False}, [0], [position]))
        products.sort(key=lambda product: product.positions[0])
        factors = {name: factors[name] for product in products for name in product.piece}
        return replace(self, variables=variables, factors=factors, products=products)

    @property
    def rows(self) -> int:
        """The number of fitted rows."""
        column = next(iter(self.variables.values()))
        return len(column.codes if isinstance(column, Categories) else column)

    def users(self, *variables: str) -> list[str]:
        """Name the factors that are built from any of these variables."""
        return [name for name, factor in self.factors.items() if not set(variables).isdisjoint(factor.sources)]

    def value(self, name: str) -> Values:
        """Return a factor's value in each row."""
        if name not in self._values:
            self._values[name] = self.evaluate(name, {})
        return self._values[name]

    def evaluate(self, name: str, changed: Mapping[str, Column]) -> Values:
        """Compute a factor with some of the variables changed."""
        factor = self.factors[name]
        inputs = [changed.get(source, self.variables[source]) for source in factor.sources]
        if factor.code is None and factor.levels is None and isinstance(labels := inputs[0], Categories):
            inputs = [np.array([*map(as_number, labels.levels)])[labels.codes]]
        values = copy.deepcopy(factor).evaluate(inputs, np.ones(self.rows, bool), self.context).values
        return values.recode(factor.levels or [], name) if isinstance(values, Categories) else values

    def given(self, changed: Mapping[str, Column]) -> dict[str, Values]:
        """Compute the factors that change with some variables."""
        return {name: self.evaluate(name, changed) for name in self.users(*changed)}

    def columns(self, changed: Mapping[str, Values]) -> Shift:
        """Compute the columns that hold any of these factors, with these values in their place."""
        positions, blocks = [], [np.empty((self.rows, 0))]
        for piece, kept, places in self.products:
            if piece.keys() & changed.keys():
                values = {name: changed[name] if name in changed else self.value(name) for name in piece}
                blocks.append(design([Term("", [piece])], self.factors, values, self.rows)[:, kept])
                positions += places
        return Shift(np.array(positions, int), np.hstack(blocks))

    def shift(self, to: Mapping[str, Values], start: Mapping[str, Values] | None = None) -> Shift:
        """Return the change in the columns as some factors go to other values, by default from those they have."""
        positions, after = self.columns(to)
        change = after - self.columns(start or {name: self.value(name) for name in to}).values
        moves = change.any(0)
        return Shift(positions[moves], change[:, moves])


def is_variable(factor: Factor) -> bool:
    """Tell whether a factor is just its variable, as a number or a category."""
    return factor.code is None or (
        len(factor.sources) == 1 and bool(re.fullmatch(r"_column_0|(I|C|factor)\(_column_0(,.*)?\)", factor.code))
    )


def _read_back(factor: Factor, piece: Piece, columns: Columns) -> Column | None:
    """Read a factor's values from the columns of its main effect. Return None if it is several columns of numbers."""
    labels = factor.labels(piece[factor.name])
    if factor.levels is None:
        return np.asarray(columns[labels[0]], float) if len(labels) == 1 else None
    if not labels:
        return None
    levels = tuple(factor.levels)
    coding = factor.matrix(Categories(np.arange(len(levels)), levels), piece[factor.name])
    closeness = np.column_stack([columns[label] for label in labels]) @ coding.T - (coding**2).sum(1) / 2
    return Categories(closeness.argmax(1), levels)


def _held_notes(fixed: Mapping[str, set[str]], others: Mapping[str, set[str]], is_trusted: bool) -> tuple[str, ...]:
    """Note the terms that are held fixed although they share a variable with another. Each maps to its variables."""

    def shared(name: str) -> Iterable[str]:
        rest = (sources for other, sources in {**others, **fixed}.items() if other != name)
        return fixed[name] & set().union(*rest)

    if not (terms := [name for name in sorted(fixed) if shared(name)]):
        return ()
    variables = sorted({variable for name in terms for variable in shared(name)})
    remedy = (
        "A term can follow a variable only if it is computed from each row alone, and from no dates."
        if is_trusted
        else "If the saved formula runs code of its own, pass trust=True. If an earlier release saved it, fit it again."
    )
    return (
        f"The average effects hold {listing(terms)} fixed as {listing(variables)} move(s) in other terms, so each "
        f"is only a part of the whole effect. {remedy}",
    )
