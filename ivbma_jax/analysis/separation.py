"""Separation: regressors that predict a response perfectly, so that only the prior bounds their coefficients."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Real

from ivbma_jax.analysis.draws.choices import choices_of
from ivbma_jax.analysis.draws.observed import Columns, categories, regressors, responses
from ivbma_jax.analysis.reading import listing
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.likelihood.families.base.bounded import Bounded
from ivbma_jax.likelihood.families.base.family import Family
from ivbma_jax.likelihood.families.count import Count
from ivbma_jax.likelihood.families.ordered import Ordered
from ivbma_jax.model.model import Model

# Enough columns separate any rows, and averaging then leaves most of them out.
_ROWS_PER_COLUMN = 20
_MOST_COLUMNS = 100
_ROWS_AT_ONCE = 200  # that join the linear program in each round
_MOST_ROUNDS = 30
_NEGLIGIBLE = 1e-6


class Split(NamedTuple):
    """The rows on the two sides of one threshold of a latent response.

    Attributes:
        below: the rows whose observed value bounds their latent value from above.
        above: the rows whose observed value bounds it from below. A row that is observed exactly is in both.
    """

    below: Bool[np.ndarray, " rows"]
    above: Bool[np.ndarray, " rows"]


def separations(data: Dataset, model: Model) -> Iterator[str]:
    """Yield a warning for each separated response, which says what separates it and what to do about that.

    The normal approximation has refused any such response already.
    """
    if not model.likelihood.imputed or not len(data.y):
        return
    layout = model.layout
    observed = responses(data)
    all_columns = regressors(data)
    may_enter = np.asarray(model.space.forced | model.space.choices.free)

    def separating_columns(equations: list[int], splits: list[Split]) -> list[str]:
        is_candidate = may_enter[equations].all(0) & ~layout.is_intercept
        columns = {name: all_columns[name] for name in np.array(layout.columns)[is_candidate].tolist()}
        return separating_column(data, columns, splits) or _separating_combination(columns, splits)

    choices = choices_of(model)
    for equation, (name, family) in enumerate(zip(layout.equations, model.likelihood.responses, strict=True)):
        if any(equation in choice.equations for choice in choices):
            continue
        splits = splits_of(family, observed[name])
        if splits and (found := separating_columns([equation], splits)):
            remedy = f"Leave {name!r} out of families to fit it as linear" + _or_leave_out(data, found)
            yield _warning(found, f"the {family.name} response {name!r}", remedy)
    for choice in choices:
        chosen = choice.chosen(np.transpose(list(observed.values())))
        for number, category in enumerate(choice.categories):
            # The base category has no equation: it is set against all the others.
            equations = [choice.equations[number - 1]] if number else list(choice.equations)
            if found := separating_columns(equations, [Split(chosen != number, chosen == number)]):
                remedy = "Merge that category with another" + _or_leave_out(data, found)
                yield _warning(found, f"the category {category!r} of {choice.name!r}", remedy)
                break


def splits_of(family: Family, values: Real[np.ndarray, " rows"]) -> list[Split]:
    """Return a split for each threshold of a family, or none if every latent value is bounded on both sides."""
    if isinstance(family, Bounded):
        side = np.asarray(family.bounds(values.astype(float))[1])  # type: ignore[arg-type]
        return [Split(side <= 0, side >= 0)] if side.any() else []
    if isinstance(family, Count) and not values.all():
        return [Split(values >= 0, values > 0)]
    if isinstance(family, Ordered):
        return [Split(values == low, values == high) for low, high in pairwise(np.unique(values))]
    return []


def separating_column(data: Dataset, columns: Columns, splits: list[Split]) -> list[str]:
    """Find a column, or a category's base level, whose values on the two sides of every split do not overlap.

    Returns:
        A list of its name alone, or an empty list if there is none.
    """
    if not splits or not all(side.any() for split in splits for side in split):
        return []
    base_levels = {
        term: np.sum([columns[name] for name in dummies], 0)
        for term, dummies in categories(data)
        if set(dummies) <= set(columns)
    }
    for name, values in (columns | base_levels).items():
        rises = all(values[below].max() <= values[above].min() for below, above in splits)
        falls = all(values[above].max() <= values[below].min() for below, above in splits)
        if (rises or falls) and values.min() < values.max():
            return [name]
    return []


def _separating_combination(columns: Columns, splits: list[Split]) -> list[str]:
    """Find a few columns of which some weighted sum separates every split. The list is empty if there are none."""
    smallest_side = min((side.sum() for split in splits for side in split), default=0)
    if not smallest_side:
        return []
    most_columns = min(len(splits[0].below) / _ROWS_PER_COLUMN, _MOST_COLUMNS, smallest_side / 2)
    if not 1 < len(columns) <= most_columns:
        return []
    design = np.array(list(columns.values()), float).T
    design = (design - design.mean(0)) / np.where(design.std(0) > 0, design.std(0), 1)
    # Each split has an intercept for its threshold. The signs make a row's margin positive on its correct side.
    margins = [
        sign * np.c_[design[rows], np.tile(threshold, (rows.sum(), 1))]
        for split, threshold in zip(splits, np.eye(len(splits)), strict=True)
        for sign, rows in ((-1, split.below), (1, split.above))
    ]
    weights = np.abs(_separating_direction(np.vstack(margins), len(columns))[: len(columns)])
    return [name for name, weight in zip(columns, weights, strict=True) if weight > _NEGLIGIBLE * weights.max()]


def _separating_direction(margins: Float[np.ndarray, "rows width"], penalised: int) -> Float[np.ndarray, " width"]:
    """Find weights that leave no row's margin negative and some positive, or return zeros if there are none.

    The first `penalised` weights have the least absolute sum, which keeps them sparse. A linear program on a few of
    the rows usually shows that there are no such weights. Otherwise the most violated rows join it.
    """
    from scipy.optimize import linprog

    def with_negatives(matrix: np.ndarray) -> np.ndarray:
        """Give each weight a positive and a negative part."""
        return np.hstack([matrix, -matrix])

    cost = np.tile(np.arange(margins.shape[1]) < penalised, 2)
    mean_margin = with_negatives(margins.mean(0)[None])
    rows = np.arange(0, len(margins), math.ceil(len(margins) / _ROWS_AT_ONCE))
    for _ in range(_MOST_ROUNDS):
        solution = linprog(
            cost, A_ub=with_negatives(-margins[rows]), b_ub=np.zeros(len(rows)), A_eq=mean_margin, b_eq=[1]
        )
        if not solution.success:
            break
        positive, negative = np.split(solution.x, 2)
        weights = positive - negative
        reached = margins @ weights
        if reached.min() > -_NEGLIGIBLE:
            return weights
        rows = np.union1d(rows, np.argsort(reached)[:_ROWS_AT_ONCE])
    return np.zeros(margins.shape[1])


def _warning(found: list[str], response: str, remedy: str) -> str:
    """Say that the columns `found` separate a response."""
    if len(found) == 1:
        subject = repr(found[0])
        coefficients = "its coefficient"
    else:
        subject = f"A combination of {listing(map(repr, found))}"
        coefficients = "their coefficients"
    return (
        f"{subject} separates {response}: over part of its range the response never varies, so only the prior "
        f"bounds {coefficients}, and the chains may never converge. {remedy}."
    )


def _or_leave_out(data: Dataset, found: list[str]) -> str:
    """Advise leaving out the separating variables or their rows, unless a treatment or a needed instrument would go."""
    names = data.names
    terms = dict(names.terms)
    columns = {column for name in found for column in terms.get(name, (name,))}
    if columns & set(names.endogenous) or len(set(names.instruments) - columns) < len(names.endogenous):
        return ""
    return f", or leave out {'that variable' if len(found) == 1 else 'one of those variables'}, or those rows"
