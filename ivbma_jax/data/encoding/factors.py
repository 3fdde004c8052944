"""One factor of a formula: a column or an expression, with what it learnt from the fitted rows."""

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from ivbma_jax.data.encoding.operators import Comparer, number
from ivbma_jax.data.encoding.splines import warn_of_extrapolation
from ivbma_jax.data.frames.frame import Frame
from ivbma_jax.data.frames.values import Categories, Column, interpret, is_inexact, label
from ivbma_jax.errors import InputError

Values = Float[np.ndarray, "rows width"] | Categories
Input: TypeAlias = Column | pd.Series  # dates and spans of time stay as they are


class Evaluated(NamedTuple):
    """A factor's value in every row, the contrasts that `C` asks for, and labels that it looked for and no row has."""

    values: Values
    contrasts: Any = None
    unknown: Mapping[str, str] = {}


@dataclass
class Factor:
    """How to compute a factor from its source columns. Filled in while fitting, and only read afterwards.

    Attributes:
        code: Python over `_column_0`, ... (the sources), or None for a plain column.
        state: what stateful transforms have learnt.
        levels: the levels of a category; None for numbers.
        suffixes: what follows the name in each numeric column, or in each column of `contrast`.
        contrast: a row for each level, when the coding is not the default of dropping the first.
        orders: the levels of each source that is an ordered category, which new data need not declare.
        relative: whether a row's value depends on which rows come with it, as a rank does.
    """

    name: str
    sources: list[str]
    code: str | None = None
    state: dict[str, dict[str, Any]] = field(default_factory=dict)
    levels: list[str] | None = None
    suffixes: list[str] = field(default_factory=lambda: [""])
    contrast: list[list[float]] | None = None
    orders: dict[str, list[str]] = field(default_factory=dict)
    relative: bool = False

    @property
    def is_lagged(self) -> bool:
        """Whether the value comes from other rows, so that some rows have none."""
        return bool(re.search(r"\b(lag|lead|diff|pct_change)\(|\.shift\(", self.code or ""))

    @property
    def current(self) -> set[str]:
        """The source columns whose value in a row goes into that same row, and so not only through a lag."""
        if self.code is None or not self.is_lagged:
            return set(self.sources)
        return {self.sources[index] for index in _columns_outside_lags(ast.parse(self.code))}

    def inputs(self, frame: Frame) -> list[Input]:
        """Read the source columns. One that the code treats as labels is not required to read as numbers."""
        if self.code is None:
            return [frame.values(name) if self.levels is None else frame.categories(name) for name in self.sources]
        if re.match(r"(C|factor)\(_column_0[,)]", self.code):
            return [_column_for_category(frame, name) for name in self.sources]
        # Quoted operators are not the user's text.
        has_text = bool(re.search("['\"]", re.sub(r", '([<>=!]+|in)',|constraints='center'", "", self.code)))
        return [self._input(frame, name, has_text) for name in self.sources]

    def _input(self, frame: Frame, name: str, has_text: bool) -> Input:
        kind = frame.series(name).dtype.kind
        if name in self.orders:
            return frame.categories(name).recode(self.orders[name], name)
        if frame.date_unit(name) and not has_text and ".dt." not in str(self.code):
            return frame.values(name)
        if kind in "mM":
            return frame.series(name).reset_index(drop=True)
        return frame.categories(name) if has_text and kind not in "biuf" else frame.values(name)

    def series(self, inputs: Sequence[Input]) -> list[pd.Series]:
        """Convert the inputs to the series that the code sees."""
        return [
            pd.Series(pd.Categorical.from_codes(column.codes, column.levels, ordered=name in self.orders))
            if isinstance(column, Categories)
            else pd.Series(column)
            for name, column in zip(self.sources, inputs, strict=True)
        ]

    def evaluate(
        self, inputs: Sequence[Input], rows: Bool[np.ndarray, " rows"], context: Mapping[str, Any]
    ) -> Evaluated:
        """Compute the factor in every row. Transforms learn from `rows` only."""
        if self.code is None:
            return Evaluated(inputs[0] if isinstance(inputs[0], Categories) else inputs[0][:, None])
        try:
            comparer = Comparer()
            values, contrasts = self._run(self.code, inputs, rows, context, comparer)
            # A comparison with a lag that is missing must not pass for false.
            for flipped in range(comparer.count if self.is_lagged else 0):
                other = self._run(self.code, inputs, rows, context, Comparer(flipped))[0]
                values = blank(values, ~agree(values, other))
        except InputError:
            raise
        except Exception as error:  # the code is the user's, and may raise anything
            reason = re.sub(r"_column_(\d+)", lambda match: self.sources[int(match[1])], str(error))
            text = [name for name, column in zip(self.sources, inputs, strict=True) if isinstance(column, Categories)]
            remedy = f"Column {text[0]!r} holds text: recode it" if text else "Correct the term"
            raise InputError(
                f"Cannot evaluate {self.name!r}: {' '.join(reason.split()).rstrip('.')}. "
                f"{remedy}, or compute it as a column of the data."
            ) from error
        warn_of_extrapolation(self.name, self.state)
        return Evaluated(values, contrasts, comparer.unknown)

    def _run(
        self,
        code: str,
        inputs: Sequence[Input],
        rows: Bool[np.ndarray, " rows"],
        context: Mapping[str, Any],
        comparer: Comparer,
    ) -> tuple[Values, Any]:
        """Evaluate the code once, and return its values and any contrasts that `C` asks for."""
        from ivbma_jax.data.encoding import expressions  # formulaic is slow to import

        # Lags see every row, so that they never reach across a dropped one.
        seen = rows if expressions.is_stateful(code, context) and not self.is_lagged else np.ones_like(rows)
        columns = [column[seen] for column in self.series(inputs)]
        value = expressions.evaluate(code, columns, self.state, context, comparer, rows if self.is_lagged else None)
        if not isinstance(value, expressions.MarkedCategory):
            return _among_all_rows(self._as_values(value), seen), None
        categories = Categories.of(value.values)
        if value.levels is not None:
            categories = categories.recode([label(level) for level in value.levels], self.name)
        return _among_all_rows(categories, seen), value.contrasts

    def _as_values(self, value: Any) -> Values:
        """Convert whatever an expression returned to categories or a matrix."""
        if isinstance(value, dict):
            value = pd.DataFrame({key: np.asarray(column) for key, column in value.items()})
        if np.ndim(value) == 1:
            series = pd.Series(value)
            column = interpret(number(series) if series.dtype.kind == "m" else series, self.name)
            return column if isinstance(column, Categories) else column[:, None]
        if np.ndim(value) != 2:
            raise ValueError("it does not give a value for each row")
        first = int(self.name.startswith("poly("))
        keys = value.columns if isinstance(value, pd.DataFrame) else range(first, first + value.shape[1])
        self.suffixes = [f"[{key}]" for key in keys]
        return np.asarray(value, dtype=float)

    def labels(self, reduced: bool) -> list[str]:
        """Name the factor's columns. `reduced` leaves out what an intercept would span."""
        if self.levels is None or (reduced and self.contrast is not None):
            return [self.name + suffix for suffix in self.suffixes]
        if reduced:
            return [f"{self.name}[T.{level}]" for level in self.levels[1:]]
        return [f"{self.name}[{level}]" for level in self.levels]

    def matrix(self, values: Values, reduced: bool) -> Float[np.ndarray, "rows width"]:
        """Build the columns that `labels` names, with NaN in the rows where a category is missing."""
        if not isinstance(values, Categories):
            return values
        coding = np.eye(len(values.levels))[:, int(reduced) :]
        if reduced and self.contrast is not None:
            coding = np.array(self.contrast, dtype=float)
        with_missing = np.vstack([coding, np.full(coding.shape[1], np.nan)])
        return with_missing.T.take(values.codes, axis=1).T  # stored column by column, as the design is


def is_present(values: Input | Values) -> Bool[np.ndarray, " rows"]:
    """Mark the rows that have a value."""
    if isinstance(values, Categories):
        return values.codes >= 0
    if isinstance(values, pd.Series):
        return values.notna().to_numpy()
    return ~np.isnan(values) if values.ndim == 1 else ~np.isnan(values).any(axis=1)


def _column_for_category(frame: Frame, name: str) -> Column:
    """Read a column for `C`. Numbers stay numbers, to be checked as such, unless doubles would merge them."""
    if frame.series(name).dtype.kind in "biuf" and not is_inexact(pd.Series(frame.values(name))):
        return frame.values(name)
    return frame.categories(name)


def blank(values: Values, rows: Bool[np.ndarray, " rows"]) -> Values:
    """Return the values with those of some rows set to missing."""
    if isinstance(values, Categories):
        return Categories(np.where(rows, -1, values.codes), values.levels)
    return np.where(rows[:, None], np.nan, values)


def agree(first: Values, second: Values) -> Bool[np.ndarray, " rows"]:
    """Mark the rows in which two evaluations give the same value."""
    if isinstance(first, Categories) and isinstance(second, Categories):
        return np.array([*first.levels, ""])[first.codes] == np.array([*second.levels, ""])[second.codes]
    if isinstance(first, Categories) or isinstance(second, Categories):
        raise TypeError("it gives numbers in some rows and labels in others")
    return np.isclose(first, second, rtol=1e-9, atol=0, equal_nan=True).all(axis=1)


def _columns_outside_lags(node: ast.AST) -> set[int]:
    """Return the numbers of the columns that occur outside every lag."""
    match node:
        case ast.Name(name) if name.startswith("_column_"):
            return {int(name.removeprefix("_column_"))}
        case ast.Call(ast.Attribute(values, "groupby")):
            return _columns_outside_lags(values)
        case ast.Call(ast.Name("lag" | "lead"), [_, *args], words) | ast.Call(ast.Attribute(_, "shift"), args, words):
            offsets = [*args[:1], *(word.value for word in words if word.arg in ("offset", "periods"))]
            if [ast.unparse(offset) for offset in offsets] != ["0"]:
                return set()
    return set().union(*map(_columns_outside_lags, ast.iter_child_nodes(node)))


def _among_all_rows(values: Values, rows: Bool[np.ndarray, " rows"]) -> Values:
    """Put values computed on some rows back among all the rows."""
    count = len(values.codes if isinstance(values, Categories) else values)
    if count != rows.sum():
        raise ValueError(f"it gives {count} values for {rows.sum()} rows")
    if isinstance(values, Categories):
        codes = np.full(len(rows), -1)
        codes[rows] = values.codes
        return Categories(codes, values.levels)
    matrix = np.full((len(rows), values.shape[1]), np.nan)
    matrix[rows] = values
    return matrix
