"""Where each column sits in the fixed-size design matrix."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from ivbma_jax.data.names import INTERCEPT, Names
from ivbma_jax.errors import InputError, nearest


@dataclass(frozen=True)
class Layout:
    """All equations share one design, [X, intercept, W, Z], and the outcomes' come first.

    An outcome equation selects from a leading run of it, which reaches into Z only if some instrument is
    doubtful. The first stages select from everything after X.
    """

    names: Names
    intercept: bool
    doubtful: bool = False

    @property
    def outcomes(self) -> int:
        """How many equations come before the first stages."""
        return len(self.names.outcomes)

    @property
    def endogenous(self) -> int:
        """The paper's r. It is also the position of the intercept."""
        return len(self.names.endogenous)

    @property
    def equations(self) -> tuple[str, ...]:
        return (*self.names.outcomes, *self.names.endogenous)

    @property
    def responses(self) -> Int[np.ndarray, " equations"]:
        """Where each equation's response is in a row of [X, intercept, W, Z, y]."""
        return np.arange(-self.outcomes, self.endogenous)

    @property
    def columns(self) -> tuple[str, ...]:
        names = self.names
        return (*names.endogenous, *[INTERCEPT] * self.intercept, *names.controls, *names.instruments)

    @property
    def outcome_terms(self) -> tuple[str, ...]:
        return self.columns[: len(self.columns) - (0 if self.doubtful else len(self.names.instruments))]

    @property
    def first_stage_terms(self) -> tuple[str, ...]:
        return self.columns[self.endogenous :]

    @property
    def is_intercept(self) -> Bool[np.ndarray, " columns"]:
        return (np.arange(len(self.columns)) == self.endogenous) & self.intercept

    def is_centred(self, centred: bool) -> Bool[np.ndarray, " width"]:
        """Which of [X, intercept, W, Z, y] lose their means, if any do."""
        return np.append(~self.is_intercept, [True] * self.outcomes) & centred

    def mask(self, names: Iterable[str], option: str = "the prior") -> Bool[np.ndarray, " columns"]:
        """The columns that some names of columns or of formula terms stand for."""
        known = dict(self.names.terms) | {column: (column,) for column in (*self.columns, *self.names.omitted)}
        chosen: set[str] = set()
        for name in names:
            alike = [name] if name in known else [other for other in known if _unspaced(other) == _unspaced(name)]
            if len(alike) != 1:
                raise InputError(f"{option} names {name!r}, which is not a regressor. {nearest(name, known)}")
            chosen.update(known[alike[0]])
        return np.array([column in chosen for column in self.columns])

    def by_column(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The mapping, with a multinomial's value under each of its equations."""
        return {column: value for name, value in values.items() for column in self.names.columns_of(name)}

    def by_equation(self, value: Any, default: Any, option: str) -> list[Any]:
        """One value for each equation, from one value for all or from a mapping by equation."""
        if not isinstance(value, Mapping):
            return [default if value is None else value] * len(self.equations)
        value = self.by_column(value)
        for name in value.keys() - self.equations:
            raise InputError(f"{option} names {name!r}, which is no equation. {nearest(name, self.equations)}")
        return [value.get(name, default) for name in self.equations]


def _unspaced(name: str) -> str:
    """A formula's terms are respaced when it is read, so `I(x**2)` must find `I(x ** 2)`."""
    return str(name).replace(" ", "")
