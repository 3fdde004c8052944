"""A formula's recipe for its columns, kept so that new data get the same ones."""

import copy
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ivbma_jax.data.checks.values import check_exposure
from ivbma_jax.data.encoding.allowlist import is_allowed
from ivbma_jax.data.encoding.factors import Factor, Values, blank, is_present
from ivbma_jax.data.encoding.judges import Judges
from ivbma_jax.data.encoding.panel import Panel
from ivbma_jax.data.encoding.terms import Term, design
from ivbma_jax.data.frames.frame import Frame
from ivbma_jax.data.frames.values import Categories
from ivbma_jax.data.names import Names
from ivbma_jax.data.rows import Rows, responses, split_roles
from ivbma_jax.errors import DataWarning, InputError


@dataclass(frozen=True, eq=False)
class Encoding:
    """How a formula makes its columns, with all that it learnt from the fitted rows.

    Attributes:
        factors: the columns and expressions that the terms multiply, by name.
        terms: of every role, with the redundant columns still in.
        weights: the name of their column.
        absorbed: the levels of each absorbed factor.
        effects: each column's fixed effects, for those levels in turn.
        context: the caller's objects that the formula uses. They are not stored.
        trusted: whether the formula was given in this process, and not read from a file.
        crossed: the columns of each absorbed factor that combines several.
        exposure: the name of its column.
        judges: the instruments that enter through leave-out values, whose columns are called `leave_out_columns`.
        panel: the unit and the time within which lags are taken, if they were named.
    """

    factors: dict[str, Factor]
    terms: list[Term]
    weights: str | None
    absorbed: dict[str, list[str]]
    effects: Float[np.ndarray, "levels columns"] | None
    context: Mapping[str, Any] = field(default_factory=dict)
    trusted: bool = False
    crossed: dict[str, list[str]] = field(default_factory=dict)
    exposure: str | None = None
    judges: Sequence[Judges] = ()
    leave_out_columns: Sequence[str] = ()
    panel: Panel | None = None

    def encode(self, data: Any, names: Names, trust: bool, context: Mapping[str, Any]) -> Rows:
        """Put new data into the fit's columns, as `Dataset.encode` describes."""
        if not (trust or self.trusted):
            self._check_allowed()
        frame = Frame(data)
        missing, rows = self._missing_sources(frame)
        matrix = self._design(frame, names, missing, rows, {**self.context, **context})
        offset, groups, observed = np.zeros_like(split_roles(matrix, names)["y"]), None, None
        if self.effects is not None:
            from ivbma_jax.data.projections.absorb import row_effects

            groups, observed = self._groups(frame, missing, rows), responses(matrix, names)
            effects = row_effects(self.effects, groups, map(len, self.absorbed.values()))
            matrix, offset = matrix - effects, split_roles(effects, names)["y"]
        weights, exposure = (
            frame.numbers(name) if name and name not in missing else None for name in (self.weights, self.exposure)
        )
        if exposure is not None:
            check_exposure(exposure, str(self.exposure))
        return Rows(
            **split_roles(matrix, names),
            offset=offset,
            weights=weights,
            missing=missing,
            index=pd.RangeIndex(rows) if frame.index is None else frame.index,
            groups=groups,
            observed=observed,
            exposure=exposure,
        )

    def without(self, outcomes: Collection[str], kept: Sequence[int]) -> "Encoding":
        """Drop some outcomes' columns. `kept` has the positions of all the columns that stay."""
        terms = [term for term in self.terms if not any(label in outcomes for label in term.labels(self.factors))]
        used = {name for term in terms for piece in term.pieces for name in piece}
        used |= {name for judges in self.judges for name in judges.factors}
        factors = {name: factor for name, factor in self.factors.items() if name in used}
        effects = None if self.effects is None else self.effects[:, kept]
        return replace(self, factors=factors, terms=terms, effects=effects)

    def _columns_for(self, factor: Factor) -> list[str]:
        """Name the columns that a factor needs: its sources and, for a lag in a panel, the unit and the time."""
        return [*factor.sources, *(self.panel.columns if self.panel and factor.is_lagged else ())]

    def _missing_sources(self, frame: Frame) -> tuple[tuple[str, ...], int]:
        """Name the source columns that new data lack, and count their rows."""
        sources = [name for factor in self.factors.values() for name in self._columns_for(factor)]
        sources += [part for name in self.absorbed for part in self.crossed.get(name, [name])]
        found = {name: frame.find(name) for name in (*sources, *filter(None, [self.weights, self.exposure]))}
        lengths = [len(frame.series(column)) for column in found.values() if column is not None]
        frame.check_used()
        return tuple(name for name in found if found[name] is None), lengths[0] if lengths else len(frame)

    def _design(
        self, frame: Frame, names: Names, missing: tuple[str, ...], rows: int, context: Mapping[str, Any]
    ) -> Float[np.ndarray, "rows columns"]:
        """Build the columns of `names.ordered` for new data, with NaN in those whose sources are missing."""
        factors = [factor for factor in self.factors.values() if not set(self._columns_for(factor)) & set(missing)]
        if self.panel and any(factor.is_lagged for factor in factors):
            context = {**self.panel.functions(frame), **context}
        values = {factor.name: _evaluate(factor, frame, rows, context) for factor in factors}
        known = {name: value for name, value in values.items() if value is not None}
        labels = [label for term in self.terms for label in term.labels(self.factors)]
        position = {label: index for index, label in enumerate([*labels, *self.leave_out_columns])}
        matrix = design(self.terms, self.factors, known, rows)
        if self.judges:
            categories = {name: value for name, value in known.items() if isinstance(value, Categories)}
            matrix = np.hstack([matrix, sum(judges.encode(categories, rows) for judges in self.judges)])
        matrix = matrix[:, [position[name] for name in names.ordered]]
        if np.isinf(matrix).any():
            name = names.ordered[np.isinf(matrix).any(axis=0).argmax()]
            raise InputError(f"{name!r} is infinite in the new data. Correct or remove those rows.")
        return matrix

    def _check_allowed(self) -> None:
        """Refuse a formula that goes beyond the allow-list."""
        for factor in self.factors.values():
            if factor.code is not None and not is_allowed(factor.code):
                raise InputError(
                    f"The saved formula's term {factor.name!r} runs Python ({factor.code!r}) beyond the "
                    "allowed transformations. If you trust the file's source, pass trust=True."
                )

    def _groups(self, frame: Frame, missing: tuple[str, ...], rows: int) -> Int[np.ndarray, "rows factors"]:
        """Return each new row's level of each absorbed factor, or -1 where it is missing."""
        groups = np.full((rows, len(self.absorbed)), -1)
        for codes, (name, levels) in zip(groups.T, self.absorbed.items(), strict=True):
            parts = self.crossed.get(name, [name])
            if not set(parts) & set(missing):
                codes[:] = Categories.crossed([*map(frame.categories, parts)]).recode(levels, name).codes
        return groups

    def to_json(self) -> dict[str, Any]:
        """Convert to JSON values everything but the effects, which are an array, and the context."""
        return {
            "factors": [asdict(factor) | {"state": _state_to_json(factor.state)} for factor in self.factors.values()],
            "terms": [[term.name, [list(piece.items()) for piece in term.pieces]] for term in self.terms],
            "weights": self.weights,
            "absorbed": list(self.absorbed.items()),
            "crossed": self.crossed,
            "exposure": self.exposure,
            "judges": self.judges,
            "leave_out_columns": self.leave_out_columns,
            "panel": self.panel,
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any], effects: Float[np.ndarray, "levels columns"] | None) -> "Encoding":
        """Rebuild an encoding, as untrusted, from the result of `to_json`."""
        factors = [Factor(**{**factor, "state": _state_from_json(factor["state"])}) for factor in stored["factors"]]
        terms = [Term(name, [dict(piece) for piece in pieces]) for name, pieces in stored["terms"]]
        by_name = {factor.name: factor for factor in factors}
        optional = {name: stored[name] for name in ("crossed", "exposure", "leave_out_columns") if name in stored}
        optional["judges"] = [Judges(*fields) for fields in stored.get("judges", ())]
        optional["panel"] = Panel(*stored["panel"]) if stored.get("panel") else None
        return cls(by_name, terms, stored["weights"], dict(stored["absorbed"]), effects, **optional)


def _evaluate(factor: Factor, frame: Frame, rows: int, context: Mapping[str, Any]) -> Values | None:
    """Compute a factor in new data, or return None if no row has its sources."""
    inputs = factor.inputs(frame)
    current = [column for name, column in zip(factor.sources, inputs, strict=True) if name in factor.current]
    present = np.logical_and.reduce([np.ones(rows, bool), *map(is_present, current)])
    if not present.any() or not all(is_present(column).any() for column in inputs):
        return None
    if factor.relative:
        warnings.warn(
            f"{factor.name!r} is computed afresh from the new rows, so a row's prediction can depend on the rows "
            "given with it. Compute it as a column of the data, or use center, scale or bs, which remember the fit.",
            DataWarning,
            stacklevel=2,
        )
    values = blank(copy.deepcopy(factor).evaluate(inputs, present, context).values, ~present)
    if not is_present(values).any():  # as for a lag, where no row has a predecessor
        return None
    if isinstance(values, Categories) != (factor.levels is not None):
        kind = "numbers" if factor.levels is None else "categories"
        raise InputError(f"{factor.name!r} held {kind} in the fitted data. Give it {kind} in the new data too.")
    return values.recode(factor.levels or [], factor.name) if isinstance(values, Categories) else values


def _state_to_json(value: Any) -> Any:
    """Convert a transform's state to JSON, keeping apart arrays, lists and dictionaries with integer keys."""
    if isinstance(value, dict):
        return {"items": [[_state_to_json(key), _state_to_json(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray | pd.Series):
        return {"array": value.tolist()}
    if isinstance(value, list | tuple):
        return [_state_to_json(item) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    raise InputError(f"A transform holds a {type(value).__name__}, which cannot be saved. Use a column instead.")


def _state_from_json(value: Any) -> Any:
    match value:
        case {"items": items}:
            return {key: _state_from_json(item) for key, item in items}
        case {"array": array}:
            return np.array(array, dtype=float)
        case list():
            return [_state_from_json(item) for item in value]
    return value
