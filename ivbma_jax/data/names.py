"""What the columns are called, and how they hang together."""

from dataclasses import dataclass

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Names:
    """The name of every column by role. Hashable, so that a `Model` can carry it as static data.

    Attributes:
        controls: never holds the intercept.
        terms: each formula term with the columns that it expands to, such as a category and its levels.
            A column that is not listed is a term of its own.
        parents: each interaction term with the lower-order terms of the formula that it contains.
    """

    outcome: str
    endogenous: tuple[str, ...]
    instruments: tuple[str, ...]
    controls: tuple[str, ...]
    terms: tuple[tuple[str, tuple[str, ...]], ...] = ()
    parents: tuple[tuple[str, tuple[str, ...]], ...] = ()

    @classmethod
    def numbered(cls, endogenous: int, instruments: int, controls: int) -> "Names":
        """The paper's names for bare arrays: Y, X (or X1, X2, ...), Z1, ... and W1, ...."""

        def run(letter: str, count: int) -> tuple[str, ...]:
            return tuple(f"{letter}{index + 1}" for index in range(count))

        x = ("X",) if endogenous == 1 else run("X", endogenous)
        return cls("Y", x, run("Z", instruments), run("W", controls))

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column, in the order of `Reduction`: instruments, controls, endogenous, outcome."""
        return (*self.instruments, *self.controls, *self.endogenous, self.outcome)
