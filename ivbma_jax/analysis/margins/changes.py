"""Which average effects a formula has, and the change in the regressors that each stands for."""

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ivbma_jax.analysis.margins.regressors import Regressors, Shift, is_variable
from ivbma_jax.analysis.margins.slopes import factor_slope
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.encoding.factors import Factor, Values
from ivbma_jax.data.frames.values import Categories, Column, as_number
from ivbma_jax.errors import InputError


class Change(NamedTuple):
    """What one average effect does to the regressors.

    Attributes:
        label: the effect's row in a table.
        shift: the columns' derivatives or, if there is a `base`, their change from it.
        base: what takes the columns to the base level. It is None for a slope.
    """

    label: str
    shift: Shift
    base: Shift | None = None

    @property
    def kind(self) -> str:
        """How a table describes it."""
        return "slope" if self.base is None else "0 to 1"


class Subject(NamedTuple):
    """What is moved: a variable, or else a single factor while all the others are held."""

    name: str
    is_factor: bool = False


class Changes:
    """Lists the subjects of a fit's average effects, and computes their changes.

    Whether an effect is a slope or a contrast is settled by the fitted rows, whatever values `at` then gives them.
    """

    def __init__(self, fitted: Regressors, data: Dataset, exclusive: Collection[tuple[str, ...]]) -> None:
        """`exclusive` has the sets of 0/1 columns of which a row can have only one."""
        self._fitted, self._data = fitted, data
        self._rivals = {column: columns for columns in exclusive for column in columns}
        self._slopes: dict[tuple[str, str], Float[np.ndarray, "rows width"]] = {}
        self._users: dict[str, list[str]] = {}
        for name, factor in fitted.factors.items():
            for source in factor.sources:
                self._users.setdefault(source, []).append(name)

    def subjects(self, factors: Collection[str]) -> list[Subject]:
        """List the variables of these factors, and those of the factors that have an effect of their own.

        Those are a step, such as `I(age >= 65)`, and a transformation that alone holds one of its variables.
        """
        found = []
        for name in factors:
            factor = self._fitted.factors[name]
            found += [Subject(source) for source in factor.sources if self._has_effect(source)]
            if self._stands_alone(factor) and not self._is_absorbed(self._fitted.value(name)):
                found.append(Subject(name, is_factor=True))
        return list(dict.fromkeys(found))

    def name_of(self, subject: Subject) -> str:
        """Return a subject's name as the formula spells it."""
        own = None if subject.is_factor else self._own_factor(subject.name)
        return own.name if own else subject.name

    def of(self, subject: Subject, regressors: Regressors) -> list[Change]:
        """Compute a subject's changes: one, or one for each level but the base.

        Raises:
            InputError: if the formula is not defined at the values that they need.
        """
        found = (self._of_factor if subject.is_factor else self._of_variable)(subject.name, regressors)
        changes = [change for change in found if change.label not in self._data.names.omitted]
        if not all(np.isfinite(shift.values).all() for change in changes for shift in change[1:] if shift):
            raise InputError("The formula is not defined in every row at the values that it needs.")
        return changes

    def _of_variable(self, variable: str, regressors: Regressors) -> Iterator[Change]:
        """Yield the changes from moving a variable in every factor that is built from it."""
        fitted, label = self._fitted.variables[variable], self.name_of(Subject(variable))
        own = self._own_factor(variable)
        if isinstance(fitted, Categories) or (own and own.levels is not None):
            base, labels = _contrasts(own, variable, fitted)
            start = regressors.given({variable: constant(fitted, base)})
            to_base = regressors.shift(start)
            for level, label in labels.items():
                to_level = regressors.shift(regressors.given({variable: constant(fitted, level)}), start)
                yield Change(label, to_level, to_base)
        elif _is_binary(fitted):
            rivals = [name for name in self._rivals.get(variable, ()) if name in regressors.variables]
            zeros = dict.fromkeys((*rivals, variable), 0 * fitted)
            start, to = regressors.given(zeros), regressors.given(zeros | {variable: 0 * fitted + 1})
            yield Change(label, regressors.shift(to, start), regressors.shift(start))
        else:
            # The product rule: each factor in turn gives way to its derivative.
            numeric = [name for name in self._users[variable] if regressors.factors[name].levels is None]
            parts = [regressors.columns({name: self._slope(regressors, name, variable)}) for name in numeric]
            positions, values = zip(*parts, strict=True)
            yield Change(label, Shift(np.concatenate(positions), np.hstack(values)))

    def _of_factor(self, name: str, regressors: Regressors) -> Iterator[Change]:
        """Yield the changes from moving one factor, with the others held."""
        factor, fitted = self._fitted.factors[name], self._fitted.value(name)
        zeros = np.zeros((regressors.rows, 1))
        levels: Mapping[str, Values]
        if isinstance(fitted, Categories) and not _is_ranked(factor):
            base, labels = _contrasts(factor, name, fitted)
            start, levels = constant(fitted, base), {labels[level]: constant(fitted, level) for level in labels}
        elif not isinstance(fitted, Categories) and _is_binary(fitted):
            start, levels = zeros, {name: zeros + 1}
        else:
            yield Change(name, regressors.columns({name: zeros + 1}))
            return
        to_base = regressors.shift({name: start})
        for label, values in levels.items():
            yield Change(label, regressors.shift({name: values}, {name: start}), to_base)

    def _slope(self, regressors: Regressors, name: str, variable: str) -> Float[np.ndarray, "rows width"]:
        """Differentiate a factor in a variable. The result for the fitted rows is needed more than once."""
        fitted = np.asarray(self._fitted.variables[variable])
        if regressors is not self._fitted or regressors.factors[name].code is None:
            return factor_slope(regressors, name, variable, fitted)
        if (name, variable) not in self._slopes:
            self._slopes[name, variable] = factor_slope(regressors, name, variable, fitted)
        return self._slopes[name, variable]

    def _own_factor(self, variable: str) -> Factor | None:
        """Find the factor that is just this variable. One that takes it as a category comes first."""
        own = [factor for name in self._users[variable] if is_variable(factor := self._fitted.factors[name])]
        return min(own, key=lambda factor: factor.levels is None, default=None)

    def _is_continuous(self, variable: str) -> bool:
        values, own = self._fitted.variables[variable], self._own_factor(variable)
        return not (isinstance(values, Categories) or (own and own.levels is not None) or _is_binary(values))

    def _is_step(self, name: str, variable: str) -> bool:
        """Tell whether a factor changes with a continuous variable only by jumps."""
        if self._fitted.factors[name].levels is not None:
            return True
        try:
            return not self._slope(self._fitted, name, variable).any()
        except InputError:
            return False

    def _has_effect(self, variable: str) -> bool:
        """Tell whether the fit says what moving a variable does, beyond what the row of its one factor says."""
        values = self._fitted.variables[variable]
        if self._is_absorbed(values):
            return False
        if self._is_continuous(variable):
            return not all(self._is_step(name, variable) for name in self._users[variable])
        return not isinstance(values, Categories) or bool(self._own_factor(variable)) or len(self._users[variable]) > 1

    def _stands_alone(self, factor: Factor) -> bool:
        """Tell whether a factor has an effect apart from its variables'."""
        if is_variable(factor):
            codings = [product.piece[factor.name] for product in self._fitted.products if factor.name in product.piece]
            return _is_ranked(factor) and all(codings)
        if factor.levels is None and len(factor.suffixes) > 1:
            return False
        if any(self._users[source] == [factor.name] for source in factor.sources):
            return True
        continuous = [source for source in factor.sources if self._is_continuous(source)]
        return bool(continuous) and all(self._is_step(factor.name, source) for source in continuous)

    def _is_absorbed(self, column: Column | Values) -> bool:
        """Tell whether values are constant, or so within an absorbed factor's levels, which then hide their effect."""
        values = column.codes if isinstance(column, Categories) else column
        if self._data.encoding is None:  # whose columns are all in the model
            return False
        groups = [] if self._data.groups is None else list(self._data.groups.T)
        for codes in (np.zeros(len(values), int), *groups):
            one_row = np.empty(codes.max() + 1, int)
            one_row[codes] = np.arange(len(codes))
            if (values == values[one_row[codes]]).all():
                return True
        return False


def constant(like: Column, level: str) -> Column:
    """Make a column of the same kind as another, with one level in every row."""
    if isinstance(like, Categories):
        return Categories(np.full(len(like.codes), like.levels.index(level)), like.levels)
    return np.full(len(like), as_number(level))


def _contrasts(factor: Factor | None, name: str, values: Column) -> tuple[str, dict[str, str]]:
    """Return a category's base level, and a label for each other level: that of its dummy, if it has one."""
    if factor is None or factor.levels is None:
        assert isinstance(values, Categories)
        levels = [values.levels[code] for code in np.unique(values.codes[values.codes >= 0])]
    else:
        levels, name = factor.levels, factor.name
        coding = np.eye(len(levels))[:, 1:] if factor.contrast is None else np.array(factor.contrast)
        base = int(np.abs(coding).sum(1).argmin())
        if not coding[base].any() and np.array_equal(np.delete(coding, base, 0), np.eye(len(levels) - 1)):
            return levels[base], dict(zip(levels[:base] + levels[base + 1 :], factor.labels(True), strict=True))
    return levels[0], {level: f"{name}[T.{level}]" for level in levels[1:]}


def _is_binary(values: Float[np.ndarray, "rows ..."]) -> bool:
    return bool(((values == 0) | (values == 1)).all())


def _is_ranked(factor: Factor) -> bool:
    """Tell whether a factor is an ordered response, whose one column holds its categories' ranks."""
    return factor.contrast is not None and factor.suffixes == [""]
