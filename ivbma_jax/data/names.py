"""What the columns are called, and how they hang together."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

INTERCEPT = "Intercept"

# A multinomial response: its name, its categories with the base first, and the other categories' columns.
Choice = tuple[str, tuple[str, ...], tuple[str, ...]]


@dataclass(frozen=True)
class Names:
    """The name of every column by role. Hashable, so that a `Model` can carry it as static data.

    Attributes:
        outcome: the first outcome's column. `outcomes` has them all.
        endogenous: the endogenous variables' columns.
        instruments: the instruments' columns.
        controls: the controls' columns, without the intercept.
        terms: each formula term with the columns that it expands to, such as a category and its levels.
            A column that is not listed is a term of its own.
        parents: each interaction term with the lower-order terms of the formula that it contains.
        omitted: the columns and terms that were given, and left out as redundant.
        further_outcomes: those after the first, `outcome`.
        choices: each unordered response as (its name, its categories with the base first, the others' columns).
    """

    outcome: str
    endogenous: tuple[str, ...]
    instruments: tuple[str, ...]
    controls: tuple[str, ...]
    terms: tuple[tuple[str, tuple[str, ...]], ...] = ()
    parents: tuple[tuple[str, tuple[str, ...]], ...] = ()
    omitted: tuple[str, ...] = ()
    further_outcomes: tuple[str, ...] = ()
    choices: tuple[Choice, ...] = ()

    @classmethod
    def numbered(cls, endogenous: int, instruments: int, controls: int, outcomes: int = 1) -> "Names":
        """Name bare arrays as the paper does: Y and X (or Y1, Y2, ... and X1, X2, ...), Z1, ... and W1, ...."""

        def series(letter: str, count: int) -> tuple[str, ...]:
            return tuple(f"{letter}{index + 1}" for index in range(count))

        y = ("Y",) if outcomes == 1 else series("Y", outcomes)
        x = ("X",) if endogenous == 1 else series("X", endogenous)
        return cls(y[0], x, series("Z", instruments), series("W", controls), further_outcomes=y[1:])

    @property
    def outcomes(self) -> tuple[str, ...]:
        """Every outcome's column."""
        return (self.outcome, *self.further_outcomes)

    @property
    def of_interest(self) -> tuple[str, ...]:
        """The columns whose effects are reported: the endogenous ones or, in a plain regression, every regressor."""
        return self.endogenous or self.controls

    @property
    def ordered(self) -> tuple[str, ...]:
        """Every column in the order of the arrays, the reduction and the model: [X, W, Z, y]."""
        return (*self.endogenous, *self.controls, *self.instruments, *self.outcomes)

    @property
    def spans(self) -> list[slice]:
        """Where X, W, Z and y lie in `ordered`."""
        counts = map(len, (self.endogenous, self.controls, self.instruments, self.outcomes))
        return [slice(*ends) for ends in pairwise(accumulate(counts, initial=0))]

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column in the order of saved files: [Z, W, X, y]."""
        return (*self.instruments, *self.controls, *self.endogenous, *self.outcomes)

    def columns_of(self, response: str) -> tuple[str, ...]:
        """Return the columns of a multinomial response. Any other response is one column, of its own name."""
        return next((columns for name, _, columns in self.choices if name == response), (response,))

    def responses(self, columns: Iterable[str]) -> tuple[str, ...]:
        """Name the variables behind some columns: a multinomial response once, and any other as it is."""
        owners = {column: name for name, _, choice_columns in self.choices for column in choice_columns}
        return tuple(dict.fromkeys(owners.get(column, column) for column in columns))

    def of_outcomes(self, columns: Sequence[str]) -> "Names":
        """Return these names with other columns as the outcomes."""
        choices = tuple(choice for choice in self.choices if set(choice[2]) <= {*columns, *self.endogenous})
        return replace(self, outcome=columns[0], further_outcomes=tuple(columns[1:]), choices=choices)

    def without(self, columns: Collection[str]) -> "Names":
        """Drop some controls and instruments, and the terms that then have no column."""

        def remaining(names: tuple[str, ...], gone: Collection[str]) -> tuple[str, ...]:
            return tuple(name for name in names if name not in gone)

        terms = {term: remaining(term_columns, columns) for term, term_columns in self.terms}
        emptied = [term for term, kept in terms.items() if not kept]
        parents = {term: remaining(lower, emptied) for term, lower in self.parents if term not in emptied}
        return replace(
            self,
            instruments=remaining(self.instruments, columns),
            controls=remaining(self.controls, columns),
            terms=tuple((term, kept) for term, kept in terms.items() if kept),
            parents=tuple((term, kept) for term, kept in parents.items() if kept),
            omitted=tuple(dict.fromkeys([*self.omitted, *columns, *emptied])),
        )
