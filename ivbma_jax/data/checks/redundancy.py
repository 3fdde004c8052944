"""Leave out controls and instruments that add nothing, and refuse a response that has no error to model."""

from collections.abc import Mapping, Sequence

from ivbma_jax.data.checks.dependence import UnitColumns
from ivbma_jax.data.checks.values import check_names, listing
from ivbma_jax.data.names import Names
from ivbma_jax.data.reduction import Reduction
from ivbma_jax.errors import InputError

ROLES = ("endogenous variable", "control", "instrument", "outcome")
MOST_LISTED = 50


def prune(
    reduction: Reduction, names: Names, intercept: bool, absorbed: Sequence[str] = (), swallowed: Sequence[str] = ()
) -> tuple[Names, list[str]]:
    """Leave out the redundant controls and instruments.

    Of columns that determine one another the last goes, and instruments count as later than controls.

    Args:
        reduction: the sufficient statistics of all the columns.
        names: their names.
        intercept: whether the model has one.
        absorbed: the factors whose fixed effects were removed.
        swallowed: the columns that those effects explain up to rounding.

    Returns:
        The names that remain, and notes that say which were left out and why.

    Raises:
        InputError: if a response is constant or fitted exactly, or too few instruments remain.
    """
    search = _Search(reduction, names, intercept, absorbed)
    search.check_variation(swallowed)
    constant = [name for name in search.constant() if name not in swallowed]
    dependent = search.drop([*swallowed, *constant])
    search.check_responses()

    remaining = names.without([*swallowed, *constant, *dependent])
    reasons = _reasons(names, constant, dependent)
    if swallowed:
        reasons.insert(0, f"the fixed effects of {listing(absorbed)} swallow {listing(swallowed, MOST_LISTED)}")
    notes = [f"Left out of the model as redundant: {'; '.join(reasons)}."] if reasons else []
    if notes:
        _check_identified(names, remaining, notes[0])
    if len(remaining.ordered) > search.degrees_of_freedom:
        candidates = len(remaining.ordered) - len(remaining.outcomes)
        notes.append(
            f"There are {candidates} candidate variables and only {int(reduction.count)} "
            f"{'degrees of freedom' if absorbed else 'rows'}, so the prior matters: compare results under others."
        )
    return remaining, notes


def _reasons(names: Names, constant: Sequence[str], dependent: Mapping[str, list[str]]) -> list[str]:
    """Say, in a clause for each, why columns were left out."""
    empty = [term for term, columns in names.terms if not columns]
    reasons = [f"other terms span {listing(empty)}"] if empty else []
    if constant:
        reasons.append(f"{listing(constant, MOST_LISTED)} {'is' if len(constant) == 1 else 'are'} constant")
    if len(dependent) > 5:
        return [*reasons, f"{listing(dependent, MOST_LISTED)} are exact combinations of earlier columns"]
    return reasons + [f"{name!r} is fitted exactly by {listing(sources, 4)}" for name, sources in dependent.items()]


def _check_identified(names: Names, remaining: Names, note: str) -> None:
    """Refuse to go on when the instruments that were left out were needed."""
    if names.instruments != remaining.instruments and len(remaining.instruments) < len(remaining.endogenous):
        raise InputError(
            f"{note} That leaves {len(remaining.instruments)} instrument(s) for {listing(remaining.endogenous)}, "
            "so the model is not identified. Add instruments, or remove what determines them."
        )
    try:
        check_names(remaining, intercept=False)
    except InputError as error:
        raise InputError(f"{note} {error}") from None


class _Search:
    """The search for redundant columns. It holds the positions of each role's columns."""

    def __init__(self, reduction: Reduction, names: Names, intercept: bool, absorbed: Sequence[str]) -> None:
        self.degrees_of_freedom = int(reduction.count) - intercept
        if self.degrees_of_freedom < 2:
            raise InputError(
                f"The fixed effects leave {self.degrees_of_freedom} degree(s) of freedom. Absorb fewer, or add rows."
            )
        self.columns, self.names, self.absorbed = UnitColumns(reduction, intercept), names.ordered, absorbed
        positions = [list(range(span.start, span.stop)) for span in names.spans]
        self.roles = [role for role, indices in zip(ROLES, positions, strict=True) for _ in indices]
        self.endogenous, controls, instruments, self.outcomes = positions
        self.candidates = controls + instruments
        self.implicit_regressors = " and the fixed effects" if absorbed else " and a constant" if intercept else ""

    def describe(self, index: int) -> str:
        return f"{self.roles[index]} {self.names[index]!r}"

    def check_variation(self, swallowed: Sequence[str]) -> None:
        """Refuse a response that does not vary."""
        for index in self.endogenous + self.outcomes:
            if self.names[index] in swallowed:
                raise InputError(
                    f"The fixed effects of {listing(self.absorbed)} swallow {self.names[index]!r}: no variation is "
                    "left to model. Take it out of the formula, or absorb fewer factors."
                )
            if self.columns.is_constant[index]:
                raise InputError(
                    f"The {self.describe(index)} is constant in the rows used. Choose a variable that varies."
                )

    def constant(self) -> list[str]:
        """Name the controls and instruments that do not vary."""
        return [self.names[index] for index in self.candidates if self.columns.is_empty[index]]

    def drop(self, empty: Sequence[str]) -> dict[str, list[str]]:
        """Remove the `empty` candidates and then the dependent ones. Return the latter, with what determines each.

        While candidates outnumber the rows, some dependence is unavoidable, and only copies are taken.
        """
        self.candidates = [index for index in self.candidates if self.names[index] not in empty]
        found = self.columns.copies(self.candidates) if len(self.candidates) > self.degrees_of_freedom else {}
        rest = [index for index in self.candidates if index not in found]
        if len(rest) <= self.degrees_of_freedom:
            found |= self.columns.dependent(rest)
        self.candidates = [index for index in self.candidates if index not in found]
        return {self.names[index]: [self.names[source] for source in found[index]] for index in sorted(found)}

    def check_responses(self) -> None:
        """Refuse a response that is fitted exactly.

        An identity among several endogenous variables and the instruments, as between schooling, experience
        and age, is allowed: each of them still has an error, and their effects stay apart.
        """
        everything = self.candidates + self.endogenous + self.outcomes
        if len(everything) <= self.degrees_of_freedom and not self.columns.dependent(everything):
            return
        controls = [index for index in self.candidates if self.roles[index] == "control"]
        independent = list(self.candidates)
        for place, index in enumerate(self.endogenous):
            self.check_fit(index, self.candidates)
            if place:
                self.check_fit(index, controls + self.endogenous[:place])
            if not place or len(independent) >= self.degrees_of_freedom or self.columns.fit(index, independent) is None:
                independent.append(index)
        for place, index in enumerate(self.outcomes):
            self.check_fit(index, independent + self.outcomes[:place])

    def check_fit(self, index: int, others: list[int]) -> None:
        """Refuse a response that the other columns fit exactly."""
        if len(others) < self.degrees_of_freedom:
            sources = self.columns.fit(index, others)
        else:
            sources = self.columns.sparse_fit(index, others, self.degrees_of_freedom)
        if sources is None:
            return
        if len(sources) == 1:
            raise InputError(
                f"The {self.describe(index)} is fitted exactly by the {self.describe(sources[0])}"
                f"{self.implicit_regressors}: they are one variable under two names. Remove one of them."
            )
        raise InputError(
            f"The {self.describe(index)} is fitted exactly by {listing(self.names[other] for other in sources)}"
            f"{self.implicit_regressors}, which leaves no error to model. Remove one of those columns."
        )
