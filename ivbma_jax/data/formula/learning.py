"""Evaluate a formula's factors on the rows to fit, and record in them what new data will need."""

import copy
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from ivbma_jax.data.checks import limits
from ivbma_jax.data.checks.values import check_rows, check_values, dropped_note, listing
from ivbma_jax.data.choices import Bases, check_filled, choose
from ivbma_jax.data.encoding.allowlist import is_allowed
from ivbma_jax.data.encoding.factors import Evaluated, Factor, Input, Values, agree, is_present
from ivbma_jax.data.encoding.lags import with_functions
from ivbma_jax.data.formula.syntax import Symbol
from ivbma_jax.data.frames import levels
from ivbma_jax.data.frames.frame import Frame
from ivbma_jax.data.frames.values import Categories
from ivbma_jax.data.names import Choice
from ivbma_jax.errors import InputError


class Learnt(NamedTuple):
    """Each factor's values in the complete rows, which rows those are, notes, and the unordered responses."""

    values: dict[str, Values]
    keep: Bool[np.ndarray, " rows"]
    notes: list[str]
    choices: dict[str, Choice]


def bind_factor(
    symbol: Symbol,
    frame: Frame,
    context: Mapping[str, Any],
    used: dict[str, Any],
    centred: bool,
    panel_lags: Mapping[str, Any],
) -> Factor:
    """Match a symbol to the frame's columns, and add what it needs from `context` to `used`.

    `panel_lags` has the functions that take lags within units, and is empty if no panel is named.
    """
    if symbol.is_name:
        return Factor(symbol.text, [frame.require(symbol.text)])
    from ivbma_jax.data.formula import binding  # formulaic is slow to import

    code, sources, needed = binding.bind(symbol.text, frame, context, centred)
    if not sources and not needed:
        raise InputError(f"The term {symbol.text!r} uses no column. Remove it or, if it is a name, add `backticks`.")
    used.update(needed)
    if panel_lags:
        code = with_functions(code)
    ordered = [name for name in sources if getattr(frame.series(name).dtype, "ordered", False)]
    factor = Factor(symbol.text, sources, code, orders={name: [*frame.categories(name).levels] for name in ordered})
    if not is_allowed(code):
        factor.code = binding.freeze(code, factor.series(factor.inputs(frame)), {**panel_lags, **needed})
    return factor


def learn(
    factors: Mapping[str, Factor],
    frame: Frame,
    extra: Mapping[str, Input],
    context: Mapping[str, Any],
    bases: Bases,
    uncoded: Collection[str] = (),
) -> Learnt:
    """Evaluate the factors in the rows where none of their sources, and no `extra` column, is missing.

    A source that enters only through lags may be missing in the row itself. The `uncoded` categories get no columns,
    and so may have any number of levels.
    """
    for name in bases:
        _read_as_labels(factors[name])
    inputs = {name: factor.inputs(frame) for name, factor in factors.items()}
    columns = dict(extra)
    for name, factor in factors.items():
        columns.update(zip(factor.sources, inputs[name], strict=True))
    notes = frame.check_used()
    current = set(extra).union(*(factor.current for factor in factors.values()))
    present = {name: is_present(column) for name, column in columns.items() if name in current}
    keep = np.logical_and.reduce([np.ones(len(frame), bool), *present.values()])
    missing_counts = {name: len(keep) - int(np.count_nonzero(rows)) for name, rows in present.items()}
    check_rows(keep, missing_counts)
    for name, column in columns.items():
        if isinstance(column, np.ndarray) and len(used := column[keep if name in current else is_present(column)]):
            notes += check_values([used], [name])

    results = {name: factor.evaluate(inputs[name], keep, context) for name, factor in factors.items()}
    for name, factor in factors.items():
        factor.relative = _is_relative(factor, inputs[name], keep, results[name].values, context)
    keep = _defined_rows(factors, results, keep, missing_counts)
    values = {name: _take(result.values, keep) for name, result in results.items()}
    choices = {}
    for name, factor in factors.items():
        notes += [
            f"{name!r} looks for {text!r}, which no row has. {hint}" for text, hint in results[name].unknown.items()
        ]
        if name in bases and isinstance(given := results[name].values, Categories):
            choices[name], choice_notes = choose(name, given, keep, bases[name])
            values[name] = _learn_choice(factor, given.take(keep), choices[name])
            notes += choice_notes + levels.spelling_notes(name, given)
        elif name in uncoded and isinstance(categories := values[name], Categories):
            factor.levels = list(categories.levels)
            notes += levels.spelling_notes(name, categories) + levels.missing_label_notes(name, categories, True)
        elif isinstance(categories := values[name], Categories):
            _learn_levels(factor, categories, results[name].contrasts)
            notes += _level_notes(factor, categories, frame) + levels.missing_label_notes(name, categories)
    return Learnt(values, keep, dropped_note(keep, missing_counts) + notes, choices)


def preview(factor: Factor, frame: Frame, context: Mapping[str, Any]) -> Values | None:
    """Compute a factor without recording anything in it. Return None if it cannot be read as it is."""
    try:
        inputs = factor.inputs(frame)
        return copy.deepcopy(factor).evaluate(inputs, np.ones(len(frame), bool), context).values
    except InputError:
        return None


def _read_as_labels(factor: Factor) -> None:
    """Make a factor categorical, whatever its column holds."""
    if factor.code is None:
        factor.levels = []
    elif not factor.code.startswith(("C(", "factor(")):
        factor.code = f"C({factor.code})"


def _learn_choice(factor: Factor, categories: Categories, choice: Choice) -> Categories:
    """Code a factor as an unordered response's columns, and return its values in that order of the levels."""
    name, ordered, columns = choice
    factor.levels, factor.suffixes = list(ordered), [column.removeprefix(name) for column in columns]
    factor.contrast = np.eye(len(ordered))[:, 1:].tolist()
    return categories.recode(ordered, name)


def learn_ranks(factor: Factor, frame: Frame, keep: Bool[np.ndarray, " rows"]) -> list[str]:
    """Code an ordered response's labels as their ranks, from 1, and note an order that is not the declared one.

    Labels that begin with numerals are ranked by those, unless an order other than the alphabet's is declared.
    """
    if factor.code is not None or not factor.levels:
        return []
    is_ordered = getattr(frame.series(factor.sources[0]).dtype, "ordered", False)
    order, numbers = factor.levels, levels.leading_numbers(factor.levels)
    if numbers is not None and (not is_ordered or order == sorted(order)):
        order = sorted(order, key=numbers.__getitem__)
    elif not is_ordered:
        return []
    check_filled(factor.name, frame.categories(factor.sources[0]), keep)
    factor.contrast = [[order.index(level) + 1.0] for level in factor.levels]
    if not is_ordered or order == factor.levels:
        return []
    return [
        f"The categories of {factor.name!r} are declared in alphabetical order, as {listing(factor.levels, 5)}. They "
        "are ranked by their numbers instead. If the declared order is meant, recode them as 1, 2, 3 and so on."
    ]


def _take(values: Values, rows: Bool[np.ndarray, " rows"]) -> Values:
    if isinstance(values, Categories):
        return values.take(rows)
    return values if rows.all() else values[rows]


def _defined_rows(
    factors: Mapping[str, Factor],
    results: Mapping[str, Evaluated],
    keep: Bool[np.ndarray, " rows"],
    missing_counts: dict[str, int],
) -> Bool[np.ndarray, " rows"]:
    """Drop the rows that a lag leaves empty, and add them to `missing_counts`. Refuse any other undefined value."""
    for name in sorted(factors, key=lambda name: not factors[name].is_lagged):
        undefined = keep & ~is_present(results[name].values)
        if undefined.any() and not factors[name].is_lagged:
            raise InputError(
                f"{name!r} is undefined in {undefined.sum()} row(s), first in data row "
                f"{undefined.argmax() + 1}. Change the transformation, or remove those rows."
            )
        if undefined.any():
            keep, missing_counts[name] = keep & ~undefined, int(undefined.sum())
    check_rows(keep, missing_counts)
    return keep


def _is_relative(
    factor: Factor, inputs: list[Input], keep: Bool[np.ndarray, " rows"], values: Values, context: Mapping[str, Any]
) -> bool:
    """Say whether a row's value depends on the other rows, by evaluating a few alone. No allowed function's does."""
    if factor.code is None or factor.is_lagged or is_allowed(factor.code):
        return False
    rows = np.flatnonzero(keep)[1 :: max(3, keep.sum() // 50)]

    def few(column: Any) -> Any:
        if isinstance(column, Categories):
            return Categories(column.codes[rows], column.levels)
        return column.iloc[rows].reset_index(drop=True) if isinstance(column, pd.Series) else column[rows]

    try:
        alone = copy.deepcopy(factor).evaluate([*map(few, inputs)], np.ones(len(rows), bool), context).values
        return not agree(few(values), alone).all()
    except (ValueError, TypeError):
        return True


def _learn_levels(factor: Factor, categories: Categories, contrasts: Any) -> None:
    """Record a category's levels and coding."""
    count = len(categories.levels)
    if count > limits.MAX_LEVELS:
        raise InputError(
            f"{factor.name!r} is a category with {count:,} levels, such as {categories.levels[0]!r}, and the "
            f"limit is {limits.MAX_LEVELS:,}. Absorb it as fixed effects, convert it to numbers or remove it. As an "
            "instrument it may have any number of levels, unless it is multiplied by a number."
        )
    factor.levels = list(categories.levels)
    if contrasts is not None and count > 1:
        from ivbma_jax.data.encoding.expressions import contrast_matrix

        try:
            factor.suffixes, factor.contrast = contrast_matrix(contrasts, factor.levels)
        except (ValueError, TypeError) as error:
            raise InputError(f"Cannot code {factor.name!r}: {error} Correct its contrasts.") from error


def _level_notes(factor: Factor, categories: Categories, frame: Frame) -> list[str]:
    """Note a category that looks like dates, numbers or an ID, or whose labels may be misspelt."""
    notes = [note for name in factor.sources for note in frame.label_notes(name)]
    if factor.code is None and frame.series(factor.sources[0]).dtype != "category":
        notes += levels.kind_notes(factor.name, categories)
    return notes or levels.identifier_notes(factor.name, categories) or levels.spelling_notes(factor.name, categories)
