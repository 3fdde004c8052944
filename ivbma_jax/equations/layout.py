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
    """The names and the order of a model's equations and columns. It is `model.layout`, and `fit.layout`.

    All equations share one design, [X, intercept, W, Z], and the outcomes' equations come first. An outcome equation
    selects from a leading run of the design, which reaches into Z only if some instrument may have a direct
    effect. The first stages select from everything after X.

    Attributes:
        names: the names of the variables, by role.
        intercept: whether the design has a column of ones.
        doubtful: whether instruments may enter the outcome equation.

    Example:
        ```python
        dict(zip(model.layout.outcome_terms, state.outcome_coef))
        ```
    """

    names: Names
    intercept: bool
    doubtful: bool = False

    @property
    def outcomes(self) -> int:
        """The number of outcome equations, m."""
        return len(self.names.outcomes)

    @property
    def endogenous(self) -> int:
        """The number of endogenous variables, the paper's r. It is also the position of the intercept."""
        return len(self.names.endogenous)

    @property
    def equations(self) -> tuple[str, ...]:
        """The name of each equation, which is that of its response. This is the order of Σ's rows."""
        return (*self.names.outcomes, *self.names.endogenous)

    @property
    def responses(self) -> Int[np.ndarray, " equations"]:
        """Where each equation's response is in a row of [X, intercept, W, Z, y]."""
        return np.arange(-self.outcomes, self.endogenous)

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the design's columns, [X, intercept, W, Z]."""
        names = self.names
        return (*names.endogenous, *[INTERCEPT] * self.intercept, *names.controls, *names.instruments)

    @property
    def outcome_terms(self) -> tuple[str, ...]:
        """The names of an outcome equation's candidates, in the order of `State.outcome_coef`."""
        if self.doubtful:
            return self.columns
        return self.columns[: len(self.columns) - len(self.names.instruments)]

    @property
    def first_stage_terms(self) -> tuple[str, ...]:
        """The names of a first stage's candidates, in the order of `State.first_stage_coef`."""
        return self.columns[self.endogenous :]

    @property
    def is_intercept(self) -> Bool[np.ndarray, " columns"]:
        """A mask over `columns` that is true at the intercept."""
        return (np.arange(len(self.columns)) == self.endogenous) & self.intercept

    def is_centred(self, centred: bool) -> Bool[np.ndarray, " width"]:
        """Mark the columns whose means are subtracted.

        Args:
            centred: whether the model centres its columns at all.

        Returns:
            A mask over [X, intercept, W, Z, y]. It is false at the intercept.
        """
        return np.append(~self.is_intercept, [True] * self.outcomes) & centred

    def mask(self, names: Iterable[str], option: str = "the prior") -> Bool[np.ndarray, " columns"]:
        """Mark the columns that some names stand for.

        Args:
            names: names of columns or of whole formula terms, spaced in any way.
            option: what gave the names, for the error message.

        Returns:
            A mask over `columns`.

        Raises:
            InputError: if a name is no regressor.
        """
        known = dict(self.names.terms) | {column: (column,) for column in (*self.columns, *self.names.omitted)}
        chosen: set[str] = set()
        for name in names:
            alike = [name] if name in known else [other for other in known if _unspaced(other) == _unspaced(name)]
            if len(alike) != 1:
                raise InputError(f"{option} names {name!r}, which is not a regressor. {nearest(name, known)}")
            chosen.update(known[alike[0]])
        return np.array([column in chosen for column in self.columns])

    def by_column(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Spell out a mapping by response, in which one multinomial's name stands for all its equations.

        Args:
            values: a value for each of some responses.

        Returns:
            The same values, by the names of equations.
        """
        return {column: value for name, value in values.items() for column in self.names.columns_of(name)}

    def by_equation(self, value: Any, default: Any, option: str) -> list[Any]:
        """Give an option one value for each equation.

        Args:
            value: one value for all equations, a mapping by equation, or None.
            default: the value for any equation that is given none.
            option: the option's name, for the error message.

        Returns:
            The values, in the order of `equations`.

        Raises:
            InputError: if the mapping names something that is no equation.
        """
        if not isinstance(value, Mapping):
            return [default if value is None else value] * len(self.equations)
        value = self.by_column(value)
        for name in value.keys() - self.equations:
            raise InputError(f"{option} names {name!r}, which is no equation. {nearest(name, self.equations)}")
        return [value.get(name, default) for name in self.equations]


def _unspaced(name: str) -> str:
    """Remove the spaces. A formula's terms are respaced when it is read, so `I(x**2)` must find `I(x ** 2)`."""
    return str(name).replace(" ", "")
