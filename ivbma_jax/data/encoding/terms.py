"""Products of factors, coded so that the columns of a design are independent."""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ivbma_jax.data.checks import limits
from ivbma_jax.data.encoding.factors import Factor, Values

Piece = dict[str, bool]  # each factor of a product, and whether its coding leaves out the intercept
Spanned = set[frozenset[str]]  # the products whose reduced codings a design already holds


class Term(NamedTuple):
    """A term of the formula, as one or more products of coded factors."""

    name: str
    pieces: list[Piece]

    def width(self, factors: Mapping[str, Factor]) -> int:
        """Count the term's columns."""
        return sum(
            math.prod(len(factors[name].labels(reduced)) for name, reduced in piece.items()) for piece in self.pieces
        )

    def labels(self, factors: Mapping[str, Factor]) -> list[str]:
        """Name the term's columns."""
        return [
            ":".join(parts)
            for piece in self.pieces
            for parts in product(*(factors[name].labels(reduced) for name, reduced in piece.items()))
        ]


def code_terms(products: Sequence[tuple[str, ...]], factors: Mapping[str, Factor], spanned: Spanned) -> list[Term]:
    """Code each product with just the columns that `spanned` lacks, and add them to it.

    This is patsy's rule. A full set of dummies is the intercept plus a reduced set, so a product of
    categories is a sum of reduced products, one for each subset of them. Lower orders choose first.
    """
    terms = {}
    for names in sorted(products, key=len):
        categories = [name for name in names if factors[name].levels is not None]
        limits.check_width(2 ** len(categories))
        pieces: list[Piece] = []
        for size in range(len(categories) + 1):
            for subset in combinations(categories, size):
                piece = {name: name in subset for name in names if name in subset or name not in categories}
                if frozenset(piece) not in spanned:
                    spanned.add(frozenset(piece))
                    _merge(piece, pieces)
        terms[names] = Term(":".join(names), pieces)
    return [terms[names] for names in products]


def _merge(piece: Piece, pieces: list[Piece]) -> None:
    """Add a piece, joining `a` and `a:(reduced b)` into `a:(full b)` wherever both occur."""
    for name, reduced in reversed(piece.items()):
        rest = {other: coding for other, coding in piece.items() if other != name}
        if reduced and rest in pieces:
            pieces.remove(rest)
            return _merge({**piece, name: False}, pieces)
    pieces.append(piece)


def design(
    terms: Sequence[Term], factors: Mapping[str, Factor], values: Mapping[str, Values], rows: int
) -> Float[np.ndarray, "rows columns"]:
    """Build the terms' columns side by side. Those that need a factor absent from `values` are NaN."""
    matrix = np.empty((rows, sum(term.width(factors) for term in terms)), order="F")
    start = 0
    for piece in (piece for term in terms for piece in term.pieces):
        width = Term("", [piece]).width(factors)
        if all(name in values for name in piece):
            parts = [factors[name].matrix(values[name], reduced).T for name, reduced in piece.items()]
            for column, (first, *others) in enumerate(product(*parts), start):  # in place, as the design may be large
                matrix[:, column] = first
                for other in others:
                    matrix[:, column] *= other
        else:
            matrix[:, start : start + width] = np.nan
        start += width
    return matrix
