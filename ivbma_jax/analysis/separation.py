"""Regressors that foretell a response without fail, so that only the prior bounds their coefficients."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Real

from ivbma_jax.analysis.draws.choices import choices_of
from ivbma_jax.analysis.draws.observed import Columns, categories, regressors, responses
from ivbma_jax.analysis.reading import listing
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.likelihood.families.bounded import Bounded
from ivbma_jax.likelihood.families.count import Count
from ivbma_jax.likelihood.families.family import Family
from ivbma_jax.likelihood.families.ordered import Ordered
from ivbma_jax.model.model import Model

# Enough columns separate any rows, and averaging then leaves most of them out.
_ROWS_PER_COLUMN, _MOST_COLUMNS = 20, 100
_ROWS_AT_ONCE, _MOST_ROUNDS, _NEGLIGIBLE = 200, 30, 1e-6


class Split(NamedTuple):
    """The rows whose latent values the data keep from rising past some threshold, and from falling past it."""

    below: Bool[np.ndarray, " rows"]
    above: Bool[np.ndarray, " rows"]


def separations(data: Dataset, model: Model) -> Iterator[str]:
    """For each response that is separated: by what, and what to do about it."""
    if not model.likelihood.has_latent or not len(data.y):
        return
    layout, seen, given = model.layout, responses(data), regressors(data)
    possible = np.asarray(model.space.forced | model.space.choices.free)

    def candidates(equations: list[int]) -> Columns:
        held = possible[equations].all(0) & ~layout.is_intercept
        return {name: given[name] for name in np.array(layout.columns)[held].tolist()}

    choices = choices_of(model)
    for equation, (name, family) in enumerate(zip(layout.equations, model.likelihood.responses, strict=True)):
        if not any(equation in choice.equations for choice in choices) and (splits := splits_of(family, seen[name])):
            columns = candidates([equation])
            if found := separator(data, columns, splits) or _combination(columns, splits):
                remedy = f"Leave {name!r} out of families to fit it as linear" + _or_leave_out(data, found)
                yield _in_words(found, f"the {family.name} response {name!r}", remedy)
    for choice in choices:
        chosen = choice.chosen(np.transpose(list(seen.values())))
        for number, category in enumerate(choice.categories):
            columns = candidates(list(choice.equations[number - 1 : number] if number else choice.equations))
            splits = [Split(chosen != number, chosen == number)]
            if found := separator(data, columns, splits) or _combination(columns, splits):
                remedy = "Merge that category with another" + _or_leave_out(data, found)
                yield _in_words(found, f"the category {category!r} of {choice.name!r}", remedy)
                break


def splits_of(family: Family, values: Real[np.ndarray, " rows"]) -> list[Split]:
    """None if every latent value is held from both sides."""
    if isinstance(family, Bounded):
        side = np.asarray(family.bounds(values.astype(float))[1])  # type: ignore[arg-type]
        return [Split(side <= 0, side >= 0)] if side.any() else []
    if isinstance(family, Count) and not values.all():
        return [Split(values >= 0, values > 0)]
    if isinstance(family, Ordered):
        return [Split(values == low, values == high) for low, high in pairwise(np.unique(values))]
    return []


def separator(data: Dataset, columns: Columns, splits: list[Split]) -> list[str]:
    """A column, or a category's base level, whose values on the two sides of every split do not overlap."""
    if not splits or not all(side.any() for split in splits for side in split):
        return []
    terms = [(term, own) for term, own in categories(data) if set(own) <= set(columns)]
    bases = {term: np.sum([columns[name] for name in own], 0) for term, own in terms}
    for name, values in (columns | bases).items():
        ends = np.array([[(part.min(), part.max()) for part in (values[low], values[high])] for low, high in splits])
        rises, falls = (ends[:, 0, 1] <= ends[:, 1, 0]).all(), (ends[:, 1, 1] <= ends[:, 0, 0]).all()
        if (rises or falls) and values.min() < values.max():
            return [name]
    return []


def _combination(columns: Columns, splits: list[Split]) -> list[str]:
    """A few columns of which some weighted sum separates."""
    fewest = min((side.sum() for split in splits for side in split), default=0)
    if not fewest or not 1 < len(columns) <= min(len(splits[0].below) / _ROWS_PER_COLUMN, _MOST_COLUMNS, fewest / 2):
        return []
    design = np.array(list(columns.values()), float).T
    design = (design - design.mean(0)) / np.where(design.std(0) > 0, design.std(0), 1)
    margins = [
        sign * np.c_[design[rows], np.tile(threshold, (rows.sum(), 1))]
        for split, threshold in zip(splits, np.eye(len(splits)), strict=True)
        for sign, rows in zip((-1, 1), split, strict=True)
    ]
    weights = np.abs(_direction(np.vstack(margins), len(columns))[: len(columns)])
    return [name for name, weight in zip(columns, weights, strict=True) if weight > _NEGLIGIBLE * weights.max()]


def _direction(margins: Float[np.ndarray, "rows width"], counted: int) -> Float[np.ndarray, " width"]:
    """Weights that leave no margin negative and some positive, or zeros. The first `counted` have the least total.

    A linear program on a few of the rows usually shows that there are none. Otherwise the worst rows join it.
    """
    from scipy.optimize import linprog

    def signed(matrix: np.ndarray) -> np.ndarray:
        return np.hstack([matrix, -matrix])

    cost, total = np.tile(np.arange(margins.shape[1]) < counted, 2), signed(margins.mean(0)[None])
    rows = np.arange(0, len(margins), -(-len(margins) // _ROWS_AT_ONCE))
    for _ in range(_MOST_ROUNDS):
        solution = linprog(cost, signed(-margins[rows]), np.zeros(len(rows)), total, [1])
        if not solution.success:
            break
        weights = np.subtract(*np.split(solution.x, 2))
        if (reached := margins @ weights).min() > -_NEGLIGIBLE:
            return weights
        rows = np.union1d(rows, np.argsort(reached)[:_ROWS_AT_ONCE])
    return np.zeros(margins.shape[1])


def _in_words(found: list[str], response: str, remedy: str) -> str:
    subject, its = repr(found[0]), "its coefficient"
    if len(found) > 1:
        subject, its = f"A combination of {listing(map(repr, found))}", "their coefficients"
    return (
        f"{subject} separates {response}: over part of its range the response never varies, so only the prior "
        f"bounds {its}, and the chains may never converge. {remedy}."
    )


def _or_leave_out(data: Dataset, found: list[str]) -> str:
    """Not a treatment, nor an instrument that the model needs, nor the rows on one side of those."""
    names, terms = data.names, dict(data.names.terms)
    columns = {column for name in found for column in terms.get(name, (name,))}
    if columns & set(names.endogenous) or len(set(names.instruments) - columns) < len(names.endogenous):
        return ""
    return f", or leave out {'that variable' if len(found) == 1 else 'one of those variables'}, or those rows"
