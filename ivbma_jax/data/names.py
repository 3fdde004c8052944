"""What the columns are called, and how they hang together."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

INTERCEPT = "Intercept"

Choice = tuple[str, tuple[str, ...], tuple[str, ...]]


@dataclass(frozen=True)
class Names:
    """The name of every column by role. Hashable, so that a `Model` can carry it as static data.

    Attributes:
        controls: never holds the intercept.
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
        """The paper's names for bare arrays: Y and X (or Y1, Y2, ... and X1, X2, ...), Z1, ... and W1, ...."""

        def run(letter: str, count: int) -> tuple[str, ...]:
            return tuple(f"{letter}{index + 1}" for index in range(count))

        y, x = (
            (letter,) if count == 1 else run(letter, count) for letter, count in (("Y", outcomes), ("X", endogenous))
        )
        return cls(y[0], x, run("Z", instruments), run("W", controls), further_outcomes=y[1:])

    @property
    def outcomes(self) -> tuple[str, ...]:
        return (self.outcome, *self.further_outcomes)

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
        """The columns of an unordered response. Any other is its own column."""
        return next((columns for name, _, columns in self.choices if name == response), (response,))

    def responses(self, columns: Iterable[str]) -> tuple[str, ...]:
        """The variables behind some columns: an unordered response once, and any other as it is."""
        owners = {column: name for name, _, own in self.choices for column in own}
        return tuple(dict.fromkeys(owners.get(column, column) for column in columns))

    def of_outcomes(self, columns: Sequence[str]) -> "Names":
        """These names with other columns as the outcomes."""
        choices = tuple(choice for choice in self.choices if set(choice[2]) <= {*columns, *self.endogenous})
        return replace(self, outcome=columns[0], further_outcomes=tuple(columns[1:]), choices=choices)

    def without(self, columns: Collection[str]) -> "Names":
        """These names less some controls and instruments, and less the terms that then have no column."""

        def remaining(names: tuple[str, ...], gone: Collection[str]) -> tuple[str, ...]:
            return tuple(name for name in names if name not in gone)

        terms = {term: remaining(own, columns) for term, own in self.terms}
        emptied = [term for term, own in terms.items() if not own]
        parents = {term: remaining(own, emptied) for term, own in self.parents if term not in emptied}
        return replace(
            self,
            instruments=remaining(self.instruments, columns),
            controls=remaining(self.controls, columns),
            terms=tuple(item for item in terms.items() if item[1]),
            parents=tuple(item for item in parents.items() if item[1]),
            omitted=tuple(dict.fromkeys([*self.omitted, *columns, *emptied])),
        )
